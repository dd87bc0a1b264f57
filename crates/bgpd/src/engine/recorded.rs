//! Routes into and out of MRT files.

use std::collections::HashSet;
use std::time::SystemTime;

use anyhow::Result;
use bgp_wire::mrt::{Peer, RibEntry, TableWriter};
use ipnet::IpNet;
use rib::{Source, Status};

use super::Engine;
use crate::mrt::Step;

/// Paths to a piece of a dump.
const PIECE: usize = 4096;

/// A dump under way. It is written in pieces, and each prefix appears as it was at its moment.
pub(crate) struct Dump {
    writer: TableWriter<Vec<u8>>,
    time: u32,
    peers: HashSet<Peer>,
    last: Option<IpNet>,
}

fn peer(source: &Source) -> Peer {
    Peer { address: source.address, asn: source.asn, router_id: source.router_id }
}

impl Engine {
    pub(crate) fn load_recorded(&mut self, steps: Vec<Step>, allow_as_sets: bool) -> Result<()> {
        let import = crate::mrt::accept_all(allow_as_sets);
        steps.into_iter().try_for_each(|step| self.recorded.apply(step, &import, &mut self.rib, &self.underlay))
    }

    pub(crate) fn unload_recorded(&mut self) {
        self.recorded.clear(&mut self.rib);
    }

    pub(crate) fn begin_dump(&self) -> Result<Dump> {
        let time = SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_secs() as u32);
        let mut peers = HashSet::new();
        let index: Vec<Peer> = self.rib.sources().map(peer).filter(|peer| peers.insert(*peer)).collect();
        let writer = TableWriter::new(Vec::new(), time, self.config.settings.router_id, &index)?;
        Ok(Dump { writer, time, peers, last: None })
    }

    /// The next bytes of the accepted paths, and whether they are the last.
    pub(crate) fn continue_dump(&self, dump: &mut Dump) -> Result<(Vec<u8>, bool)> {
        let (mut prefixes, mut written) = (self.rib.prefixes_after(dump.last), 0);
        while written < PIECE
            && let Some(prefix) = prefixes.next()
        {
            // A session that came up after the index was written cannot be named.
            let paths = self
                .rib
                .paths(prefix)
                .into_iter()
                .filter(|path| !matches!(path.status, Status::Rejected | Status::Steering));
            let entries = paths.filter(|path| dump.peers.contains(&peer(path.source))).map(|path| {
                let next_hop = path.route().1;
                let mut entry = RibEntry::new(peer(path.source), dump.time, next_hop, path.attributes.clone());
                entry.path_id = Some(path.path_id).filter(|&id| id != 0);
                entry
            });
            let entries: Vec<RibEntry> = entries.collect();
            dump.writer.write(prefix, &entries)?;
            (dump.last, written) = (Some(prefix), written + 1 + entries.len());
        }
        Ok((std::mem::take(dump.writer.get_mut()), written < PIECE))
    }
}
