//! The routes that start here: networks, and what is redistributed from the kernel.

use std::collections::BTreeSet;
use std::net::Ipv4Addr;
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, ensure};
use bgp_wire::{Attributes, Nlri, Origin};
use ipnet::IpNet;
use rib::policy::{Action, Policy};
use rib::{Import, Relation, Rib, Settings, Source, SourceId};

use super::Engine;
use super::underlay::Underlay;
use crate::api::NotFound;
use crate::config::{Config, Redistribute};

/// Prefixes to a step of [`Originator::work`].
const STEP: usize = 1024;

struct Redistribution {
    config: Redistribute,
    source: SourceId,
    taken: BTreeSet<IpNet>,
}

pub(super) struct Originator {
    source: SourceId,
    /// The file's networks as last read. A reload applies their difference, and so leaves the operator's changes be.
    configured: BTreeSet<IpNet>,
    announced: BTreeSet<IpNet>,
    redistributions: Vec<Redistribution>,
    /// Prefixes whose kernel routes may have changed.
    unreviewed: BTreeSet<IpNet>,
}

pub(super) fn local_source(rib: &mut Rib, name: &str, settings: &Settings, policy: Arc<Policy>) -> Option<SourceId> {
    let (asn, router_id, address) = (settings.asn, settings.router_id, Ipv4Addr::UNSPECIFIED.into());
    rib.add_source(
        Source { name: name.into(), relation: Relation::Local, address, asn, router_id },
        Import::with_policy(policy),
    )
}

impl Originator {
    pub(super) fn new(rib: &mut Rib, settings: &Settings) -> Result<Self> {
        let source =
            local_source(rib, "local", settings, Arc::new(Policy::fixed(Action::Accept))).context("the RIB is full")?;
        let (configured, announced, redistributions, unreviewed) = Default::default();
        Ok(Self { source, configured, announced, redistributions, unreviewed })
    }

    pub(super) fn configure(&mut self, config: &Config, rib: &mut Rib, underlay: &Underlay) {
        let old = std::mem::replace(&mut self.configured, config.networks.clone());
        old.difference(&config.networks).for_each(|&prefix| drop(self.withdraw(prefix, rib)));
        config.networks.difference(&old).for_each(|&prefix| self.announce(prefix, rib, underlay));

        let mut old = std::mem::take(&mut self.redistributions);
        for wanted in &config.redistribute {
            let kept = old.iter().position(|each| each.config.takes_the_same_as(wanted)).map(|at| old.remove(at));
            let (source, taken) = match kept {
                Some(kept) => (Some(kept.source), kept.taken),
                None => (local_source(rib, wanted.name(), &config.settings, wanted.policy.clone()), BTreeSet::new()),
            };
            let Some(source) = source else { continue };
            rib.set_import(source, Import::with_policy(wanted.policy.clone()));
            self.redistributions.push(Redistribution { config: wanted.clone(), source, taken });
        }
        // The new entries announce before the sweep withdraws the old, so a prefix that both take does not flap.
        self.review_all(underlay);
        old.into_iter().for_each(|gone| rib.remove_source(gone.source));
    }

    pub(super) fn review(&mut self, prefix: IpNet) {
        if !self.redistributions.is_empty() {
            self.unreviewed.insert(prefix);
        }
    }

    pub(super) fn review_all(&mut self, underlay: &Underlay) {
        for each in &self.redistributions {
            let offered = underlay.kernel.all_sources().filter(|(_, source)| each.config.takes(source));
            self.unreviewed.extend(offered.map(|(prefix, _)| prefix).chain(each.taken.iter().copied()));
        }
    }

    /// Reviews some prefixes. False if there were none.
    pub(super) fn work(&mut self, rib: &mut Rib, underlay: &Underlay) -> bool {
        let any = !self.unreviewed.is_empty();
        for prefix in std::iter::from_fn(|| self.unreviewed.pop_first()).take(STEP) {
            let sources = underlay.kernel.sources(prefix);
            for each in &mut self.redistributions {
                let wanted = sources.iter().any(|source| each.config.takes(source));
                if wanted && each.taken.insert(prefix) {
                    rib.announce(
                        each.source,
                        &Attributes::new(Origin::Incomplete),
                        None,
                        [Nlri::new(prefix, 0)],
                        underlay,
                    );
                } else if !wanted && each.taken.remove(&prefix) {
                    rib.withdraw(each.source, Nlri::new(prefix, 0));
                }
            }
        }
        any
    }

    fn announce(&mut self, prefix: IpNet, rib: &mut Rib, underlay: &Underlay) {
        self.announced.insert(prefix);
        rib.announce(self.source, &Attributes::new(Origin::Igp), None, [Nlri::new(prefix, 0)], underlay);
    }

    fn withdraw(&mut self, prefix: IpNet, rib: &mut Rib) -> Result<()> {
        rib.withdraw(self.source, Nlri::new(prefix, 0));
        ensure!(self.announced.remove(&prefix), anyhow!(NotFound(format!("{prefix} is not one of our networks"))));
        Ok(())
    }
}

impl Engine {
    pub(crate) fn announce(&mut self, prefix: IpNet) -> Result<()> {
        ensure!(!prefix.addr().is_multicast(), "{prefix} is a multicast prefix");
        self.originator.announce(prefix, &mut self.rib, &self.underlay);
        Ok(())
    }

    pub(crate) fn withdraw(&mut self, prefix: IpNet) -> Result<()> {
        self.originator.withdraw(prefix, &mut self.rib)
    }
}
