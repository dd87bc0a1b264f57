//! Drives deflection: the sensor's reports go to the controller, its wishes to the arbiter, and what the arbiter
//! grants into the auxiliary FIB. A report is answered in the turn in which it arrives.

mod sensor;
mod survey;

use std::time::{Duration, Instant};

use ipnet::IpNet;
use sensor::Report;
pub(super) use sensor::Sensor;
use survey::Survey;
use te::deflection::{Controller, Reading, Routes, Sample};
use te::{Arbiter, LinkId, Mode, Module, Status};

use super::{Te, World};
use crate::api::deflection::{Condition, Prospects};
use crate::engine::Engine;
use crate::engine::auxiliary::Regular;
use crate::engine::forwarding::Owner;

/// How often the groups are worked out afresh, for what changes with no change of a path, as a gateway or a tunnel may.
const REFRESH: Duration = Duration::from_millis(500);

pub(super) struct Deflection {
    pub(super) controller: Controller,
    refreshed: Instant,
}

impl World<'_> {
    fn survey(&self) -> Survey<'_> {
        Survey { exits: self.exits(), underlay: self.underlay, neighbors: self.neighbors, tunnels: self.tunnels }
    }
}

impl Te {
    /// Starts, changes or ends the module.
    pub(super) fn configure_deflection(&mut self, world: &mut World<'_>) {
        let settings = world.config.te.deflection.as_ref().map(|config| config.settings.clone());
        let (mode, links) = (settings.as_ref().map_or(Mode::Advise, |it| it.mode), world.config.te.links.model.clone());
        match (&mut self.deflection, settings) {
            (Some(running), Some(settings)) => running.controller.reconfigure(links, settings),
            (None, Some(settings)) => {
                self.deflection =
                    Some(Deflection { controller: Controller::new(links, settings), refreshed: Instant::now() });
            }
            (_, None) => {
                self.deflection = None;
                self.arbiter.replace(&[Module::Deflection], [], world.live());
            }
        }
        if let Some(forwarder) = world.forwarder.as_mut().filter(|_| mode == Mode::Apply) {
            forwarder.auxiliary(Owner::Deflection).prepare();
        }
        self.arbiter.set_mode(Module::Deflection, mode, world.live());
        self.follow_deflections(&[], world);
    }

    fn sensed(&mut self, report: &Report, world: &mut World<'_>) {
        let Some(Deflection { controller, refreshed }) = &mut self.deflection else { return };
        let links = &world.config.te.links;
        let tunnelled = report.tunnelled.iter().map(|sample| (remote_link(sample, &self.arbiter, world), *sample));
        let tunnelled: Vec<(Option<LinkId>, Sample)> = tunnelled.collect();
        for (link, place) in links.model.ids().zip(&links.places) {
            if let Some((reading, samples)) = place.interface.and_then(|name| report.interfaces.get(&name)) {
                controller.observe(report.at, link, *reading, samples.iter().copied());
            } else {
                let samples = tunnelled.iter().filter(|(to, _)| *to == Some(link)).map(|(_, sample)| *sample);
                let sent_bytes = samples.clone().map(|sample| u64::from(sample.bytes)).sum();
                let reading = Reading { elapsed: report.elapsed, sent_bytes, ..Reading::default() };
                controller.observe(report.at, link, reading, samples);
            }
        }
        if !self.arbiter.is_paused() && world.forwarder.as_ref().is_none_or(|forwarder| forwarder.has_swept()) {
            controller.decide(report.at, &world.survey());
        }
        if report.at - *refreshed >= REFRESH {
            *refreshed = report.at;
            let applied = self
                .arbiter
                .entries()
                .filter(|(it, status)| (it.module, *status) == (Module::Deflection, Status::Applied));
            applied.for_each(|(steering, _)| self.apply_deflection(steering.prefix, world));
        }
        self.follow_deflections(&[], world);
    }

    /// Tells the controller of changed paths, and the arbiter of changed wishes.
    pub(super) fn follow_deflections(&mut self, touched: &[IpNet], world: &mut World<'_>) {
        let Some(Deflection { controller, .. }) = &mut self.deflection else { return };
        touched.iter().for_each(|&prefix| controller.paths_changed(prefix, &world.survey()));
        if let Some(wishes) = controller.take_steering() {
            self.arbiter.replace(&[Module::Deflection], wishes, world.live());
            self.watch(world);
            self.apply_changes(world);
        }
    }

    /// Makes the auxiliary FIB's route for a prefix what the arbiter has settled on.
    pub(super) fn apply_deflection(&self, prefix: IpNet, world: &mut World<'_>) {
        let granted = self.arbiter.in_force(prefix).filter(|steering| steering.module == Module::Deflection);
        let members = granted.map(|steering| world.survey().members(steering)).unwrap_or_default();
        if let Some(forwarder) = &mut world.forwarder {
            forwarder.auxiliary(Owner::Deflection).set(
                prefix,
                members,
                Regular { rib: world.rib, kernel: &world.underlay.kernel },
            );
        }
    }

    pub(super) fn condition(&self, link: LinkId) -> Option<Condition> {
        let now = self.deflection.as_ref()?.controller.condition(link);
        Some(Condition {
            load_bps: now.load,
            queue_fill: now.queue_fill,
            forwarding_delay_seconds: now.forwarding_delay.as_secs_f64(),
            congestion: now.congestion,
        })
    }
}

/// The link of another border that a tunnelled packet is bound for. Where its prefix is split over several, the kernel's
/// choice is not known, and flows are put down to them in proportion.
fn remote_link(sample: &Sample, arbiter: &Arbiter, world: &World<'_>) -> Option<LinkId> {
    let links = &world.config.te.links;
    let steering = arbiter.in_force(world.survey().prefix_of(sample.destination)?)?;
    let shares =
        steering.shares.iter().filter_map(|share| Some((links.model.find(share.link.as_str())?, share.weight)));
    let remote = shares.filter(|(link, _)| links.places[link.index()].interface.is_none());
    let mut buckets = remote.flat_map(|(link, weight)| std::iter::repeat_n(link, weight.into()));
    let bucket = (sample.flow as usize).checked_rem(buckets.clone().count())?;
    buckets.nth(bucket)
}

impl Engine {
    pub(in crate::engine) fn explain_deflection(&self, prefix: IpNet) -> Option<Prospects> {
        let survey = Survey {
            exits: self.exits(),
            underlay: &self.underlay,
            neighbors: &self.neighbors,
            tunnels: &self.tunnels,
        };
        self.te.deflection.as_ref().map(|_| survey.prospects(prefix))
    }
}
