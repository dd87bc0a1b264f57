//! The one place where wishes become steering.
//!
//! Modules say what they would like; none of them touches a route. For each prefix the arbiter takes the wish of the
//! highest module that is allowed to act and whose links still have a path to the prefix. It is asked again whenever
//! that prefix's paths change, so a steering never outlives its path, whatever its module believes, and even while the
//! operator has paused everything else.
//!
//! A deflection is a passing matter of one router, and lies in a table of its own. So the steering that it outranks is
//! kept [beneath](Arbiter::regular) it: withdrawing that would tell the whole AS to move the prefix, and to move it back.
//!
//! The result is drained as [`Change`]s, which coalesce: a prefix that is steered and released between two drains
//! yields nothing.

use std::collections::{BTreeMap, BTreeSet};

use ipnet::IpNet;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{LinkName, Module, Reason, Share, Steering};

/// Whether a module's wishes are acted on.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub enum Mode {
    /// They are only reported.
    #[default]
    Advise,
    Apply,
}

/// What became of a wish.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Status {
    Applied,
    /// Its module only advises.
    Advised,
    /// None of its links has a path to the prefix.
    NoPath,
    /// A higher module steers the prefix.
    Outranked,
    /// It waits for the operator to resume.
    Paused,
}

/// What the routes must now do for one prefix.
#[derive(Clone, Debug, PartialEq)]
pub enum Change {
    /// Start this steering, in place of any other. It names only links that have a path; a backup that is all that
    /// is left has become its one share.
    Steer(Steering),
    /// Return the prefix to plain BGP.
    Release(IpNet),
}

/// What a steering does to the routes: its shares and its backup.
type Effect = (Vec<Share>, Option<LinkName>);

fn effect(steering: &Steering) -> Effect {
    (steering.shares.clone(), steering.backup.clone())
}

#[derive(Debug, Default)]
struct Contest {
    /// At most one for each module, the highest first.
    wishes: Vec<(Steering, Status)>,
    in_force: Option<Steering>,
    /// What would be in force but for a deflection.
    beneath: Option<Steering>,
}

/// Orders the modules' wishes, checks them and yields the changes to apply.
///
/// Methods that can alter the outcome take `live`, which tells whether a prefix has a usable path over a link.
#[derive(Debug, Default)]
pub struct Arbiter {
    contests: BTreeMap<IpNet, Contest>,
    applying: BTreeSet<Module>,
    paused: bool,
    /// For each prefix touched since the last drain, what the caller last heard of.
    reported: BTreeMap<IpNet, Vec<Effect>>,
}

impl Arbiter {
    /// Every module advises until it is told otherwise. Going back to advice ends its steering, even during a pause.
    pub fn set_mode(&mut self, module: Module, mode: Mode, live: impl Fn(IpNet, &LinkName) -> bool) {
        match mode {
            Mode::Apply => self.applying.insert(module),
            Mode::Advise => self.applying.remove(&module),
        };
        self.recheck(live);
    }

    /// Replaces all wishes of `modules` with `wishes`.
    pub fn replace(
        &mut self,
        modules: &[Module],
        wishes: impl IntoIterator<Item = Steering>,
        live: impl Fn(IpNet, &LinkName) -> bool,
    ) {
        for contest in self.contests.values_mut() {
            contest.wishes.retain(|(wish, _)| !modules.contains(&wish.module));
        }
        for wish in wishes {
            let wishes = &mut self.contests.entry(wish.prefix).or_default().wishes;
            match wishes.binary_search_by_key(&wish.module, |(other, _)| other.module) {
                Ok(place) => wishes[place].0 = wish,
                Err(place) => wishes.insert(place, (wish, Status::NoPath)),
            }
        }
        self.recheck(live);
    }

