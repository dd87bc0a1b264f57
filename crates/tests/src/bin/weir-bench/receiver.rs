//! A peer that checks every route it is sent, at almost no cost.

use std::convert::Infallible;
use std::sync::Mutex;
use std::time::Instant;

use anyhow::{Context, Result, bail};
use weir_lab::peer::{Connection, Update, code, kind};

use crate::load::Load;

/// How far a receiver has come.
#[derive(Clone, Copy, Default)]
pub(crate) struct Progress {
    /// The prefixes whose last announcement was the best path.
    pub(crate) right: u32,
    /// When that last came to be all of them.
    pub(crate) complete: Option<Instant>,
}

/// Reads until the connection ends or brings something that is not of the load.
pub(crate) fn check(
    mut connection: Connection,
    load: &Load,
    best: &[Vec<u8>],
    shared: &Mutex<Progress>,
) -> Result<Infallible> {
    let mut is_right = vec![false; load.prefixes as usize];
    let mut progress = Progress::default();
    loop {
        let update = match connection.receive()? {
            (kind::UPDATE, body) => Update::split(body)?,
            (kind::NOTIFICATION, body) => bail!("the daemon sent NOTIFICATION {body:?}"),
            _ => continue,
        };
        let mut as_path = None;
        update.attributes(|_, code, value| as_path = if code == code::AS_PATH { Some(value) } else { as_path })?;
        for (prefixes, as_path) in [(update.withdrawn, None), (update.announced, as_path)] {
            for prefix in prefixes.chunks(4) {
                let index = if let &[24, a, b, c] = prefix { load.index([a, b, c]) } else { None };
                let index = index.with_context(|| format!("the daemon made up the prefix {prefix:?}"))?;
                let right = as_path == Some(&best[load.origin(index)]);
                let was_right = std::mem::replace(&mut is_right[index as usize], right);
                progress.right = progress.right + u32::from(right) - u32::from(was_right);
            }
        }
        progress.complete = (progress.right == load.prefixes).then(|| progress.complete.unwrap_or_else(Instant::now));
        *shared.lock().expect("no thread panics with the lock") = progress;
    }
}
