//! A client of one RPKI cache (RFC 8210, and version 2 of draft-ietf-sidrops-8210bis for ASPA).
//!
//! It keeps the cache's records itself, and hands the RIB only the difference once a whole answer has come. A cache
//! that resets, or that is lost and found again, therefore moves no route unless its records really changed.

pub(crate) mod pdu;

use std::collections::{BTreeSet, HashMap};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use bgp_wire::Asn;
use bytes::Buf;
use pdu::{
    ASPA, CACHE_RESET, CACHE_RESPONSE, END_OF_DATA, ERROR_REPORT, IPV4_PREFIX, IPV6_PREFIX, Pdu, RESET_QUERY,
    ROUTER_KEY, SERIAL_NOTIFY, SERIAL_QUERY, UNSUPPORTED_VERSION,
};
use rib::{Attestation, Roa};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tokio::sync::watch;
use tokio::time::timeout;
use tracing::{info, warn};

use crate::config::Server;
use crate::engine::EngineHandle;

const RETRY: Duration = Duration::from_secs(3);
const CONNECT_PATIENCE: Duration = Duration::from_secs(5);
/// For a whole answer, which may be a million records.
const ANSWER_PATIENCE: Duration = Duration::from_secs(120);
/// RFC 8210 §6, for version 0, which sends no intervals.
const DEFAULT_INTERVALS: [u32; 2] = [3600, 7200];
const LATEST_VERSION: u8 = 2;
/// Five times the RPKI of 2026.
const MAX_RECORDS: usize = 5_000_000;
/// Records to a call of the engine.
const PIECE: usize = 4096;

#[derive(Clone, Default)]
pub(crate) struct CacheStatus {
    pub(crate) connected: bool,
    pub(crate) version: u8,
    pub(crate) serial: Option<u32>,
    pub(crate) roas: usize,
    pub(crate) aspas: usize,
    pub(crate) updated: Option<std::time::Instant>,
    pub(crate) last_error: Option<String>,
}

/// One answer: for each record named, whether it is now there; for each customer, its providers.
#[derive(Default)]
struct Answer {
    roas: Vec<(Roa, bool)>,
    aspas: HashMap<(Asn, u8), BTreeSet<Asn>>,
}

type Lifetime = watch::Receiver<Option<Duration>>;

pub(crate) struct Client {
    server: Server,
    /// The operator's expire interval, which a reload may change.
    expire: Lifetime,
    engine: EngineHandle,
    status: Arc<Mutex<CacheStatus>>,
    version: u8,
    /// The session and serial number of what we hold.
    position: Option<(u16, u32)>,
    roas: BTreeSet<Roa>,
    /// By customer, and by the family that early drafts kept apart.
    aspas: HashMap<(Asn, u8), BTreeSet<Asn>>,
    /// The cache's own expire interval, sent anew with each answer. `None` while we hold nothing of its.
    answered: watch::Sender<Option<Duration>>,
    /// What the RIB has yet to be told: additions first, so that no route is invalid in between.
    untold: [Vec<Attestation>; 2],
}

impl Client {
    pub(crate) fn new(server: Server, expire: Lifetime, engine: EngineHandle, status: Arc<Mutex<CacheStatus>>) -> Self {
        let (roas, aspas, answered, untold) = Default::default();
        Self { server, expire, engine, status, version: LATEST_VERSION, position: None, roas, aspas, answered, untold }
    }

    /// Follows the cache until `stop` is ready, and then takes its records back.
    pub(crate) async fn run(mut self, stop: impl Future) {
        tokio::select! {
            _ = stop => {}
            () = self.follow() => {}
        }
        self.adopt(Answer::default(), true).await;
    }

    /// Records expire on time whatever the connection is doing, which may be waiting for a cache that hangs.
    async fn follow(&mut self) {
        loop {
            let expired = expiry(self.answered.subscribe(), self.expire.clone());
            tokio::select! {
                () = expired => {}
                () = self.keep_asking() => {}
            }
            warn!("the records of RPKI cache {} have expired", self.server.0);
            self.position = None;
            self.answered.send_replace(None);
            self.report(|status| status.connected = false);
            self.adopt(Answer::default(), true).await;
        }
    }