    /// Settles one prefix again. Costs one look-up when nothing is wished for it.
    pub fn paths_changed(&mut self, prefix: IpNet, live: impl Fn(IpNet, &LinkName) -> bool) {
        let Some(contest) = self.contests.get_mut(&prefix) else { return };
        let usable = |wish: &Steering| {
            let shares = wish.shares.iter().filter(|share| share.weight > 0 && live(prefix, &share.link));
            let shares: Vec<Share> = shares.cloned().collect();
            let backup = wish.backup.clone().filter(|link| live(prefix, link));
            if shares.is_empty() {
                let reason = Reason::FellBack { from: wish.shares.first()?.link.clone() };
                return Some(Steering::whole(prefix, backup?, wish.module, reason));
            }
            Some(Steering { shares, backup, ..wish.clone() })
        };
        let frozen = contest.held().filter(|held| self.paused && self.applying.contains(&held.module));
        let mut frozen = frozen.filter_map(usable).collect::<Vec<_>>().into_iter();
        let (mut winner, mut beneath) = (frozen.next(), frozen.next());
        for (wish, status) in &mut contest.wishes {
            *status = match usable(wish) {
                None => Status::NoPath,
                Some(_) if !self.applying.contains(&wish.module) => Status::Advised,
                Some(wish) if self.paused => match &winner {
                    Some(held) if held.module == wish.module && effect(held) == effect(&wish) => Status::Applied,
                    _ => Status::Paused,
                },
                Some(wish) if winner.is_some() => {
                    if winner.as_ref().is_some_and(|winner| winner.module == Module::Deflection) {
                        beneath.get_or_insert(wish);
                    }
                    Status::Outranked
                }
                wish => {
                    winner = wish;
                    Status::Applied
                }
            };
        }
        let before = contest.effects();
        (contest.in_force, contest.beneath) = (winner, beneath);
        if before != contest.effects() {
            self.reported.entry(prefix).or_insert(before);
        }
        if contest.wishes.is_empty() && contest.in_force.is_none() {
            self.contests.remove(&prefix);
        }
    }

    /// Settles every prefix again, as after a reload that changed the links.
    pub fn recheck(&mut self, live: impl Fn(IpNet, &LinkName) -> bool) {
        for prefix in self.contests.keys().copied().collect::<Vec<_>>() {
            self.paths_changed(prefix, &live);
        }
    }

    /// Freezes what is in force: nothing starts or changes, and a steering ends only with its path.
    pub fn pause(&mut self) {
        self.paused = true;
    }

    pub fn resume(&mut self, live: impl Fn(IpNet, &LinkName) -> bool) {
        self.paused = false;
        self.recheck(live);
    }

    /// Returns every prefix to plain BGP, forgets all wishes and pauses.
    pub fn clear(&mut self) {
        self.paused = true;
        for (prefix, contest) in std::mem::take(&mut self.contests) {
            self.reported.entry(prefix).or_insert(contest.effects());
        }
    }

    pub fn is_paused(&self) -> bool {
        self.paused
    }

    /// What has changed since the last call, in prefix order.
    pub fn take_changes(&mut self) -> Vec<Change> {
        let reported = std::mem::take(&mut self.reported);
        let change = |(prefix, before): (IpNet, Vec<Effect>)| match self.in_force(prefix) {
            Some(steering) => (before != self.contests[&prefix].effects()).then(|| Change::Steer(steering.clone())),
            None => before.first().map(|_| Change::Release(prefix)),
        };
        reported.into_iter().filter_map(change).collect()
    }

    pub fn in_force(&self, prefix: IpNet) -> Option<&Steering> {
        self.contests.get(&prefix)?.in_force.as_ref()
    }

    /// The steering that belongs in the regular routes: the one in force, or the one beneath a deflection.
    pub fn regular(&self, prefix: IpNet) -> Option<&Steering> {
        self.contests.get(&prefix)?.held().find(|steering| steering.module != Module::Deflection)
    }

    /// Every wish for one prefix and what became of it, with any steering that only a pause keeps in force.
    pub fn explain(&self, prefix: IpNet) -> impl Iterator<Item = (&Steering, Status)> {
        self.contests.get(&prefix).into_iter().flat_map(Contest::entries)
    }

    /// As [`Self::explain`], for all prefixes in order.
    pub fn entries(&self) -> impl Iterator<Item = (&Steering, Status)> {
        self.contests.values().flat_map(Contest::entries)
    }
}

impl Contest {
    fn held(&self) -> impl Iterator<Item = &Steering> {
        self.in_force.iter().chain(&self.beneath)
    }

    fn effects(&self) -> Vec<Effect> {
        self.held().map(effect).collect()
    }

    fn entries(&self) -> impl Iterator<Item = (&Steering, Status)> {
        let others = self.wishes.iter().filter(|(_, status)| *status != Status::Applied);
        let applied = self.in_force.iter().map(|steering| (steering, Status::Applied));
        applied.chain(others.map(|(wish, status)| (wish, *status)))
    }
}
