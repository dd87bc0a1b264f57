//! A peer that checks every route it is sent, at almost no cost.

use std::convert::Infallible;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Instant;

use anyhow::{Context, Result, bail};
use weir_lab::peer::{Connection, Update, code, kind};

use crate::load::{Load, Role};
use crate::table::{Peer, Table, fingerprint};

/// What a receiver holds, against what it should.
pub(crate) struct Progress {
    /// A bit for each route that is not as expected. That is small enough for thirty receivers to share a cache.
    differs: Vec<u64>,
    expected: Arc<Vec<u32>>,
    /// A route server's client need not be sent its own routes, and may be.
    own: Vec<bool>,
    pub(crate) wrong: usize,
    /// When that last came to be none.
    pub(crate) complete: Option<Instant>,
}

pub(crate) struct Receiver {
    table: Arc<Table>,
    /// With Add-Paths, the number of feeders.
    paths: Option<u32>,
    progress: Mutex<Progress>,
}

impl Progress {
    #[inline]
    fn set(&mut self, slot: usize, path: u32) {
        if self.own.get(slot) != Some(&true) {
            let (word, bit, differs) = (&mut self.differs[slot / 64], slot % 64, path != self.expected[slot]);
            self.wrong = self.wrong + usize::from(differs) - (*word >> bit & 1) as usize;
            *word = *word & !(1 << bit) | u64::from(differs) << bit;
        }
    }
}

impl Receiver {
    pub(crate) fn new(load: &Load, peer: Peer) -> Self {
        let slots = load.phases[0].expected.len();
        let is_own = |origin| origin % usize::from(load.feeders) == usize::from(peer.0);
        let own = if load.role == Role::RouteServer { load.table.by_origin(is_own) } else { Vec::new() };
        let progress = Progress {
            differs: vec![0; slots.div_ceil(64)],
            expected: Arc::new(vec![0; slots]),
            own,
            wrong: 0,
            complete: None,
        };
        let paths = load.takes_all_paths(peer).then_some(load.feeders.into());
        Self { table: load.table.clone(), paths, progress: Mutex::new(progress) }
    }

    pub(crate) fn progress(&self) -> MutexGuard<'_, Progress> {
        self.progress.lock().expect("no thread panics with the lock")
    }

    /// It must hold what it last expected.
    pub(crate) fn expect(&self, expected: &Arc<Vec<u32>>) {
        let progress = &mut *self.progress();
        assert_eq!(progress.wrong, 0, "a phase began before the last had ended");
        let held = std::mem::replace(&mut progress.expected, expected.clone());
        held.iter().enumerate().for_each(|(slot, &path)| progress.set(slot, path));
        progress.complete = None;
    }

    /// Reads until the connection ends or brings something that is not of the load.
    pub(crate) fn check(&self, mut connection: Connection) -> Result<Infallible> {
        loop {
            let update = match connection.receive()? {
                (kind::UPDATE, body) => Update::split(body)?,
                (kind::NOTIFICATION, body) => bail!("the daemon sent NOTIFICATION {body:?}"),
                _ => continue,
            };
            let (mut as_path, mut reach, mut unreach) = (&[][..], None, None);
            update.attributes(|_, code, value| match code {
                code::AS_PATH => as_path = value,
                code::MP_REACH => {
                    reach = value.get(3).and_then(|&len| Some((value[1] == 2, value.get(5 + usize::from(len)..)?)))
                }
                code::MP_UNREACH => unreach = value.get(3..).map(|nlri| (value[1] == 2, nlri)),
                _ => {}
            })?;
            let progress = &mut *self.progress();
            for (ipv6, nlri) in unreach.into_iter().chain([(false, update.withdrawn)]) {
                self.take(progress, ipv6, nlri, None)?;
            }
            for (ipv6, nlri) in reach.into_iter().chain([(false, update.announced)]) {
                self.take(progress, ipv6, nlri, Some(as_path))?;
            }
            progress.complete = (progress.wrong == 0).then(|| progress.complete.unwrap_or_else(Instant::now));
        }
    }

    #[inline]
    fn take(&self, progress: &mut Progress, ipv6: bool, mut nlri: &[u8], as_path: Option<&[u8]>) -> Result<()> {
        if nlri.is_empty() {
            return Ok(());
        }
        // With Add-Paths, the first AS of the path says whose it is.
        let (paths, feeder, skipped) = match (self.paths, as_path) {
            (None, _) => (1, 0, 0),
            (Some(paths), Some(&[_, _, a, b, c, d, ..])) => {
                (paths, u32::from_be_bytes([a, b, c, d]).wrapping_sub(Peer(0).asn()) % paths, 4)
            }
            (Some(_), _) => bail!("the daemon withdrew a path that is still there"),
        };
        let path = as_path.map_or(0, fingerprint);
        while let Some(&len) = nlri.get(skipped) {
            let (prefix, rest) =
                nlri[skipped..].split_at_checked(1 + usize::from(len.div_ceil(8))).context("a prefix is cut off")?;
            let index =
                self.table.find(ipv6, prefix).with_context(|| format!("the daemon made up the prefix {prefix:?}"))?;
            progress.set((index * paths + feeder) as usize, path);
            nlri = rest;
        }
        Ok(())
    }
}
