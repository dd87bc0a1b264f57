//! Finds the set-ups in which steering cannot work, and says what to change.
//!
//! Each of these faults shows on every route of a session, so a sample of the table finds it.

use std::collections::BTreeSet;

use bgp_wire::Family;
use ipnet::IpNet;
use rib::{Exit, Rib, Status, Step, Verdict};
use te::egress::Strategy;
use tracing::warn;

use super::{Te, World};
use crate::config::{Config, SteerBy};
use crate::engine::neighbors::Neighbors;

const SAMPLE: usize = 500;

struct Survey<'a> {
    config: &'a Config,
    rib: &'a Rib,
    neighbors: &'a Neighbors,
    findings: BTreeSet<String>,
}

impl Te {
    pub(super) fn advice(&self, config: &Config, rib: &Rib, neighbors: &Neighbors) -> Vec<String> {
        let mut survey = Survey { config, rib, neighbors, findings: BTreeSet::new() };
        if config.te.egress.is_some() {
            let heaviest =
                self.demand.recent().flat_map(|period| period.prefixes.top(SAMPLE)).map(|(prefix, _)| prefix);
            for prefix in heaviest.chain(rib.prefixes_after(None).take(SAMPLE)) {
                rib.exits(prefix).for_each(|exit| survey.path(prefix, &exit));
                survey.tie(prefix);
            }
            let steered = self.arbiter.entries().filter(|(_, status)| *status == te::Status::Applied);
            steered.take(SAMPLE).for_each(|(steering, _)| survey.steering(steering.prefix, self.source));
        }
        if config.te.egress.as_ref().is_some_and(|egress| egress.settings.strategy == Strategy::PrimaryBackup) {
            survey.backups();
        }
        survey.findings.into_iter().collect()
    }

    pub(super) fn log_advice(&mut self, world: &World<'_>) {
        let advice = self.advice(world.config, world.rib, world.neighbors);
        advice.iter().filter(|line| !self.advised.contains(line)).for_each(|line| warn!("{line}"));
        self.advised = advice;
    }
}

impl Survey<'_> {
    fn path(&mut self, prefix: IpNet, exit: &Exit<'_>) {
        let source = self.rib.source(exit.source);
        if !source.relation.is_internal() || exit.attributes.as_path().hops() == 0 {
            return;
        }
        let (name, next_hop) = (&source.name, exit.hop.next_hop.address());
        let border = exit.attributes.originator_id().unwrap_or(source.router_id);
        if next_hop == source.address || next_hop == border {
            self.findings.insert(format!(
                "neighbor {name} gives the border's own address as the next hop, which hides the link: turn off \
                 next-hop-self toward this router, and carry the links' subnets in the IGP"
            ));
        } else if self.config.te.links.of_hop(&exit.hop).is_some() {
            let mut sessions = self.neighbors.all.values().filter_map(|neighbor| neighbor.up.as_ref());
            let family = Family::unicast(prefix.addr());
            if sessions.any(|up| up.source == exit.source && !up.session.terms.receive.has_path_ids(family)) {
                self.findings.insert(format!(
                    "neighbor {name} sends only its best {family} path, and will withdraw it once steering wins there: \
                     have it send all paths, and set add-path = {{ receive = true }} for it"
                ));
            }
        }
    }

    /// A border settles a tie by its providers' router IDs or by age, and Add-Paths tells of neither.
    fn tie(&mut self, prefix: IpNet) {
        let (paths, links) = (self.rib.paths(prefix), &self.config.te.links);
        let tied = paths.iter().filter(|path| path.step == Some(Step::PathId) && path.source.relation.is_internal());
        let mut tied = tied.filter_map(|path| Some((&path.source.name, links.of_hop(&path.hop?)?)));
        if let Some((name, first)) = tied.next()
            && tied.any(|(_, link)| link != first)
        {
            self.findings.insert(format!(
                "neighbor {name} has equally good paths over different links, and does not say which it uses, so the \
 loads under plain BGP may be wrong: give each link its own MED there, and compare MEDs always on both"
            ));
        }
    }

    fn backups(&mut self) {
        for (key, neighbor) in self.neighbors.all.iter().filter(|(_, neighbor)| neighbor.config.relation.is_internal())
        {
            let terms = neighbor.up.as_ref().map(|up| &up.session.terms);
            if terms.is_some_and(|terms| !rib::FAMILIES.iter().any(|&family| terms.send.has_path_ids(family))) {
                self.findings.insert(format!(
                    "neighbor {key} is sent one path for each prefix, so it learns a backup only after the failure: \
                     have it receive Add-Paths, and set add-path = {{ receive = true, send = 2 }} for it"
                ));
            }
        }
    }

    fn steering(&mut self, prefix: IpNet, ours: rib::SourceId) {
        let (marker, egress) = (self.config.settings.marker, self.config.te.egress.as_ref());
        let paths = self.rib.paths(prefix);
        for path in paths.iter().filter(|path| path.status == Status::Rejected && marker.is_on(path.attributes)) {
            if self.rib.verdict(prefix, path) == Verdict::OwnOriginatorId {
                self.findings.insert(format!(
                    "neighbor {} sends our steering back; it is ignored, and its export to this router should drop \
                     routes with {marker}",
                    path.source.name
                ));
            }
        }
        let our_med = paths.iter().find(|path| path.source_id == ours).and_then(|path| path.attributes.med());
        let unbeaten = |exit: Exit<'_>| exit.ties_before_med && Some(exit.attributes.med().unwrap_or(0)) <= our_med;
        if egress.is_some_and(|egress| egress.steer_by == SteerBy::Med) && self.rib.exits(prefix).any(unbeaten) {
            self.findings.insert(
                "steering by MED cannot beat a path whose MED is as low or missing: have the borders set a MED of 10 \
                 or more on import, and compare MEDs always"
                    .to_owned(),
            );
        }
        for (key, neighbor) in self.neighbors.all.iter().filter(|(_, neighbor)| neighbor.config.relation.is_internal())
        {
            let withheld = neighbor.up.as_ref().and_then(|up| self.rib.withheld_from(up.source, prefix, ours));
            self.findings.extend(withheld.map(|cause| {
                format!("neighbor {key} is not sent our steering, which is {cause}: have its export accept {marker}")
            }));
        }
    }
}
