//! The source's controller: judges the requests of other ASes, passes them to the borders, and picks the head-ends.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use bgp_wire::Asn;
use ipnet::IpNet;
use te::Mode;
use te::virtual_peering::{Answer, Evidence, MAX_HEAD_ENDS, Purpose, Refusal, Report, Request, RouteKey, State};
use tracing::info;

use super::View;
use super::head_end::HeadEnd;
use super::sessions::{Outbox, Route, Sessions};
use crate::config::NeighborKey;

/// One request, and what became of it.
pub(super) struct Case {
    pub(super) requester: Asn,
    pub(super) tail_end: IpAddr,
    pub(super) purpose: Purpose,
    /// If it is admitted, it names the head-ends that are picked.
    pub(super) verdict: Result<Request, Refusal>,
    /// What the requester is told: of those head-ends, or else why there is none.
    pub(super) reports: Vec<Report>,
}

#[derive(Default)]
pub(super) struct Controller {
    pub(super) cases: BTreeMap<(NeighborKey, RouteKey), Case>,
}

/// What the requests that are admitted so far have used up.
#[derive(Default)]
struct Taken {
    tunnels: BTreeMap<Asn, usize>,
    routes: BTreeSet<RouteKey>,
    prefixes: BTreeSet<IpNet>,
    vouched: BTreeMap<IpNet, Asn>,
}

impl Controller {
    pub(super) fn admit(&mut self, sessions: &Sessions, view: &View<'_>) {
        let (mut old, mut taken, mut all) = (std::mem::take(&mut self.cases), Taken::default(), Vec::new());
        let steers = |key: &RouteKey, case: &Case| {
            let reported = case.reports.iter().any(|report| report.state >= State::Ready);
            case.verdict.is_ok() && (reported || view.rib.steered_hop(key.prefix).is_some())
        };
        let steering = old.iter().filter(|((_, key), case)| steers(key, case));
        taken.vouched = steering.map(|((_, key), case)| (key.prefix, case.requester)).collect();
        for (from, peer, requester) in sessions.peers.iter().filter_map(|(from, peer)| Some((from, peer, peer.asn?))) {
            for (&key, (tail_end, request)) in &peer.requests {
                all.push((old.remove(&(from.clone(), key)), from, key, requester, *tail_end, request));
            }
        }
        // What was admitted comes first, so that a new request cannot push it over a limit.
        all.sort_by_key(|(before, ..)| before.as_ref().is_none_or(|case| case.verdict.is_err()));
        for (before, from, key, requester, tail_end, request) in all {
            let before = before.filter(|case| case.tail_end == tail_end);
            let verdict =
                request.clone().and_then(|request| taken.judge(key, requester, request, before.as_ref(), view));
            if let Err(refusal) = verdict
                && before.as_ref().is_none_or(|case| case.verdict != Err(refusal))
            {
                info!("refused AS {requester} a virtual peering for {} to {tail_end}: {refusal}", key.prefix);
            }
            let purpose = request.as_ref().map_or(Purpose::Carry, |request| request.purpose);
            self.cases.insert((from.clone(), key), Case { requester, tail_end, purpose, verdict, reports: Vec::new() });
        }
    }

    pub(super) fn admitted(&self) -> impl Iterator<Item = (RouteKey, &Request)> {
        self.cases.iter().filter_map(|((_, key), case)| Some((*key, case.verdict.as_ref().ok()?)))
    }

    /// Whether the picks have changed, which our own head-end has yet to hear.
    pub(super) fn direct(&mut self, own: &HeadEnd, sessions: &Sessions, view: &View<'_>, outbox: &mut Outbox) -> bool {
        let mut changed = false;
        for ((from, key), case) in &mut self.cases {
            match &mut case.verdict {
                Err(refusal) => case.reports = vec![Report::refusal(view.own_name(), *refusal)],
                Ok(request) => {
                    let answers = sessions.internal().filter_map(|(_, border)| border.answer(*key, case.tail_end));
                    let mut reports: Vec<Report> = answers.flat_map(|answer| answer.reports.iter().copied()).collect();
                    reports.extend(own.jobs.get(&(None, *key)).map(|job| job.report));
                    let picked = view.settings.head_ends.pick(&reports);
                    reports.retain(|report| {
                        picked.is_empty()
                            || (picked.contains(&report.router) && !matches!(report.state, State::Refused(_)))
                    });
                    reports.truncate(MAX_HEAD_ENDS);
                    changed |= picked != request.head_ends;
                    (request.head_ends, case.reports) = (picked, reports);
                    sessions
                        .internal()
                        .for_each(|(border, _)| outbox.put(border, *key, Route::Request(request.clone())));
                }
            }
            outbox.put(from, *key, Route::Answer(Answer { tail_end: case.tail_end, reports: case.reports.clone() }));
        }
        changed
    }
}

impl Taken {
    fn judge(
        &mut self,
        key: RouteKey,
        requester: Asn,
        request: Request,
        before: Option<&Case>,
        view: &View<'_>,
    ) -> Result<Request, Refusal> {
        let (terms, held) = (
            view.settings.accept.get(&requester).ok_or(Refusal::NotListed)?,
            self.tunnels.entry(requester).or_default(),
        );
        let admitted = before.and_then(|case| case.verdict.as_ref().ok());
        // A head-end's steering route takes the place of its native one in iBGP. Every head-end checks the origin
        // among its own paths, so while there is such a route, the origin that they vouch for stands in.
        let evidence = view.evidence(requester, key.prefix, request.tail_end);
        let origin = self.vouched.get(&key.prefix).copied().or(evidence.origin);
        Evidence { origin, ..evidence }.supports(requester, key.prefix, request.tail_end)?;
        terms.allow(request.tail_end, *held)?;
        if self.routes.contains(&key) || (request.purpose == Purpose::Carry && self.prefixes.contains(&key.prefix)) {
            return Err(Refusal::Conflict);
        }
        *held += 1;
        self.routes.insert(key);
        self.prefixes.extend((request.purpose == Purpose::Carry).then_some(key.prefix));
        match admitted {
            _ if view.settings.mode == Mode::Advise => Err(Refusal::Advising),
            None if view.arbiter.is_paused() => Err(Refusal::Paused),
            None => Ok(request),
            Some(admitted) => Ok(Request { head_ends: admitted.head_ends.clone(), ..request }),
        }
    }
}