    async fn keep_asking(&mut self) {
        loop {
            let version = self.version;
            let Err(error) = self.converse().await;
            if self.version < version {
                continue;
            } else if self.version < LATEST_VERSION {
                // The cache may come back newer, or may have hung up for some other reason than its version.
                (self.version, self.position) = (LATEST_VERSION, None);
            }
            let cause = format!("{error:#}");
            if self.report(|status| (std::mem::take(&mut status.connected), status.last_error.replace(cause.clone())))
                != (false, Some(cause.clone()))
            {
                warn!("RPKI cache {}: {}", self.server.0, crate::text::printable(&cause));
            }
            tokio::time::sleep(RETRY).await;
        }
    }

    async fn converse(&mut self) -> Result<std::convert::Infallible> {
        let stream = timeout(CONNECT_PATIENCE, TcpStream::connect(&self.server.0)).await.context("no answer")??;
        let mut stream = BufReader::new(stream);
        loop {
            // A cache that has restarted may hang up on a serial number from before, so it gets one try.
            let position = self.position.take();
            let (answer, end) =
                match timeout(ANSWER_PATIENCE, self.ask(&mut stream, position)).await.context("no answer")?? {
                    Some(answered) => answered,
                    None if position.is_some() => continue,
                    None => bail!("it answers a reset query with a reset"),
                };
            let mut words = end.body.chunks_exact(4).map(|mut word| word.get_u32());
            let serial = words.next().context("its End of Data is too short")?;
            let [refresh, expire] = [words.next(), words.nth(1)];
            let [refresh, expire] = [refresh.unwrap_or(DEFAULT_INTERVALS[0]), expire.unwrap_or(DEFAULT_INTERVALS[1])];
            let expire = Duration::from_secs(expire.clamp(600, 172_800).into());
            self.answered.send_replace(Some(expire));
            self.adopt(answer, position.is_none()).await;
            ensure!(self.roas.len() + self.aspas.len() <= MAX_RECORDS, "it has more than {MAX_RECORDS} records");
            self.position = Some((end.field, serial));
            let updated = Some(std::time::Instant::now());
            if !self
                .report(|it| {
                    std::mem::replace(
                        it,
                        CacheStatus {
                            connected: true,
                            version: end.version,
                            serial: Some(serial),
                            updated,
                            ..it.clone()
                        },
                    )
                })
                .connected
            {
                info!("RPKI cache {} has {} ROAs and {} ASPAs", self.server.0, self.roas.len(), self.customers());
            }
            // All that a cache sends unasked is a Serial Notify, which the next answer skips.
            let expire = self.expire.borrow_and_update().unwrap_or(expire);
            let refresh = Duration::from_secs(refresh.into()).min(expire / 2).max(Duration::from_secs(1));
            tokio::select! {
                heard = stream.fill_buf() => ensure!(!heard?.is_empty(), "it closed the connection"),
                () = tokio::time::sleep(refresh) => {}
                Ok(()) = self.expire.changed() => {}
            }
        }
    }

