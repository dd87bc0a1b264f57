//! The optimiser's state from one interval to the next.
//!
//! At the end of each interval the caller hands over the traffic with [`Controller::observe`] and, unless the operator
//! has paused, calls [`Controller::decide`]. After any call that may have moved a prefix it passes
//! [`Controller::steering`] to the arbiter.
//!
//! Moves that the controller chooses keep to `max-updates` and the tabu. Moves that are forced on it, because a path
//! went or the configuration changed, are made at once.

use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;
use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use super::{
    Decision, Measurement, Method, Move, Outcome, Predictor, Routes, Settings, Trigger,
    billing::Ledger,
    forecast::Forecast,
    moves::{Moves, eligible},
    planner,
    primary_backup::{self, Watch},
    survey::{Placement, Situation},
};
use crate::{LinkName, Links, Module, Paths, Reason, Steering, UnixTime};

/// A partial interval shorter than this part of a whole one says less than the last whole one does.
const LEAST_PARTIAL: f64 = 0.1;

/// What should outlive a restart: the moves, the tabu list and the billing month. Links are named by name.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct SavedState {
    moves: Moves,
    billing: Ledger,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Role {
    Deciding,
    Following,
}

/// The state of the flow data.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Feed {
    Unheard,
    /// The last interval, which ended then, had traffic.
    Fresh(UnixTime),
    MissingSince(UnixTime),
}

#[derive(Debug)]
pub struct Controller {
    links: Links,
    settings: Settings,
    moves: Moves,
    /// Restored moves whose paths have not been learned again yet.
    awaited: BTreeSet<IpNet>,
    ledger: Ledger,
    forecast: Forecast,
    feed: Feed,
    /// Whether a link was over its limit in the last interval.
    overloaded: bool,
    role: Role,
    watch: Watch,
    rng: Rng,
    last: Option<Decision>,
}

impl Controller {
    /// The modules in whose name [`Self::steering`] speaks.
    pub const MODULES: [Module; 2] = [Module::Operator, Module::Egress];

    /// `settings` should have passed [`Settings::check`].
    pub fn new(links: Links, settings: Settings) -> Self {
        Self {
            rng: Rng::with_seed(settings.seed),
            forecast: Forecast::new(links.len()),
            links,
            settings,
            moves: Moves::default(),
            awaited: BTreeSet::new(),
            ledger: Ledger::default(),
            feed: Feed::Unheard,
            overloaded: false,
            role: Role::Deciding,
            watch: Watch::default(),
            last: None,
        }
    }

    pub fn links(&self) -> &Links {
        &self.links
    }

    /// Takes in the interval that ended at `now`. `None`, or an interval without a byte, means missing flow data.
    pub fn observe(&mut self, now: UnixTime, measurement: Option<Measurement>, routes: impl Routes) {
        let Some(measurement) = measurement.filter(|measurement| !measurement.is_empty()) else {
            self.feed = Feed::MissingSince(self.last_heard(now));
            return;
        };
        let placement = self.placement();
        let link_of = |prefix, paths| placement.exits(prefix, paths).primary;
        let loads = self.forecast.observe(measurement, self.settings.predictor, &routes, link_of);
        self.ledger.record(now, measurement.duration, &self.links, &loads);
        let limit = self.settings.max_utilisation;
        self.overloaded = self.links.iter().zip(&loads).any(|(link, load)| load.0 > link.capacity.0 * limit);
        self.feed = Feed::Fresh(now);
    }

    pub(super) fn placement(&self) -> Placement {
        Placement::new(&self.links, &self.settings, &self.moves)
    }

    /// How many prefixes the optimiser steers.
    pub(super) fn moved(&self) -> usize {
        self.moves.held.len()
    }

    fn last_heard(&self, now: UnixTime) -> UnixTime {
        match self.feed {
            Feed::Unheard => now,
            Feed::Fresh(time) | Feed::MissingSince(time) => time.min(now),
        }
    }

    /// Decides the steering for the interval that starts at `now`.
    pub fn decide(&mut self, now: UnixTime, routes: impl Routes) -> &Decision {
        self.decide_from(now, None, None, routes)
    }

    /// Decides on demand, from the traffic of the interval so far, with a budget of its own. The partial interval is
    /// not remembered: the next [`Self::observe`] should include it.
    pub fn decide_now(&mut self, now: UnixTime, partial: Measurement, routes: impl Routes) -> &Decision {
        self.decide_from(now, self.telling(now, partial), Some(Trigger::Operator), routes)
    }

    /// Answers [`Self::is_rerouted`] before the interval ends, from the same traffic as [`Self::decide_now`].
    pub fn replan(&mut self, now: UnixTime, partial: Measurement, routes: impl Routes) -> &Decision {
        self.decide_from(now, self.telling(now, partial), None, routes)
    }

