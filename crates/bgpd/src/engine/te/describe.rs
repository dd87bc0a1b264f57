//! Links, traffic and steering as the API shows them, and the demand that is posted to it.

use std::collections::BTreeMap;
use std::hash::Hash;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use bgp_wire::Asn;
use flow::HeavyHitters;
use ipnet::IpNet;
use te::{Bps, Status, Steering, UnixTime};

use super::demand::{PastInterval, Period};
use super::unix_now;
use crate::api::te as model;
use crate::engine::Engine;
use crate::exits::Exits;

impl Engine {
    pub(super) fn exits(&self) -> Exits<'_> {
        Exits { rib: &self.rib, config: &self.config.te }
    }

    pub(crate) fn links(&self) -> Vec<model::Link> {
        let (table, demand) = (&self.config.te.links, &self.te.demand);
        let decision = self.te.egress.as_ref().and_then(|egress| egress.controller.last_decision());
        let described = table.model.iter().zip(&table.places).enumerate().map(|(index, (link, place))| {
            let outbound_bps = demand.rate(|period| period.links[index].outbound);
            let applied = self.te.arbiter.entries().filter(|(_, status)| *status == Status::Applied);
            model::Link {
                name: link.name.clone(),
                interface: place.interface.map(|name| name.as_str().to_owned()),
                capacity_bps: link.capacity,
                cost: link.cost,
                condition: self.te.condition(te::LinkId(index as u8)),
                outbound_bps,
                utilisation: outbound_bps.0 / link.capacity.0,
                bgp_bps: demand.rate(|period| period.links[index].under_bgp),
                inbound_bps: demand.rate(|period| period.links[index].inbound),
                steered: applied
                    .filter(|(steering, _)| steering.shares.iter().any(|share| share.link == link.name))
                    .count(),
                outlook: decision
                    .and_then(|decision| decision.links.iter().find(|outlook| outlook.link == link.name))
                    .cloned(),
            }
        });
        described.collect()
    }

    pub(crate) fn link_history(&self) -> Vec<model::LinkHistory> {
        let links = &self.config.te.links.model;
        let history =
            |id| model::LinkHistory { link: links[id].name.clone(), periods: self.te.demand.link_history(id) };
        links.ids().map(history).collect()
    }

    pub(crate) fn traffic(&self, top: usize) -> model::Traffic {
        let (demand, table) = (&self.te.demand, &self.config.te.links);
        let prefix = |(prefix, bytes)| {
            let steered = self.rib.steered_hop(prefix);
            let link = steered.map_or(self.exits().best_link(prefix), |hop| table.of_hop(&hop));
            let link = link.map(|link| table.model[link].name.clone());
            model::PrefixTraffic {
                prefix,
                bytes,
                bps: Bps::of(bytes, demand.window()),
                link,
                steered: steered.is_some(),
            }
        };
        let source = |((Asn(source), link), bytes)| {
            let link = table.model[link].name.clone();
            model::SourceTraffic { source, link, bytes, bps: Bps::of(bytes, demand.window()) }
        };
        model::Traffic {
            window_seconds: demand.window().as_secs_f64(),
            outbound_bps: demand.rate(|period| period.prefixes.total()),
            unrouted_bps: demand.rate(|period| period.unrouted),
            prefixes: self.heaviest(top, |period| &period.prefixes).into_iter().map(prefix).collect(),
            sources: self.heaviest(top, |period| &period.sources).into_iter().map(source).collect(),
        }
    }

    fn heaviest<K: Copy + Hash + Ord>(&self, top: usize, keys: impl Fn(&Period) -> &HeavyHitters<K>) -> Vec<(K, u64)> {
        let mut sums = foldhash::HashMap::<K, u64>::default();
        for (key, estimate) in self.te.demand.recent().flat_map(|period| keys(period).iter()) {
            let sum = sums.entry(key).or_default();
            *sum = sum.saturating_add(estimate.bytes);
        }
        let (mut sums, rank) = (Vec::from_iter(sums), |&(key, bytes): &(K, u64)| (std::cmp::Reverse(bytes), key));
        if top < sums.len() {
            sums.select_nth_unstable_by_key(top, rank);
            sums.truncate(top);
        }
        sums.sort_unstable_by_key(rank);
        sums
    }

    pub(crate) fn traffic_history(&self, since: UnixTime) -> Vec<PastInterval> {
        self.te.demand.history.iter().filter(|(time, _)| *time >= since).cloned().collect()
    }

    pub(crate) fn add_outbound(&mut self, rows: Vec<(IpNet, u64)>) -> Result<()> {
        ensure!(self.te.demand.deadline().is_some(), "no [[link]] is configured");
        let (te, world) = self.te_and_world();
        te.demand.add_outbound(rows.into_iter(), world.exits());
        Ok(())
    }

    pub(crate) fn add_inbound(&mut self, rows: &[model::PostedInbound]) -> Result<()> {
        let find =
            |name: &str| self.config.te.links.model.find(name).with_context(|| format!("there is no link {name:?}"));
        let links = rows.iter().map(|row| find(&row.link)).collect::<Result<Vec<_>>>()?;
        rows.iter().zip(links).for_each(|(row, link)| self.te.demand.add_inbound(Asn(row.source), link, row.bytes));
        Ok(())
    }

    pub(crate) fn exporters(&self) -> model::Exporters {
        let status = &self.te.collector.status;
        let exporter = |exporter: &flow::ExporterStatus| model::Exporter {
            address: exporter.address,
            protocol: exporter.protocol.map(|protocol| protocol.to_string()),
            datagrams: exporter.datagrams,
            records: exporter.records,
            uncounted_records: exporter.uncounted_records,
            default_rate_records: exporter.default_rate_records,
            silent_seconds: exporter.last_seen.elapsed().map_or(0, |time| time.as_secs()),
            sampling_rate: exporter.sampling_rate,
            sequence_gaps: exporter.sequence_gaps,
            longest_flow_seconds: exporter.longest_flow.as_secs(),
            held_sets: exporter.held_sets,
            problems: BTreeMap::from_iter(
                exporter.problems.iter().map(|(problem, count)| (problem.to_string(), *count)),
            ),
        };
        let sampler = |sampler: &flow::SamplerStatus| model::Sampler {
            interface: sampler.interface.as_str().to_owned(),
            state: sampler.state.to_string(),
            samples: sampler.samples,
            dropped_samples: sampler.dropped_samples,
        };
        model::Exporters {
            exporters: status.exporters.iter().map(exporter).collect(),
            samplers: status.samplers.iter().map(sampler).collect(),
            ignored_datagrams: status.ignored_datagrams,
            last_ignored: status.last_ignored,
            refused_datagrams: status.refused_datagrams,
            dropped_datagrams: status.dropped_datagrams,
        }
    }

    pub(crate) fn steering_report(&self) -> model::SteeringReport {
        let decision = |decision: &te::egress::Decision| model::Decision {
            time: decision.time,
            summary: decision.outcome.to_string(),
            outcome: decision.outcome,
            trigger: decision.trigger,
            moves: decision.moves.clone(),
            front: decision.front.clone(),
        };
        let egress =
            self.te.egress.as_ref().zip(self.config.te.egress.as_ref()).map(|(egress, config)| model::Egress {
                mode: config.mode,
                standing_by: egress.following,
                next_decision_seconds: self.te.demand.deadline().map_or(0, |at| (at - Instant::now()).as_secs()),
                decision: egress.controller.last_decision().map(decision),
            });
        model::SteeringReport {
            paused: self.te.arbiter.is_paused(),
            prefixes: self.te.arbiter.entries().map(|entry| self.steering(entry)).collect(),
            egress,
            advice: self.te.advice(&self.config, &self.rib, &self.neighbors),
        }
    }

    pub(in crate::engine) fn explain_steering(&self, prefix: IpNet) -> Vec<model::Steering> {
        self.te.arbiter.explain(prefix).map(|entry| self.steering(entry)).collect()
    }

    fn steering(&self, (steering, status): (&Steering, Status)) -> model::Steering {
        let prefix = steering.prefix;
        model::Steering {
            prefix,
            shares: steering.shares.clone(),
            backup: steering.backup.clone(),
            bgp_link: self.exits().best_link(prefix).map(|link| self.config.te.links.model[link].name.clone()),
            module: steering.module,
            status,
            reason: steering.reason.to_string(),
            cause: steering.reason.clone(),
            tabu_until: self.te.egress.as_ref().and_then(|egress| egress.controller.tabu_until(prefix, unix_now())),
        }
    }
}