    /// The records and the End of Data, or `None` if the cache wants a reset query.
    async fn ask(
        &mut self,
        stream: &mut BufReader<TcpStream>,
        position: Option<(u16, u32)>,
    ) -> Result<Option<(Answer, Pdu)>> {
        let head = |kind: u8, session: u16| u32::from(self.version) << 24 | u32::from(kind) << 16 | u32::from(session);
        let query = position
            .map_or(vec![head(RESET_QUERY, 0), 8], |(session, serial)| vec![head(SERIAL_QUERY, session), 12, serial]);
        stream.write_all(&query.into_iter().flat_map(u32::to_be_bytes).collect::<Vec<_>>()).await?;
        // RFC 8210 §7: a cache may hang up on a version that it does not know, and say nothing.
        if position.is_none() && self.version > 0 && !stream.fill_buf().await.is_ok_and(|bytes| !bytes.is_empty()) {
            self.version -= 1;
            bail!("it closed the connection");
        }
        let mut answer = Answer::default();
        loop {
            let pdu = Pdu::read(stream).await?;
            match pdu.kind {
                ERROR_REPORT if pdu.field == UNSUPPORTED_VERSION && self.version > 0 => {
                    self.version = pdu.version.min(self.version - 1);
                    bail!("it speaks an older version");
                }
                ERROR_REPORT => bail!("it reports error {}: {}", pdu.field, pdu.error_text().unwrap_or_default()),
                CACHE_RESET => return Ok(None),
                CACHE_RESPONSE => {
                    ensure!(position.is_none_or(|(session, _)| session == pdu.field), "it has started a new session");
                    self.version = self.version.min(pdu.version);
                }
                END_OF_DATA => return Ok(Some((answer, pdu))),
                IPV4_PREFIX | IPV6_PREFIX => answer.roas.push(pdu.roa().context("it sent a malformed prefix")?),
                ASPA => {
                    // An answer is a net change. Stayrtr 0.5 announces a customer's new record, then withdraws the old.
                    let (customer, providers) = pdu.aspa().context("it sent a malformed ASPA")?;
                    let known = answer.aspas.entry(customer).or_default();
                    if !providers.is_empty() {
                        *known = providers;
                    }
                }
                SERIAL_NOTIFY | ROUTER_KEY => {}
                other => bail!("it sent a PDU of unknown type {other}"),
            }
            ensure!(answer.roas.len() + answer.aspas.len() <= MAX_RECORDS, "it has more than {MAX_RECORDS} records");
        }
    }

    /// Takes in an answer, which is `whole` or a difference, and tells the RIB.
    async fn adopt(&mut self, mut answer: Answer, whole: bool) {
        let [added, removed] = &mut self.untold;
        if whole {
            let roas: BTreeSet<Roa> = answer.roas.iter().filter(|(_, there)| *there).map(|(roa, _)| *roa).collect();
            added.extend(roas.difference(&self.roas).copied().map(Attestation::Roa));
            removed.extend(self.roas.difference(&roas).copied().map(Attestation::Roa));
            self.roas = roas;
            self.aspas.keys().for_each(|&customer| _ = answer.aspas.entry(customer).or_default());
        } else {
            for (roa, there) in answer.roas {
                match there {
                    true => added.extend(self.roas.insert(roa).then_some(Attestation::Roa(roa))),
                    false => removed.extend(self.roas.remove(&roa).then_some(Attestation::Roa(roa))),
                }
            }
        }
        for (key, new) in answer.aspas {
            let (old, pair) =
                (self.aspas.remove(&key).unwrap_or_default(), |&provider| Attestation::Aspa(key.0, provider));
            added.extend(new.difference(&old).map(pair));
            removed.extend(old.difference(&new).map(pair));
            self.aspas.extend((!new.is_empty()).then_some((key, new)));
        }
        self.report(|status| (status.roas, status.aspas) = (self.roas.len(), self.customers()));
        // Each piece is on its way before the first wait, so being stopped in between loses none.
        for step in [0, 1] {
            while !self.untold[step].is_empty() {
                let rest = self.untold[step].len().saturating_sub(PIECE);
                let piece = self.untold[step].split_off(rest);
                let _ = self.engine.call(move |engine| engine.attest(&piece, step == 0)).await;
            }
        }
        self.untold = Default::default();
        let _ = self.engine.call(|engine| engine.revalidate()).await;
    }

    /// An AS has one ASPA, though an early cache sends it once for each family.
    fn customers(&self) -> usize {
        self.aspas.keys().map(|(customer, _)| customer).collect::<BTreeSet<_>>().len()
    }

    fn report<T>(&self, change: impl FnOnce(&mut CacheStatus) -> T) -> T {
        change(&mut self.status.lock().unwrap_or_else(PoisonError::into_inner))
    }
}

/// Ends when the last answer has had its time. A new interval from the operator counts from when it is given.
async fn expiry(mut answered: Lifetime, mut configured: Lifetime) {
    loop {
        let (own, given) = (*answered.borrow_and_update(), *configured.borrow_and_update());
        tokio::select! {
            () = tokio::time::sleep(given.or(own).unwrap_or_default()), if own.is_some() => return,
            _ = answered.changed() => {}
            Ok(()) = configured.changed() => {}
        }
    }
}
