//! The closed loop: from the inbound bytes of an interval to the peerings of the next.
//!
//! A tunnel hides where its source's traffic would arrive by itself, so that is remembered from before. A peering that
//! does not come about, or stops working, is left alone for a while and the plan does without it.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use bgp_wire::Asn;
use serde::{Deserialize, Serialize};
use te::virtual_peering::{Choice, Objective, Purpose, Source, choose};
use te::{Bps, LinkId, LinkName, LinkSet, Links, Mode};
use tracing::info;

use super::View;
use super::requester::Requester;
use crate::engine::te::demand::Demand;

/// The time that a peering has to start carrying, or to recover.
const GRACE: Duration = Duration::from_secs(15);
/// One that failed is shunned for so many intervals, or for twice its grace if that is longer.
const SHUNNED_INTERVALS: u32 = 3;
/// Latency is measured for so many of the largest sources, with a tunnel to every link.
const MEASURED_SOURCES: usize = 8;

type Rates = BTreeMap<LinkName, Bps>;

#[derive(Clone, Copy)]
pub(super) struct Outlook {
    pub(super) native: f64,
    pub(super) planned: f64,
}

#[derive(Default)]
pub(super) struct Plan {
    pub(super) peerings: BTreeMap<Asn, LinkName>,
    pub(super) measured: BTreeSet<Asn>,
    /// The imbalance at the last decision.
    pub(super) outlook: Option<Outlook>,
    /// Where each source with a controller arrived when it last had no tunnel.
    native: BTreeMap<Asn, Rates>,
    last_carried: BTreeMap<Asn, Instant>,
    /// When each peering was planned or last carried traffic.
    last_sound: BTreeMap<(Asn, LinkName), Instant>,
    shunned: BTreeMap<(Asn, LinkName), Instant>,
}

/// What outlives a restart, by source AS.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub(in crate::engine::te) struct SavedPlan {
    peerings: BTreeMap<u32, LinkName>,
    native: BTreeMap<u32, Rates>,
}

impl Plan {
    pub(super) fn export(&self) -> SavedPlan {
        let native = self.native.iter().filter(|(asn, _)| self.peerings.contains_key(asn));
        SavedPlan {
            peerings: self.peerings.iter().map(|(asn, link)| (asn.0, link.clone())).collect(),
            native: native.map(|(asn, rates)| (asn.0, rates.clone())).collect(),
        }
    }

    /// The peerings are asked for as soon as their sources' controllers are known again.
    pub(super) fn restore(&mut self, saved: SavedPlan) {
        self.peerings = saved.peerings.into_iter().map(|(asn, link)| (Asn(asn), link)).collect();
        self.native = saved.native.into_iter().map(|(asn, rates)| (Asn(asn), rates)).collect();
        self.last_sound = self.peerings.clone().into_iter().map(|peering| (peering, Instant::now())).collect();
    }

    /// Notes which of its peerings carry traffic.
    pub(super) fn observe(&mut self, requester: &Requester, view: &View<'_>) {
        let now = Instant::now();
        for asked in requester.asked.iter().filter(|asked| !asked.manual && asked.request.purpose == Purpose::Carry) {
            if asked.is_carried() {
                self.last_carried.insert(asked.source, now);
            }
            if asked.is_carried() || view.settings.mode == Mode::Advise {
                self.last_sound.insert((asked.source, asked.link.clone()), now);
            }
        }
    }

