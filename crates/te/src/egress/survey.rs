//! Lays the expected demand on the links as they are steered now. Both strategies start from this.

use ipnet::IpNet;

use super::{
    LinkOutlook, Routes, Settings,
    billing::Ledger,
    failure::{Exits, Loads},
    forecast::{Demand, Forecast, look_up},
    moves::Moves,
};
use crate::{Bps, LinkId, Links, Paths, UnixTime};

/// What keeps a prefix from simply following BGP or being moved.
#[derive(Clone, Copy, Debug, Default)]
struct Mark {
    link: Option<LinkId>,
    backup: Option<LinkId>,
    tabu: bool,
}

impl Mark {
    /// As the arbiter settles it: a backup stands in for a primary that has no path.
    fn exits(self, paths: Paths) -> Exits {
        let mut live = [self.link, self.backup].into_iter().flatten().filter(|&link| paths.eligible.contains(link));
        match (live.next(), live.next()) {
            (Some(primary), Some(backup)) => Exits { primary, backup: Some(backup) },
            (primary, _) => Exits::steered(primary.unwrap_or(paths.best), paths),
        }
    }
}

/// Where each prefix is, in a form that is quick to ask 100,000 times.
pub(super) struct Placement(foldhash::HashMap<IpNet, Mark>);

impl Placement {
    pub(super) fn new(links: &Links, settings: &Settings, moves: &Moves) -> Self {
        let mut marks = foldhash::HashMap::<IpNet, Mark>::default();
        let moved = moves.held.iter().map(|(prefix, held)| (prefix, &held.link, held.backup.as_ref()));
        for (&prefix, link, backup) in moved.chain(settings.pinned.iter().map(|(prefix, link)| (prefix, link, None))) {
            let backup = backup.and_then(|backup| links.find(backup.as_str()));
            marks.insert(prefix, Mark { link: links.find(link.as_str()), backup, tabu: false });
        }
        moves.tabu().for_each(|(prefix, _)| marks.entry(prefix).or_default().tabu = true);
        Self(marks)
    }

    fn mark(&self, prefix: IpNet) -> Mark {
        self.0.get(&prefix).copied().unwrap_or_default()
    }

    pub(super) fn exits(&self, prefix: IpNet, paths: Paths) -> Exits {
        self.mark(prefix).exits(paths)
    }
}

/// A prefix that may be moved.
#[derive(Clone, Copy, Debug)]
pub(super) struct Candidate {
    pub prefix: IpNet,
    /// Its rate.
    pub size: f64,
    /// The gain that a move of it must exceed, in the unit of `size`.
    pub toll: f64,
    pub exits: Exits,
    pub steered: bool,
    pub paths: Paths,
}

pub(super) struct Survey {
    pub loads: Loads,
    pub bgp: Vec<Bps>,
    /// The load that no move could ever take off each link.
    pub fixed: Vec<Bps>,
    /// Above zero.
    pub total: Bps,
    pub candidates: Vec<Candidate>,
}

/// A move must gain this part of its prefix's mean error of prediction, so steady prefixes are moved first.
const RISK: f64 = 0.1;

/// All that a decision looks at.
#[derive(Clone, Copy)]
pub(super) struct Situation<'a> {
    pub now: UnixTime,
    pub links: &'a Links,
    pub settings: &'a Settings,
    pub moves: &'a Moves,
    pub forecast: &'a Forecast,
    pub ledger: &'a Ledger,
}

impl Situation<'_> {
    pub(super) fn survey(
        &self,
        demand: impl Iterator<Item = Demand>,
        background: Vec<Bps>,
        routes: &impl Routes,
    ) -> Survey {
        let placement = Placement::new(self.links, self.settings, self.moves);
        let (mut loads, mut bgp, mut fixed) = (Loads::new(background.clone()), background.clone(), background);
        let mut candidates = Vec::with_capacity(demand.size_hint().0);
        let demand = demand.filter(|demand| demand.rate > 0.0);
        for (Demand { prefix, rate, error }, paths) in look_up(demand, |demand| routes(demand.prefix)) {
            let Some(paths) = paths else { continue };
            let mark = placement.mark(prefix);
            let exits = mark.exits(paths);
            loads.add(exits, rate);
            bgp[paths.best.index()].0 += rate;
            if !paths.has_alternative() || self.settings.reserves(prefix) {
                fixed[exits.primary.index()].0 += rate;
            } else if !mark.tabu {
                let (toll, steered) = (RISK * error.min(rate), mark.link.is_some());
                candidates.push(Candidate { prefix, size: rate, toll, exits, steered, paths });
            }
        }
        let total = Bps(loads.normal.iter().map(|load| load.0).sum::<f64>().max(1e-9));
        Survey { loads, bgp, fixed, total, candidates }
    }

    /// How many more prefixes may be steered.
    pub(super) fn room(&self) -> usize {
        self.settings.max_steered.saturating_sub(self.moves.held.len())
    }

    /// The steered prefixes that have had no traffic for a while and are free to move.
    pub(super) fn idle(&self) -> impl Iterator<Item = IpNet> {
        let held = self.moves.held.keys().copied().filter(|_| self.forecast.is_settled());
        held.filter(|&prefix| !self.forecast.knows(prefix) && !self.moves.is_tabu(prefix))
    }

    /// What to expect of each link if the decision leads to `after`.
    pub(super) fn outlook(&self, survey: &Survey, after: &Loads) -> Vec<LinkOutlook> {
        let Self { now, links, settings, forecast, ledger, .. } = *self;
        let outlook = |id: LinkId| LinkOutlook {
            link: links[id].name.clone(),
            predicted_bps: Bps(after.normal[id.index()].0.max(0.0)),
            bgp_bps: survey.bgp[id.index()],
            noise_bps: Bps(forecast.links[id.index()].noise),
            percentile_bps: ledger.percentile(&links[id].name, now, settings.billing_day),
            level_bps: None,
            bursting: false,
            failure: after.outlook(links, id),
        };
        links.ids().map(outlook).collect()
    }
}
