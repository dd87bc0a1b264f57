//! Traffic engineering in the daemon: demand comes in, the modules wish, the arbiter settles, and the RIB steers.
//!
//! The modules never touch a route. [`Te::apply`] is the one place where steering becomes routes, and it runs again
//! for a prefix whenever that prefix's paths change, in the same turn and before anything is exported.

mod advice;
mod collector;
mod deflection;
mod demand;
mod describe;
mod egress;
pub(crate) mod hop_by_hop;
mod virtual_peering;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Instant, SystemTime};

use anyhow::{Context, Result, ensure};
use bgp_wire::Community;
use collector::Collector;
use deflection::{Deflection, Sensor};
use demand::Demand;
use egress::Egress;
pub(super) use hop_by_hop::{HopByHop, Interior};
use ipnet::IpNet;
use rib::policy::{Action, Policy};
use rib::{Rib, SourceId, Steer};
use serde::{Deserialize, Serialize};
use te::{Arbiter, Change, LinkName, Module, Steering, UnixTime};
use tracing::info;
pub(super) use virtual_peering::VirtualPeering;

use super::forwarding::Forwarder;
use super::neighbors::Neighbors;
use super::originate::local_source;
use super::tunnels::Tunnels;
use super::underlay::Underlay;
use super::{Engine, EngineHandle};
use crate::api::te::TeAction;
use crate::config::{Config, SteerBy};
use crate::events::{self, What};
use crate::exits::Exits;
use crate::state::{State, StateFile};

/// The rest of the engine, as the modules see it.
pub(super) struct World<'a> {
    pub(super) config: &'a Config,
    pub(super) rib: &'a mut Rib,
    pub(super) underlay: &'a Underlay,
    pub(super) neighbors: &'a Neighbors,
    /// The virtual peerings that can carry traffic.
    ways: &'a BTreeMap<IpNet, virtual_peering::Way>,
    pub(super) tunnels: &'a Tunnels,
    pub(super) forwarder: Option<&'a mut Forwarder>,
}

impl World<'_> {
    fn exits(&self) -> Exits<'_> {
        Exits { rib: self.rib, config: &self.config.te }
    }

    /// The arbiter's test of whether a prefix has a path over a link.
    fn live(&self) -> impl Fn(IpNet, &LinkName) -> bool {
        |prefix, link| {
            self.exits().over(prefix, link).is_some()
                || self.ways.get(&prefix).is_some_and(|way| way.is_live(prefix, link, self.rib))
        }
    }
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
struct Saved {
    paused: bool,
    egress: Option<te::egress::SavedState>,
    peerings: Option<virtual_peering::SavedPlan>,
}

impl State for Saved {
    const FILE: &'static str = "te.json";
    const VERSION: u32 = 1;
}

pub(super) struct Te {
    collector: Collector,
    sensor: Sensor,
    demand: Demand,
    /// Virtual peering has yet to plan from it.
    interval_ended: bool,
    arbiter: Arbiter,
    egress: Option<Egress>,
    deflection: Option<Deflection>,
    /// The origin of our steering routes in the RIB.
    source: SourceId,
    /// Opened when a module is first configured, so that a plain BGP daemon needs no state directory.
    state: Option<StateFile<Saved>>,
    /// What an earlier run saved for modules that are not configured now, and the latest of virtual peering.
    dormant: Saved,
    /// The advice that was last logged.
    advised: Vec<String>,
}

fn unix_now() -> UnixTime {
    UnixTime(SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_secs()))
}

impl Te {
    pub(super) fn new(config: &Config, rib: &mut Rib, engine: EngineHandle) -> Result<Self> {
        let (mut collector, mut sensor) = (Collector::new(engine.clone()), Sensor::new(engine));
        collector.apply(&config.te.flow)?;
        sensor.apply(config)?;
        let source = local_source(rib, "steering", &config.settings, Arc::new(Policy::fixed(Action::Accept)));
        Ok(Self {
            collector,
            sensor,
            deflection: None,
            demand: Demand::new(&config.te),
            interval_ended: false,
            arbiter: Arbiter::default(),
            egress: None,
            source: source.context("the RIB is full")?,
            state: None,
            dormant: Saved::default(),
            advised: Vec::new(),
        })
    }

    /// Opens the sockets that a configuration needs: the part of a reload that can fail.
    pub(super) fn open(&mut self, config: &Config) -> Result<()> {
        self.collector.apply(&config.te.flow)?;
        self.sensor.apply(config)
    }

    pub(super) fn configure(&mut self, world: &mut World<'_>) {
        let config = &world.config.te;
        self.demand.configure(config);
        if config.has_module() && self.state.is_none() {
            let (file, saved) = StateFile::<Saved>::open(&world.config.state_dir);
            (self.state, self.dormant) = (Some(file), saved.unwrap_or_default());
            if self.dormant.paused {
                info!("traffic engineering is paused, as it was when the daemon stopped; `weir te resume` goes on");
                self.arbiter.pause();
            }
        }
        Egress::configure(&mut self.egress, &mut self.dormant.egress, &mut self.arbiter, world);
        self.configure_deflection(world);
        self.wishes_changed(world);
        // The preference or the communities of what stays steered may have changed.
        for prefix in self.arbiter.entries().map(|(steering, _)| steering.prefix).collect::<Vec<_>>() {
            self.apply(prefix, world);
        }
    }

    fn is_paused(&self) -> bool {
        self.arbiter.is_paused()
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        self.demand.deadline().into_iter().chain(self.egress.as_ref().and_then(|egress| egress.replan_at)).min()
    }