    pub(super) fn decide(
        &mut self,
        demand: &Demand,
        requester: &Requester,
        has_controller: impl Fn(Asn) -> bool,
        view: &View<'_>,
    ) {
        let (settings, now, window) = (view.settings, Instant::now(), demand.window());
        let up = view.config.te.links.model.iter().filter(|link| view.is_up(&link.name));
        let (Ok(links), measured) = (Links::new(up.cloned().collect()), arrivals(demand, view)) else { return };
        if measured.is_empty() || links.is_empty() || settings.goal.objectives.is_empty() {
            return;
        }
        let failed = self.last_sound.extract_if(.., |_, sound| now - *sound > GRACE);
        self.shunned.extend(failed.map(|(peering, _)| (peering, now + (SHUNNED_INTERVALS * window).max(2 * GRACE))));
        self.shunned.retain(|_, until| *until > now);
        // Flow exports lag, so the interval after a tunnel's end still shows it.
        self.last_carried.retain(|_, carried| now - *carried < 2 * window);

        let (mut sources, mut fixed, mut native) = (Vec::new(), vec![0.0; links.len()], BTreeMap::new());
        for (asn, rates) in measured {
            if requester.manual.iter().any(|manual| manual.source == asn) || !has_controller(asn) {
                by_id(&rates, &links).for_each(|(link, rate)| fixed[link.index()] += rate.0);
                continue;
            }
            let rates = self.untunnelled(asn, rates, &links);
            sources.push(self.source(asn, &rates, &links, requester, view));
            native.insert(asn, rates);
        }
        self.native = native;
        sources.sort_by(|a, b| b.rate().0.total_cmp(&a.rate().0));
        let timed = if settings.goal.objectives.contains(&Objective::Latency) { MEASURED_SOURCES } else { 0 };
        self.measured = sources.iter().take(timed).map(|source| source.asn).collect();
        sources.extend(
            links.ids().zip(fixed).map(|(link, rate)| Source::new(Asn(0), vec![(link, Bps(rate))], LinkSet::default())),
        );

        let choice = choose(&links, &sources, &settings.goal);
        let outlook = Outlook { native: Choice::native(&links, &sources).imbalance, planned: choice.imbalance };
        let chosen = sources
            .iter()
            .zip(choice.tunnels)
            .filter_map(|(source, link)| Some((source.asn, links[link?].name.clone())));
        let peerings: BTreeMap<Asn, LinkName> = chosen.collect();
        if peerings != self.peerings {
            let (count, Outlook { native, planned }) = (peerings.len(), outlook);
            info!("planned {count} virtual peerings, for an inbound imbalance of {planned:.3} instead of {native:.3}");
        }
        let since =
            |peering| self.last_sound.get(&peering).copied().map_or((peering.clone(), now), |sound| (peering, sound));
        self.last_sound = peerings.clone().into_iter().map(since).collect();
        (self.peerings, self.outlook) = (peerings, Some(outlook));
    }

    /// A source's present volume, spread as it was without a tunnel.
    fn untunnelled(&self, asn: Asn, measured: Rates, links: &Links) -> Rates {
        let still_holds = |before: &&Rates| before.keys().all(|link| links.find(link.as_str()).is_some());
        let Some(before) = self.native.get(&asn).filter(|_| self.last_carried.contains_key(&asn)).filter(still_holds)
        else {
            return measured;
        };
        let total = |rates: &Rates| rates.values().map(|rate| rate.0).sum::<f64>();
        before.iter().map(|(link, rate)| (link.clone(), Bps(rate.0 / total(before) * total(&measured)))).collect()
    }

    fn source(&self, asn: Asn, rates: &Rates, links: &Links, requester: &Requester, view: &View<'_>) -> Source {
        let open = |name: &LinkName| {
            view.settings.tail_ends.contains_key(name) && !self.shunned.contains_key(&(asn, name.clone()))
        };
        let timed =
            requester.asked.iter().filter(|asked| asked.source == asn && asked.request.purpose == Purpose::Measure);
        let latency = timed.filter_map(|asked| {
            Some((links.find(asked.link.as_str())?, asked.reports.iter().filter_map(|report| report.round_trip).min()?))
        });
        Source {
            asn,
            native: by_id(rates, links).collect(),
            targets: links.ids().filter(|&link| open(&links[link].name)).collect(),
            tunnel: self.peerings.get(&asn).and_then(|link| links.find(link.as_str())),
            latency: latency.collect(),
        }
    }

    /// What is known of the sources outlasts this, since the traffic that was measured does too.
    pub(super) fn clear(&mut self) {
        (self.peerings, self.measured, self.last_sound, self.outlook) = Default::default();
    }
}

fn arrivals(demand: &Demand, view: &View<'_>) -> BTreeMap<Asn, Rates> {
    let (mut all, window) = (BTreeMap::<Asn, Rates>::new(), demand.window());
    for ((asn, link), estimate) in
        demand.recent().flat_map(|period| period.sources.iter()).filter(|(_, it)| it.bytes > 0)
    {
        let name = view.config.te.links.model[link].name.clone();
        all.entry(asn).or_default().entry(name).or_default().0 += Bps::of(estimate.bytes, window).0;
    }
    all
}

fn by_id(rates: &Rates, links: &Links) -> impl Iterator<Item = (LinkId, Bps)> {
    rates.iter().filter_map(|(name, rate)| Some((links.find(name.as_str())?, *rate)))
}
