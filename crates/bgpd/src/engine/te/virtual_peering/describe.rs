//! Virtual peerings as the API shows them.

use std::collections::BTreeMap;

use fib_sync::{TableId, Tunnel, TunnelKind};
use ipnet::IpNet;
use te::Mode;
use te::virtual_peering::{Purpose, Refusal, Report, State};

use super::requester::Asked;
use super::view::settings;
use crate::api::tunnels::{self, TunnelState};
use crate::api::virtual_peering::{HeadEnd, Peering, Peerings, Role, Status};
use crate::engine::Engine;
use crate::engine::forwarding::Owner;
use crate::engine::tunnels::tunnel_type;

fn status(state: State) -> Status {
    match state {
        State::Refused(_) => Status::Refused,
        State::Silent => Status::Silent,
        State::Able => Status::Able,
        State::Probing => Status::Probing,
        State::Ready => Status::Ready,
        State::Carrying => Status::Carrying,
    }
}

fn refused(refusal: Refusal, row: Peering) -> Peering {
    Peering { state: Status::Refused, cause: Some(refusal.name().into()), reason: Some(refusal.to_string()), ..row }
}

/// A row in the best state that any head-end is in.
fn reported(reports: &[Report], purpose: Purpose, row: Peering) -> Peering {
    let head_end = |report: &Report| HeadEnd {
        address: report.router,
        kind: TunnelKind::ALL.into_iter().find(|&kind| tunnel_type(kind) == report.kind).map(|kind| kind.to_string()),
        state: status(report.state),
        round_trip_seconds: report.round_trip.map(|time| time.as_secs_f64()),
    };
    let head_ends = reports.iter().filter(|report| report.is_head_end()).map(head_end).collect();
    let row = Peering { head_ends, measuring: purpose == Purpose::Measure, ..row };
    // A router that is no border at all has the least to say.
    let telling = |state: &State| (*state != State::Refused(Refusal::NoHeadEnd), *state);
    match reports.iter().map(|report| report.state).max_by_key(telling) {
        Some(State::Refused(refusal)) => refused(refusal, row),
        Some(state) => Peering { state: status(state), ..row },
        None => row,
    }
}

impl Engine {
    pub(crate) fn peerings(&self) -> Peerings {
        let (this, mut rows) = (&self.virtual_peering, Vec::new());
        rows.extend(this.requester.asked.iter().map(|asked| self.asked(asked)));
        for (inflow, ended) in &this.tail_end.inflows {
            let state = if ended.is_some() { Status::Ended } else { Status::Admitted };
            let head_ends = vec![HeadEnd { address: inflow.head_end, kind: None, state, round_trip_seconds: None }];
            rows.push(Peering { state, head_ends, ..Peering::new(Role::TailEnd, inflow.prefix, inflow.tail_end) });
        }
        for ((from, key), case) in &this.controller.cases {
            let (asn, peer) = (Some(case.requester.0), Some(from.address));
            let row = Peering { asn, peer, ..Peering::new(Role::Controller, key.prefix, case.tail_end) };
            rows.push(reported(&case.reports, case.purpose, row));
        }
        for ((from, key), job) in &this.head_end.jobs {
            let (asn, peer) = (Some(job.requester.0), from.as_ref().map(|from| from.address));
            let row = Peering { asn, peer, ..Peering::new(Role::HeadEnd, key.prefix, job.request.tail_end) };
            // Our own controller's row says it already.
            rows.extend(from.as_ref().map(|_| reported(&[job.report], job.request.purpose, row)));
        }
        rows.extend(this.ordinary.routes.keys().filter_map(|&prefix| self.ordinary(prefix)));
        for session in &this.sessions.refused {
            let (asn, peer) = (session.asn.map(|asn| asn.0), Some(session.address));
            rows.push(refused(session.refusal, Peering { asn, peer, ..Peering::blank(Role::Session) }));
        }
        Peerings {
            mode: settings(&self.config).mode,
            paused: self.te.arbiter.is_paused(),
            native_imbalance: this.plan.outlook.map(|outlook| outlook.native),
            planned_imbalance: this.plan.outlook.map(|outlook| outlook.planned),
            peerings: rows,
        }
    }

    pub(in crate::engine) fn explain_peerings(&self, prefix: IpNet) -> Vec<Peering> {
        self.peerings().peerings.into_iter().filter(|row| row.prefix == Some(prefix)).collect()
    }