    /// Follows the changes of paths, and decides when an interval ends.
    pub(super) fn work(&mut self, world: &mut World<'_>) {
        let touched = world.rib.take_touched();
        let mut wishes_changed = self.egress.as_mut().is_some_and(|egress| egress.follow(&touched, world));
        self.follow_deflections(&touched, world);
        for &prefix in &touched {
            self.arbiter.paths_changed(prefix, world.live());
            self.apply(prefix, world);
        }
        if let Some(ended) = self.demand.close_if_due(world.exits()) {
            if let Some(egress) = &mut self.egress {
                egress.interval_ended(&ended, self.arbiter.is_paused(), world);
                wishes_changed = true;
            }
            self.interval_ended = true;
            self.log_advice(world);
        }
        wishes_changed |=
            self.egress.as_mut().is_some_and(|egress| egress.replan(&self.demand, self.arbiter.is_paused(), world));
        if wishes_changed {
            self.wishes_changed(world);
        } else {
            self.apply_changes(world);
        }
    }

    /// Has the RIB report changes to the prefixes that are steered or planned, and to no others.
    fn watch(&self, world: &mut World<'_>) {
        let planned = self.egress.iter().flat_map(|egress| egress.controller.watched());
        world.rib.watch(self.arbiter.entries().map(|(steering, _)| steering.prefix).chain(planned));
    }

    fn wishes_changed(&mut self, world: &mut World<'_>) {
        let wishes = self.egress.iter().flat_map(|egress| egress.controller.steering());
        self.arbiter.replace(&te::egress::Controller::MODULES, wishes, world.live());
        self.watch(world);
        self.apply_changes(world);
        self.save();
    }

    fn save(&self) {
        if let Some(file) = &self.state {
            let egress = self.egress.as_ref().map(|egress| egress.controller.export());
            file.save(Saved {
                paused: self.arbiter.is_paused(),
                egress: egress.or_else(|| self.dormant.egress.clone()),
                peerings: self.dormant.peerings.clone(),
            });
        }
    }

    fn apply_changes(&mut self, world: &mut World<'_>) {
        for change in self.arbiter.take_changes() {
            match change {
                Change::Steer(Steering { prefix, shares, module, reason, .. }) => {
                    events::report(What::Steered { prefix, shares, module, reason: reason.to_string() });
                    self.apply(prefix, world);
                }
                Change::Release(prefix) => {
                    events::report(What::Released { prefix });
                    self.apply(prefix, world);
                }
            }
        }
    }

    /// Makes the auxiliary FIB and the RIB's steering routes of a prefix what the arbiter has settled on.
    fn apply(&self, prefix: IpNet, world: &mut World<'_>) {
        self.apply_deflection(prefix, world);
        let routes = self.arbiter.regular(prefix).map(|steering| routes(steering, world)).unwrap_or_default();
        world.rib.steer(self.source, prefix, routes, world.underlay);
    }

    fn operate(&mut self, action: TeAction, world: &mut World<'_>) -> Result<()> {
        ensure!(world.config.te.has_module(), "no [te.*] table is configured");
        match action {
            TeAction::Run => {
                ensure!(!self.arbiter.is_paused(), "traffic engineering is paused; `weir te resume` goes on");
                let so_far = self.demand.so_far(world.exits());
                self.egress.iter_mut().for_each(|egress| egress.decide_now(&so_far, world));
            }
            TeAction::Pause => self.arbiter.pause(),
            TeAction::Resume => self.arbiter.resume(world.live()),
            TeAction::Clear => {
                self.arbiter.clear();
                self.deflection.iter_mut().for_each(|deflection| deflection.controller.clear());
                self.egress.iter_mut().for_each(|egress| egress.controller.clear());
            }
        }
        self.wishes_changed(world);
        Ok(())
    }
}

/// Copies of the paths that a steering follows, each a step less preferred than the one before.
fn routes(steering: &Steering, world: &World<'_>) -> Vec<Steer> {
    if steering.module == Module::VirtualPeering {
        return world.ways.get(&steering.prefix).map(virtual_peering::Way::route).into_iter().collect();
    }
    let config = &world.config.te;
    let (by, first) = config.egress.as_ref().map_or((SteerBy::LocalPref, 0), |it| (it.steer_by, it.steps_down()));
    let links = steering.shares.iter().map(|share| &share.link).chain(&steering.backup);
    let exits = links.filter_map(|link| world.exits().over(steering.prefix, link));
    let copies = exits.zip(first..).filter_map(|(exit, steps_down)| {
        let mut attributes = exit.attributes.clone();
        match by {
            SteerBy::LocalPref => attributes.set_local_pref(config.local_pref - steps_down),
            SteerBy::Med => attributes.set_med(steps_down),
        }
        if !config.transit {
            attributes.add_communities(&[Community::NO_EXPORT]).ok()?;
        }
        Some(Steer { attributes, hop: exit.hop })
    });
    copies.collect()
}

impl Engine {
    pub(super) fn te_and_world(&mut self) -> (&mut Te, World<'_>) {
        let Self { te, virtual_peering, config, rib, underlay, neighbors, tunnels, forwarder, .. } = self;
        (
            te,
            World {
                ways: virtual_peering.ways(),
                config,
                rib,
                underlay,
                neighbors,
                tunnels,
                forwarder: forwarder.as_mut(),
            },
        )
    }

    pub(crate) fn operate_te(&mut self, action: TeAction) -> Result<()> {
        if let TeAction::Clear = action {
            self.hop_by_hop.clear();
        }
        let (te, mut world) = self.te_and_world();
        te.operate(action, &mut world)?;
        self.operate_virtual_peering(action);
        Ok(())
    }
}
