//! What the failure of any one link would do to the others.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{Bps, LinkId, LinkName, Links, Paths};

/// The link that a prefix leaves by, and the one that it lands on if that fails.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Exits {
    pub primary: LinkId,
    pub backup: Option<LinkId>,
}

impl Exits {
    pub(super) fn of_bgp(paths: Paths) -> Self {
        Self::steered(paths.best, paths)
    }

    /// With only the primary steered, so that BGP chooses the backup.
    pub(super) fn steered(primary: LinkId, paths: Paths) -> Self {
        Self { primary, backup: if primary == paths.best { paths.next } else { Some(paths.best) } }
    }
}

/// The state of the other links after one has failed.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct FailureOutlook {
    /// The highest utilisation of another link.
    pub max_utilisation: f64,
    /// The links that take over its traffic, the fullest first.
    pub takers: Vec<Taker>,
    /// Its traffic that has no path over another link, or whose destination is not known.
    pub stranded_bps: Bps,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Taker {
    pub link: LinkName,
    pub added_bps: Bps,
    pub utilisation: f64,
}

/// Each link's load, and where it would go.
#[derive(Clone, Debug)]
pub(super) struct Loads {
    pub normal: Vec<Bps>,
    /// For each link, what each other one's failure would add to it.
    added: Vec<f64>,
}

impl Loads {
    /// Starts from load that has no backup.
    pub(super) fn new(normal: Vec<Bps>) -> Self {
        Self { added: vec![0.0; normal.len() * normal.len()], normal }
    }

    /// A negative `rate` takes traffic away.
    pub(super) fn add(&mut self, exits: Exits, rate: f64) {
        self.normal[exits.primary.index()].0 += rate;
        if let Some(backup) = exits.backup {
            self.added[backup.index() * self.normal.len() + exits.primary.index()] += rate;
        }
    }

    pub(super) fn shift(&mut self, from: Exits, to: Exits, rate: f64) {
        self.add(from, -rate);
        self.add(to, rate);
    }

    /// What the failure of `failed` would add to `link`.
    pub(super) fn added(&self, failed: LinkId, link: LinkId) -> f64 {
        self.added[link.index() * self.normal.len() + failed.index()]
    }

    /// The utilisation of `link` while `failed` is down; its normal one if they are the same.
    pub(super) fn utilisation(&self, links: &Links, failed: LinkId, link: LinkId) -> f64 {
        (self.normal[link.index()].0 + self.added(failed, link)) / links[link].capacity.0
    }

    /// The highest utilisation with all links up.
    pub(super) fn highest(&self, links: &Links) -> f64 {
        links.ids().map(|link| self.utilisation(links, link, link)).fold(0.0, f64::max)
    }

    /// The highest utilisation while `failed` is down.
    pub(super) fn highest_without(&self, links: &Links, failed: LinkId) -> f64 {
        let others = links.ids().filter(|&link| link != failed);
        others.map(|link| self.utilisation(links, failed, link)).fold(0.0, f64::max)
    }

    /// The highest utilisation with at most one link down.
    pub(super) fn worst(&self, links: &Links) -> f64 {
        links.ids().map(|failed| self.highest_without(links, failed)).fold(self.highest(links), f64::max)
    }

    pub(super) fn outlook(&self, links: &Links, failed: LinkId) -> FailureOutlook {
        let load = self.normal[failed.index()].0;
        // What is left of a sum after its parts were taken away again is not traffic.
        let real = |rate: f64| rate > load.max(1e3) * 1e-6;
        let taker = |link: LinkId| Taker {
            link: links[link].name.clone(),
            added_bps: Bps(self.added(failed, link)),
            utilisation: self.utilisation(links, failed, link),
        };
        let mut takers: Vec<Taker> = links.ids().filter(|&link| real(self.added(failed, link))).map(taker).collect();
        takers.sort_by(|a, b| b.utilisation.total_cmp(&a.utilisation));
        let stranded = load - links.ids().map(|link| self.added(failed, link)).sum::<f64>();
        FailureOutlook {
            max_utilisation: self.highest_without(links, failed),
            takers,
            stranded_bps: Bps(if real(stranded) { stranded } else { 0.0 }),
        }
    }
}
