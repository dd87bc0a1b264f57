//! A plan in the making, and what it has spent of the budgets.

use crate::{
    LinkId, Links,
    egress::{
        PrimaryBackup,
        failure::{Exits, Loads},
        survey::{Candidate, Survey},
    },
};

/// What a plan, or one prefix's part in it, takes from the budgets.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Spent {
    /// Of primaries and of backups: a prefix that changes both counts twice.
    pub changes: usize,
    pub primaries: usize,
    /// The traffic, in bit/s, whose primary changes.
    pub disturbed: f64,
    /// How many more prefixes are steered.
    growth: isize,
}

impl Spent {
    pub(super) fn on(candidate: &Candidate, exits: Exits) -> Self {
        let moved = exits.primary != candidate.exits.primary;
        let steered =
            if exits == candidate.exits { candidate.steered } else { exits != Exits::of_bgp(candidate.paths) };
        Self {
            changes: usize::from(moved) + usize::from(exits.backup != candidate.exits.backup),
            primaries: moved.into(),
            disturbed: if moved { candidate.size } else { 0.0 },
            growth: isize::from(steered) - isize::from(candidate.steered),
        }
    }

    /// With one prefix's part `old` replaced by `new`.
    fn exchange(self, old: Self, new: Self) -> Self {
        Self {
            changes: self.changes - old.changes + new.changes,
            primaries: self.primaries - old.primaries + new.primaries,
            disturbed: self.disturbed - old.disturbed + new.disturbed,
            growth: self.growth - old.growth + new.growth,
        }
    }
}

#[derive(Clone, Debug)]
pub(super) struct Draft {
    /// Of each candidate.
    pub exits: Vec<Exits>,
    pub loads: Loads,
    pub spent: Spent,
}

pub(super) struct Problem<'a> {
    pub links: &'a Links,
    pub settings: &'a PrimaryBackup,
    /// The largest first.
    pub candidates: &'a [Candidate],
    pub total: f64,
    pub limits: Spent,
    /// The plan that changes nothing.
    pub start: Draft,
}

impl<'a> Problem<'a> {
    pub(super) fn new(links: &'a Links, survey: &'a Survey, settings: &'a PrimaryBackup, room: usize) -> Self {
        let limits = Spent {
            changes: settings.max_changes,
            primaries: settings.max_primary_changes,
            disturbed: settings.max_disturbed * survey.total.0 * (1.0 + 1e-9),
            growth: room.try_into().unwrap_or(isize::MAX),
        };
        let exits = survey.candidates.iter().map(|candidate| candidate.exits).collect();
        let start = Draft { exits, loads: survey.loads.clone(), spent: Spent::default() };
        Self { links, settings, candidates: &survey.candidates, total: survey.total.0, limits, start }
    }

    /// The links that candidate `index` has a path over.
    pub(super) fn choices(&self, index: usize) -> impl Iterator<Item = LinkId> + use<> {
        let eligible = self.candidates[index].paths.eligible;
        self.links.ids().filter(move |&link| eligible.contains(link))
    }

    fn spent_with(&self, draft: &Draft, index: usize, exits: Exits) -> Spent {
        let candidate = &self.candidates[index];
        draft.spent.exchange(Spent::on(candidate, draft.exits[index]), Spent::on(candidate, exits))
    }

    /// Whether the budgets allow giving candidate `index` these exits.
    pub(super) fn allows(&self, draft: &Draft, index: usize, exits: Exits) -> bool {
        let (spent, limits) = (self.spent_with(draft, index, exits), self.limits);
        spent.changes <= limits.changes
            && spent.primaries <= limits.primaries
            && spent.disturbed <= limits.disturbed
            && spent.growth <= limits.growth
    }

    pub(super) fn assign(&self, draft: &mut Draft, index: usize, exits: Exits) {
        draft.spent = self.spent_with(draft, index, exits);
        draft.loads.shift(std::mem::replace(&mut draft.exits[index], exits), exits, self.candidates[index].size);
    }
}
