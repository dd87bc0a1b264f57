//! The routes that start here: networks, blackholes, and what is redistributed from the kernel.

use std::collections::BTreeSet;
use std::net::Ipv4Addr;
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, ensure};
use bgp_wire::{Attributes, Community, ExtendedCommunity, Nlri, Origin};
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

/// The prefixes that the file and the operator have named, of one kind.
struct Networks {
    source: SourceId,
    attributes: Attributes,
    /// The file's as last read. A reload applies their difference, and so leaves the operator's changes be.
    configured: BTreeSet<IpNet>,
    announced: BTreeSet<IpNet>,
}

pub(super) struct Originator {
    networks: Networks,
    blackholes: Networks,
    redistributions: Vec<Redistribution>,
    redistributed: Attributes,
    /// Prefixes whose kernel routes may have changed.
    unreviewed: BTreeSet<IpNet>,
}

impl Networks {
    fn new(rib: &mut Rib, name: &str, settings: &Settings, blackhole: bool) -> Result<Self> {
        let (mut policy, mut attributes) = (Policy::fixed(Action::Accept), Attributes::new(Origin::Igp));
        policy.terms[0].edits.blackhole = blackhole;
        attributes.set_communities(blackhole.then_some(Community::BLACKHOLE).as_slice())?;
        let source = local_source(rib, name, settings, Arc::new(policy)).context("the RIB is full")?;
        Ok(Self { source, attributes, configured: BTreeSet::new(), announced: BTreeSet::new() })
    }

    fn configure(&mut self, wanted: &BTreeSet<IpNet>, rib: &mut Rib, underlay: &Underlay) {
        let old = std::mem::replace(&mut self.configured, wanted.clone());
        old.difference(wanted).for_each(|&prefix| _ = self.withdraw(prefix, rib));
        wanted.difference(&old).for_each(|&prefix| self.announce(prefix, rib, underlay));
    }

    fn announce(&mut self, prefix: IpNet, rib: &mut Rib, underlay: &Underlay) {
        self.announced.insert(prefix);
        rib.announce(self.source, &self.attributes, None, [Nlri::new(prefix, 0)], underlay);
    }

    /// Whether it was announced.
    fn withdraw(&mut self, prefix: IpNet, rib: &mut Rib) -> bool {
        rib.withdraw(self.source, Nlri::new(prefix, 0));
        self.announced.remove(&prefix)
    }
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
        let (networks, blackholes) =
            (Networks::new(rib, "local", settings, false)?, Networks::new(rib, "blackhole", settings, true)?);
        Ok(Self {
            networks,
            blackholes,
            redistributions: Vec::new(),
            redistributed: Attributes::new(Origin::Incomplete),
            unreviewed: BTreeSet::new(),
        })
    }

    pub(super) fn configure(&mut self, config: &Config, rib: &mut Rib, underlay: &Underlay) {
        self.networks.configure(&config.networks, rib, underlay);
        self.blackholes.configure(&config.blackholes, rib, underlay);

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

    /// Sets the extended communities of our networks and of what we redistribute.
    pub(super) fn attach(&mut self, communities: &[ExtendedCommunity], rib: &mut Rib, underlay: &Underlay) {
        let (networks, before) = (&mut self.networks, self.redistributed.clone());
        let both = [&mut networks.attributes, &mut self.redistributed];
        if both.into_iter().try_for_each(|it| it.set_communities(communities)).is_ok() && before != self.redistributed {
            let taken = self.redistributions.iter().map(|each| (each.source, &self.redistributed, &each.taken));
            for (source, attributes, prefixes) in
                taken.chain([(networks.source, &networks.attributes, &networks.announced)])
            {
                prefixes
                    .iter()
                    .for_each(|&prefix| rib.announce(source, attributes, None, [Nlri::new(prefix, 0)], underlay));
            }
        }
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
                    rib.announce(each.source, &self.redistributed, None, [Nlri::new(prefix, 0)], underlay);
                } else if !wanted && each.taken.remove(&prefix) {
                    rib.withdraw(each.source, Nlri::new(prefix, 0));
                }
            }
        }
        any
    }
}

impl Engine {
    pub(crate) fn announce(&mut self, prefix: IpNet, blackhole: bool) -> Result<()> {
        ensure!(!prefix.addr().is_multicast(), "{prefix} is a multicast prefix");
        let Originator { networks, blackholes, .. } = &mut self.originator;
        if blackhole { blackholes } else { networks }.announce(prefix, &mut self.rib, &self.underlay);
        Ok(())
    }

    /// Of a prefix that is both, the blackhole goes first, so that lifting it cannot take a network off the air.
    pub(crate) fn withdraw(&mut self, prefix: IpNet) -> Result<()> {
        let Originator { networks, blackholes, .. } = &mut self.originator;
        let known = blackholes.withdraw(prefix, &mut self.rib) || networks.withdraw(prefix, &mut self.rib);
        ensure!(known, anyhow!(NotFound(format!("{prefix} is not one of our networks"))));
        Ok(())
    }
}
