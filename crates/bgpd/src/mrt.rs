//! MRT files as a source of routes: opening them, reading them as steps, and playing those into a RIB.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::fs::File;
use std::io::{BufRead, BufReader, Read};
use std::net::IpAddr;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, ensure};
use bgp_wire::mrt::{Body, Peer, Reader};
use bgp_wire::{Asn, Attributes, Family, Handling, Message, NextHop, Nlri, NlriList};
use rib::policy::{Action, Policy};
use rib::{Import, Relation, Resolver, Rib, Source, SourceId};

use crate::api::model::MrtLoad;

const ESTABLISHED: u16 = 6;
/// Destinations to a batch of steps.
const BATCH: usize = 4096;
/// After decompression. A collector's dump of fifty full tables is about 2 GB.
const MAX_BYTES: u64 = 16 << 30;
/// A file is given up after so many records in a row of types that hold no route. Zeros read as such.
const MAX_FOREIGN_RECORDS: u64 = 100_000;

/// Opens a plain, gzip or bzip2 file, going by its content.
pub(crate) fn open(path: &Path) -> Result<Box<dyn Read + Send>> {
    let unreadable = || format!("cannot read {}", path.display());
    let file = File::open(path).with_context(unreadable)?;
    let progress = crate::progress::bytes(&format!("Reading {}", path.display()), file.metadata()?.len());
    let mut file = BufReader::new(progress.wrap_read(file));
    // "BZh" alone is also a time in April 2005, so the magic of the first block is checked too.
    Ok(match file.fill_buf().with_context(unreadable)? {
        [0x1f, 0x8b, 8, ..] => Box::new(flate2::bufread::MultiGzDecoder::new(file)),
        [b'B', b'Z', b'h', _, 0x31, 0x41, 0x59, ..] => Box::new(bzip2::bufread::MultiBzDecoder::new(file)),
        _ => Box::new(file),
    })
}

pub(crate) enum Step {
    Announce(Peer, Attributes, NextHop, Vec<Nlri>),
    Withdraw(Peer, Vec<Nlri>),
    /// The peer's session ended, and its routes with it.
    End(Peer),
}

/// Reads an uncompressed stream and hands over its steps in batches. A next hop in `next_hops` replaces those of its
/// family. If the stream breaks off, what came before has been handed over, and the error says where.
pub(crate) fn read(
    input: impl Read,
    next_hops: &[IpAddr],
    mut apply: impl FnMut(Vec<Step>) -> Result<()>,
) -> Result<MrtLoad> {
    let mut reading = Reading { next_hops, steps: Vec::new(), queued: 0, report: MrtLoad::default() };
    let mut broken = None;
    let (mut input, mut foreign) = (input.take(MAX_BYTES), 0);
    for record in Reader::new(BufReader::new(&mut input)) {
        foreign =
            if record.as_ref().is_ok_and(|it| matches!(it.body, Body::Unsupported { .. })) { foreign + 1 } else { 0 };
        if foreign == MAX_FOREIGN_RECORDS {
            break;
        }
        match record {
            Ok(record) => reading.record(record.body),
            Err(error) if error.is_fatal() => broken = Some(error),
            Err(error) => reading.malformed(error.to_string()),
        }
        if reading.queued >= BATCH {
            reading.queued = 0;
            apply(std::mem::take(&mut reading.steps))?;
        }
    }
    apply(reading.steps)?;
    ensure!(
        foreign < MAX_FOREIGN_RECORDS,
        "{foreign} records in a row are of no type that holds BGP routes; what came before was read"
    );
    ensure!(input.limit() > 0, "it is larger than {} GiB; what came before was read", MAX_BYTES >> 30);
    match (broken, reading.report.announced) {
        (None, _) => Ok(reading.report),
        (Some(error), 0) => Err(error.into()),
        (Some(error), announced) => Err(anyhow!("{error}; the {announced} paths before it were read")),
    }
}

struct Reading<'a> {
    next_hops: &'a [IpAddr],
    steps: Vec<Step>,
    queued: usize,
    report: MrtLoad,
}