    /// The partial interval, if it says more than what is known already.
    fn telling<'a>(&self, now: UnixTime, partial: Measurement<'a>) -> Option<Measurement<'a>> {
        let telling = partial.duration >= self.settings.interval.mul_f64(LEAST_PARTIAL) || !self.is_fresh(now);
        Some(partial).filter(|partial| telling && !partial.is_empty())
    }

    fn is_fresh(&self, now: UnixTime) -> bool {
        matches!(self.feed, Feed::Fresh(time) if now.since(time) <= self.settings.interval.saturating_mul(2))
    }

    fn decide_from(
        &mut self,
        now: UnixTime,
        partial: Option<Measurement>,
        asked: Option<Trigger>,
        routes: impl Routes,
    ) -> &Decision {
        self.moves.expire(now, self.settings.rest());
        self.awaited.clear();
        let held: Vec<IpNet> = self.moves.held.keys().copied().collect();
        let mut forced: Vec<Move> = held.iter().filter_map(|&p| self.paths_changed(p, routes(p))).collect();
        let mut budget = self.settings.releases().saturating_sub(forced.len());
        let before = (self.settings.method == Method::Paper).then(|| self.moves.held.clone());
        if before.is_some() {
            // The paper spends half of its updates on undoing the moves whose tabu has ended.
            let expired: Vec<IpNet> = held.into_iter().filter(|&prefix| !self.moves.is_tabu(prefix)).collect();
            forced.extend(expired.into_iter().map(|prefix| self.moves.end(prefix, Reason::NotNeeded)));
            budget = self.settings.max_updates / 2;
        }
        if self.role == Role::Following {
            budget = 0;
        }
        let mut decision = if partial.is_some() || self.is_fresh(now) {
            self.plan(now, partial, asked, &routes, budget)
        } else {
            self.hold(now, budget)
        };
        if self.role == Role::Following {
            decision.outcome = Outcome::Standby;
        }
        decision.moves.iter().for_each(|change| self.moves.make(now, change));
        forced.retain(|ended| !self.moves.held.contains_key(&ended.prefix));
        if let Some(before) = before {
            decision.moves.retain(|change| before.get(&change.prefix).map(|held| &held.link) != change.to.as_ref());
        }
        decision.moves.extend(forced);
        self.last.insert(decision)
    }

    fn plan(
        &mut self,
        now: UnixTime,
        partial: Option<Measurement>,
        asked: Option<Trigger>,
        routes: &impl Routes,
        budget: usize,
    ) -> Decision {
        let Self { links, settings, moves, ledger, forecast, rng, .. } = self;
        let situation = Situation { now, links, settings, moves, forecast, ledger };
        let mut survey = if let Some(partial) = partial {
            let mut scratch = Forecast::new(links.len());
            scratch.observe(partial, Predictor::LastValue, routes, |_, paths| paths.best);
            situation.survey(scratch.latest(), scratch.background(), routes)
        } else if self.overloaded && settings.predictor == Predictor::Adaptive {
            // An overload that has been measured is not averaged away.
            situation.survey(forecast.latest(), forecast.background(), routes)
        } else {
            situation.survey(forecast.predicted(), forecast.background(), routes)
        };
        if settings.plans_backups() {
            primary_backup::shortlist(&mut survey, settings.primary_backup.max_changes);
            let trigger = self.watch.trigger(situation, &survey, routes, asked);
            return primary_backup::plan(situation, &survey, trigger.filter(|_| self.role == Role::Deciding), rng);
        }
        let (decision, bursting) = planner::plan(situation, survey, budget, rng);
        ledger.set_bursting(links, bursting);
        decision
    }

    /// Without flow data: keeps the moves for `stale-hold`, then returns `budget` of them to BGP at a time.
    fn hold(&mut self, now: UnixTime, budget: usize) -> Decision {
        let since = self.last_heard(now);
        self.feed = Feed::MissingSince(since);
        self.watch = Watch::default();
        let seconds = now.since(since).as_secs();
        let letting_go = now.since(since) >= self.settings.stale_hold && !self.moves.held.is_empty();
        let released = self.moves.held.keys().take(if letting_go { budget } else { 0 });
        Decision {
            time: now,
            outcome: if letting_go { Outcome::LettingGo { seconds } } else { Outcome::NoFlowData { seconds } },
            trigger: None,
            moves: released.map(|&prefix| Move::release(prefix, Reason::NoFlowData)).collect(),
            front: Vec::new(),
            links: Vec::new(),
        }
    }

    /// Ends the move of `prefix` if its link is no longer eligible, so that a path that flaps does not bring it back.
    /// A plan stays while either of its two links is eligible.
    pub fn paths_changed(&mut self, prefix: IpNet, paths: Option<Paths>) -> Option<Move> {
        self.watch.paths_changed(prefix, paths);
        if self.moves.held.get(&prefix)?.links().any(|link| eligible(&self.links, link, paths).is_some()) {
            self.awaited.remove(&prefix);
            return None;
        }
        (!self.awaited.contains(&prefix)).then(|| self.moves.end(prefix, Reason::PathLost))
    }

    /// Whether the routes have changed so much that the plan should be looked at before the interval ends.
    pub fn is_rerouted(&self) -> bool {
        self.settings.plans_backups() && self.watch.is_rerouted(&self.settings.primary_backup)
    }

    /// The prefixes, steered or not, whose changes of path bear on [`Self::is_rerouted`].
    pub fn watched(&self) -> impl Iterator<Item = IpNet> {
        self.watch.prefixes()
    }

    /// All that the controller wishes: its moves, and the pinned prefixes whether or not their links have a path.
    pub fn steering(&self) -> impl Iterator<Item = Steering> {
        let pin =
            |(&prefix, link): (_, &LinkName)| Steering::whole(prefix, link.clone(), Module::Operator, Reason::Pinned);
        let moved = self.moves.held.iter().map(|(&prefix, held)| Steering {
            backup: held.backup.clone(),
            ..Steering::whole(prefix, held.link.clone(), Module::Egress, held.reason.clone())
        });
        self.settings.pinned.iter().map(pin).chain(moved)
    }

    pub fn last_decision(&self) -> Option<&Decision> {
        self.last.as_ref()
    }

    /// When `prefix` may move again, if it is tabu at `now`.
    pub fn tabu_until(&self, prefix: IpNet, now: UnixTime) -> Option<UnixTime> {
        self.moves.moved_at(prefix).map(|moved| moved + self.settings.rest()).filter(|&until| until > now)
    }

    /// Forgets every move and the tabu list. Pins, predictions and the billing month stay.
    pub fn clear(&mut self) {
        self.moves = Moves::default();
    }

    /// Stands by: mirrors `first`, all that the first controller steers, as each prefix's link and backup. Adds nothing
    /// until [`Self::take_over`].
    pub fn follow(&mut self, now: UnixTime, first: &BTreeMap<IpNet, (LinkName, Option<LinkName>)>) {
        self.role = Role::Following;
        self.moves.expire(now, self.settings.rest());
        let held = &self.moves.held;
        let ended = held.keys().filter(|prefix| !first.contains_key(prefix));
        let mut changes: Vec<Move> = ended.map(|&prefix| Move::release(prefix, Reason::Mirrored)).collect();
        for (&prefix, (link, backup)) in first.iter().filter(|&(&prefix, _)| !self.settings.reserves(prefix)) {
            if held.get(&prefix).is_none_or(|held| (&held.link, &held.backup) != (link, backup)) {
                changes.push(Move { prefix, to: Some(link.clone()), backup: backup.clone(), reason: Reason::Mirrored });
            }
        }
        changes.iter().for_each(|change| self.moves.make(now, change));
    }

    /// The first controller is gone: keeps its moves and their tabu, and decides from here on.
    pub fn take_over(&mut self) {
        self.role = Role::Deciding;
    }

    /// Applies a reload, and returns the moves that it ends: those onto a removed link and those now excluded.
    pub fn reconfigure(&mut self, links: Links, settings: Settings) -> Vec<Move> {
        let track = |name: &LinkName| self.links.find(name.as_str()).map(|id| self.forecast.links[id.index()]);
        self.forecast.links = links.iter().map(|link| track(&link.name).unwrap_or_default()).collect();
        if links != self.links || !settings.plans_backups() {
            self.watch = Watch::default();
        }
        (self.links, self.settings) = (links, settings);
        self.end_forbidden()
    }

    fn end_forbidden(&mut self) -> Vec<Move> {
        for held in self.moves.held.values_mut() {
            held.backup.take_if(|link| !self.settings.plans_backups() || self.links.find(link.as_str()).is_none());
        }
        let forbidden = self.moves.held.iter().filter_map(|(&prefix, held)| {
            let removed = self.links.find(held.link.as_str()).is_none().then_some(Reason::PathLost);
            Some((prefix, removed.or(self.settings.reserves(prefix).then_some(Reason::Excluded))?))
        });
        forbidden.collect::<Vec<_>>().into_iter().map(|(prefix, reason)| self.moves.end(prefix, reason)).collect()
    }

    pub fn export(&self) -> SavedState {
        SavedState { moves: self.moves.clone(), billing: self.ledger.clone() }
    }

    /// Carries on from an earlier run, less the moves that the present configuration forbids. The others wait for
    /// their paths until the first decision.
    pub fn restore(&mut self, state: SavedState) {
        (self.moves, self.ledger) = (state.moves, state.billing);
        self.end_forbidden();
        self.awaited = self.moves.held.keys().copied().collect();
    }
}
