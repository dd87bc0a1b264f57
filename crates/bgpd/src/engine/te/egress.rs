//! Drives the egress optimiser: as the first controller, or as its standby.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use ipnet::IpNet;
use te::egress::{Controller, Decision, Outcome, SavedState};
use te::{Arbiter, Mode};
use tracing::{info, warn};

use super::demand::{Demand, Measured};
use super::{World, unix_now};
use crate::events::{self, What};

/// Routes get this long to settle before a plan is made on them, so that a brief failure causes none.
const SETTLING: Duration = Duration::from_secs(10);

pub(super) struct Egress {
    pub(super) controller: Controller,
    /// This is a standby, and its session with the first controller is up.
    pub(super) following: bool,
    /// When to answer a change of routes, if the interval does not end first.
    pub(super) replan_at: Option<Instant>,
}

impl Egress {
    /// Starts, changes or ends the module. While it is off, its state rests in `dormant`.
    pub(super) fn configure(
        running: &mut Option<Self>,
        dormant: &mut Option<SavedState>,
        arbiter: &mut Arbiter,
        world: &World<'_>,
    ) {
        let (config, links) = (world.config.te.egress.as_ref(), world.config.te.links.model.clone());
        match (running.as_mut(), config) {
            (Some(egress), Some(config)) => drop(egress.controller.reconfigure(links, config.settings.clone())),
            (None, Some(config)) => {
                let mut controller = Controller::new(links, config.settings.clone());
                dormant.take().into_iter().for_each(|saved| controller.restore(saved));
                *running = Some(Self { controller, following: false, replan_at: None });
            }
            (Some(egress), None) => {
                egress.controller.clear();
                (*dormant, *running) = (Some(egress.controller.export()), None);
            }
            (None, None) => {}
        }
        for module in Controller::MODULES {
            arbiter.set_mode(module, config.map_or(Mode::Advise, |config| config.mode), world.live());
        }
    }

    /// Takes in changed paths and the first controller's news. True if its wishes may have changed.
    pub(super) fn follow(&mut self, touched: &[IpNet], world: &World<'_>) -> bool {
        let first = world.config.te.egress.as_ref().and_then(|config| config.standby_for.as_ref());
        let alive = first.and_then(|key| world.neighbors.all.get(key)?.up.as_ref()).map(|up| up.source);
        let was_following = std::mem::replace(&mut self.following, alive.is_some());
        match alive {
            Some(first) if !was_following || !touched.is_empty() => {
                let links = &world.config.te.links;
                let named = |(prefix, hop)| Some((prefix, links.model[links.of_hop(&hop)?].name.clone()));
                let mut steered = BTreeMap::new();
                for (prefix, link) in world.rib.steered_by(first).filter_map(named) {
                    let (primary, backup) = steered.entry(prefix).or_insert((link.clone(), None));
                    if backup.is_none() && link != *primary {
                        *backup = Some(link);
                    }
                }
                self.controller.follow(unix_now(), &steered);
                return true;
            }
            None if was_following => {
                warn!("the first controller is gone, and this one takes over its steering");
                self.controller.take_over();
            }
            _ => {}
        }
        let ended =
            touched.iter().filter_map(|&prefix| self.controller.paths_changed(prefix, world.exits().paths(prefix)));
        ended.count() > 0
    }

    pub(super) fn interval_ended(&mut self, measured: &Measured, paused: bool, world: &World<'_>) {
        let routes = |prefix| world.exits().paths(prefix);
        self.controller.observe(measured.end, Some(measured.as_measurement()), routes);
        if !paused {
            let before = self.controller.last_decision().map(|decision| decision.outcome);
            log(before, self.controller.decide(measured.end, routes));
        }
    }

    /// Decides between intervals once the routes have changed much and have had time to settle. True if it did.
    pub(super) fn replan(&mut self, demand: &Demand, paused: bool, world: &World<'_>) -> bool {
        let (now, wanted) = (Instant::now(), self.controller.is_rerouted() && !paused);
        self.replan_at = wanted.then(|| self.replan_at.unwrap_or(now + SETTLING));
        let due = self.replan_at.take_if(|at| *at <= now).is_some();
        if due {
            let (so_far, routes) = (demand.so_far(world.exits()), |prefix| world.exits().paths(prefix));
            log(None, self.controller.replan(unix_now(), so_far.as_measurement(), routes));
        }
        due
    }

    pub(super) fn decide_now(&mut self, so_far: &Measured, world: &World<'_>) {
        log(
            None,
            self.controller.decide_now(unix_now(), so_far.as_measurement(), |prefix| world.exits().paths(prefix)),
        );
    }
}

/// A decision is logged when it moves something, or when its outcome is of another kind than the last.
fn log(before: Option<Outcome>, decision: &Decision) {
    let news = before.as_ref().map(std::mem::discriminant) != Some(std::mem::discriminant(&decision.outcome));
    let decided = What::Decided { updates: decision.moves.len(), summary: decision.outcome.to_string() };
    match decision.outcome {
        Outcome::NoFlowData { .. } | Outcome::LettingGo { .. } if news => warn!("egress: {}", decision.outcome),
        _ if news || !decision.moves.is_empty() => info!("{decided}"),
        _ => {}
    }
    events::publish(decided);
}