impl Reading<'_> {
    fn record(&mut self, body: Body) {
        self.report.records += 1;
        match body {
            Body::Rib(rib) if !rib::FAMILIES.contains(&rib.family) => {
                self.skip(rib.family.to_string(), rib.entries.len())
            }
            Body::Rib(rib) => {
                for entry in rib.entries {
                    let nlri = vec![Nlri::new(rib.prefix, entry.path_id.unwrap_or(0))];
                    match entry.faults.iter().find(|fault| fault.handling == Handling::TreatAsWithdraw) {
                        Some(fault) => self.malformed(format!("{}: {fault}", rib.prefix)),
                        None => self.announce(entry.peer, rib.family, entry.attributes, entry.next_hop, nlri),
                    }
                }
            }
            Body::Received { peer, message: Message::Update(update) } => {
                if let Some(fault) = update.faults.first() {
                    self.malformed(format!("record {}: {fault}", self.report.records));
                }
                for list in &update.withdrawn {
                    if let Some(nlri) = self.carried(list) {
                        self.report.withdrawn += nlri.len() as u64;
                        self.queue(nlri.len(), Step::Withdraw(peer, nlri));
                    }
                }
                for each in &update.announced {
                    if let Some(nlri) = self.carried(&each.nlri) {
                        self.announce(peer, each.nlri.family(), update.attributes.clone(), each.next_hop, nlri);
                    }
                }
            }
            Body::StateChange { peer, old: ESTABLISHED, new } if new != ESTABLISHED => self.queue(1, Step::End(peer)),
            Body::Unsupported { kind, subtype } => self.skip(format!("record type {kind} subtype {subtype}"), 1),
            _ => {}
        }
    }

    fn carried(&mut self, list: &NlriList) -> Option<Vec<Nlri>> {
        if !rib::FAMILIES.contains(&list.family()) {
            self.skip(list.family().to_string(), list.iter().count().max(1));
            return None;
        }
        Some(list.iter().collect())
    }

    fn announce(
        &mut self,
        peer: Peer,
        family: Family,
        mut attributes: Attributes,
        recorded: Option<NextHop>,
        nlri: Vec<Nlri>,
    ) {
        let given = self.next_hops.iter().copied().find(|&address| Family::unicast(address) == family);
        let Some(next_hop) = given.map(NextHop::new).or(recorded) else {
            return self.skip("no next hop".to_owned(), nlri.len());
        };
        // A table dump may lack the attributes that every UPDATE must have.
        attributes.set_origin(attributes.origin());
        if attributes.prepend(&[]).is_ok() {
            self.report.announced += nlri.len() as u64;
            self.queue(nlri.len(), Step::Announce(peer, attributes, next_hop, nlri));
        }
    }

    fn queue(&mut self, destinations: usize, step: Step) {
        self.queued += destinations;
        self.steps.push(step);
    }

    fn skip(&mut self, what: String, count: usize) {
        const MOST_KINDS: usize = 100;
        let is_named = self.report.skipped.len() < MOST_KINDS || self.report.skipped.contains_key(&what);
        *self.report.skipped.entry(if is_named { what } else { "other kinds".to_owned() }).or_default() += count as u64;
    }

    fn malformed(&mut self, cause: String) {
        self.report.malformed += 1;
        self.report.first_fault.get_or_insert(cause);
    }
}

/// The sources that stand for another router's peers. A peer named twice is one source, so updates can follow a dump.
pub(crate) struct Recorded {
    relation: Relation,
    sources: HashMap<(IpAddr, Asn), SourceId>,
}

/// For routes that no policy of ours applies to.
pub(crate) fn accept_all(allow_as_sets: bool) -> Import {
    Import { allow_as_sets, ..Import::with_policy(Arc::new(Policy::fixed(Action::Accept))) }
}

impl Recorded {
    pub(crate) fn new(relation: Relation) -> Self {
        Self { relation, sources: HashMap::new() }
    }

    pub(crate) fn apply(&mut self, step: Step, import: &Import, rib: &mut Rib, resolver: &dyn Resolver) -> Result<()> {
        match step {
            Step::Announce(Peer { address, asn, router_id }, attributes, next_hop, nlri) => {
                let id = match self.sources.entry((address, asn)) {
                    Entry::Occupied(known) => *known.get(),
                    Entry::Vacant(new) => {
                        let source =
                            Source { name: address.to_string(), relation: self.relation, address, asn, router_id };
                        *new.insert(rib.add_source(source, import.clone()).context("there are too many peers")?)
                    }
                };
                rib.set_import(id, import.clone());
                rib.announce(id, &attributes, Some(next_hop), nlri, resolver);
            }
            Step::Withdraw(peer, nlri) => {
                if let Some(&id) = self.sources.get(&(peer.address, peer.asn)) {
                    nlri.into_iter().for_each(|nlri| rib.withdraw(id, nlri));
                }
            }
            Step::End(peer) => {
                self.sources.remove(&(peer.address, peer.asn)).into_iter().for_each(|id| rib.remove_source(id))
            }
        }
        Ok(())
    }

    pub(crate) fn sources(&self) -> impl Iterator<Item = SourceId> {
        self.sources.values().copied()
    }

    pub(crate) fn set_import(&self, import: &Import, rib: &mut Rib) {
        self.sources().for_each(|id| rib.set_import(id, import.clone()));
    }

    pub(crate) fn clear(&mut self, rib: &mut Rib) {
        self.sources.drain().for_each(|(_, id)| rib.remove_source(id));
    }
}