    /// The kernel table that sends a prefix into one of our tunnels, if one does.
    pub(in crate::engine) fn peering_table(&self, prefix: IpNet) -> Option<TableId> {
        self.virtual_peering.installed.routes.get(&prefix)?;
        Some(self.forwarder.as_ref()?.table(Owner::VirtualPeering, 0))
    }

    fn asked(&self, asked: &Asked) -> Peering {
        let row = Peering {
            asn: Some(asked.source.0),
            peer: asked.controller.as_ref().ok().map(|key| key.address),
            link: Some(asked.link.clone()),
            manual: asked.manual,
            ..Peering::new(Role::Requester, asked.prefix, asked.request.tail_end)
        };
        let row = reported(&asked.reports, asked.request.purpose, row);
        match &asked.controller {
            Err(obstacle) => Peering {
                state: Status::Blocked,
                cause: Some(obstacle.name().into()),
                reason: Some(obstacle.to_string()),
                ..row
            },
            Ok(_) if settings(&self.config).mode == Mode::Advise => Peering { state: Status::Advised, ..row },
            Ok(key) if self.neighbors.up(key).is_none() => {
                let reason = self.neighbors.all.get(key).and_then(|neighbor| neighbor.task.status().last_error);
                Peering { state: Status::Connecting, reason, ..row }
            }
            Ok(_) => row,
        }
    }

    fn ordinary(&self, prefix: IpNet) -> Option<Peering> {
        let row = Peering { prefix: Some(prefix), ..Peering::blank(Role::Route) };
        Some(match (*self.virtual_peering.ordinary.routes.get(&prefix)?)? {
            Err(reason) => {
                Peering { state: Status::Refused, cause: Some("infeasible".into()), reason: Some(reason.into()), ..row }
            }
            Ok(tunnel @ Tunnel { kind, source: address, tail_end, .. }) => {
                let in_use = self.virtual_peering.installed.routes.get(&prefix) == Some(&tunnel);
                let state = if in_use { Status::Carrying } else { Status::Able };
                let head_ends =
                    vec![HeadEnd { address, kind: Some(kind.to_string()), state, round_trip_seconds: None }];
                Peering { state, tail_end: Some(tail_end), head_ends, ..row }
            }
        })
    }

    /// One for each pair of ends that this router is one of.
    pub(in crate::engine) fn describe_peering_tunnels(&self) -> impl Iterator<Item = tunnels::Tunnel> {
        let (this, mut rows) = (&self.virtual_peering, BTreeMap::new());
        let row = |purpose, kind: Option<TunnelKind>, local, remote, state| tunnels::Tunnel {
            purpose,
            kind: kind.map(|kind| kind.to_string()),
            local: Some(local),
            remote,
            state,
            offered: Vec::new(),
            admitted: kind.is_none(),
            links: Default::default(),
            prefixes: 0,
        };
        for (job, (tunnel, _)) in this.head_end.jobs.values().filter_map(|job| Some((job, job.probed.as_ref()?))) {
            let state = if job.report.state >= State::Ready { TunnelState::Up } else { TunnelState::Unanswered };
            rows.insert(
                *tunnel,
                row(tunnels::Purpose::VirtualPeering, Some(tunnel.kind), tunnel.source, tunnel.tail_end, state),
            );
        }
        for tunnel in this.installed.routes.values() {
            let plain =
                || row(tunnels::Purpose::Route, Some(tunnel.kind), tunnel.source, tunnel.tail_end, TunnelState::Up);
            rows.entry(*tunnel).or_insert_with(plain).prefixes += 1;
        }
        let mut incoming = BTreeMap::new();
        for inflow in this.tail_end.inflows.iter().filter(|(_, ended)| ended.is_none()).map(|(inflow, _)| inflow) {
            let fresh =
                || row(tunnels::Purpose::VirtualPeering, None, inflow.tail_end, inflow.head_end, TunnelState::Up);
            let entry = incoming.entry((inflow.tail_end, inflow.head_end)).or_insert_with(fresh);
            let links = settings(&self.config).tail_ends.iter().filter(|(_, address)| **address == inflow.tail_end);
            entry.links.extend(links.map(|(link, _)| link.clone()));
            entry.prefixes += 1;
        }
        rows.into_values().chain(incoming.into_values())
    }
}
