//! Metrics for Prometheus, made afresh for each scrape from the same answers as the JSON.
//!
//! Dashboards and alerts depend on the names and labels: one may be added, but never renamed or removed.

use anyhow::Result;
use axum::http::header;
use axum::response::IntoResponse;
use prometheus::{CounterVec, GaugeVec, Opts, Registry, TextEncoder};
use te::{Module, Status};

use super::handlers::{Daemon, Refusal};
use super::te::{Exporters, Link, SteeringReport};
use super::tunnels::{Tunnel, TunnelState};
use super::{model, services};
use crate::engine::Engine;

pub(super) async fn scrape(engine: Daemon) -> Result<impl IntoResponse, Refusal> {
    let of_bgp = |engine: &mut Engine| Ok((engine.status(), engine.neighbors(None)?, engine.caches()));
    let of_te = |it: &mut Engine| Ok((it.exporters(), it.links(), it.steering_report(), it.describe_tunnels()));
    let ((status, neighbors, caches), (exporters, links, steering, tunnels)) =
        (engine.call(of_bgp).await?, engine.call(of_te).await?);
    let metrics = Metrics(Registry::new_custom(Some("weir".to_owned()), None)?);
    metrics.status(&status)?;
    metrics.neighbors(&neighbors)?;
    metrics.caches(&caches)?;
    metrics.flows(&exporters)?;
    metrics.links(&links)?;
    metrics.steering(&steering, &tunnels)?;
    let text = TextEncoder::new().encode_to_string(&metrics.0.gather())?;
    Ok(([(header::CONTENT_TYPE, prometheus::TEXT_FORMAT)], text))
}

/// A name, its help, and its value for one row if that has any. A name that ends in `_total` is a counter's.
type Metric<'a, T> = (&'a str, &'a str, fn(&T) -> Option<f64>);

fn flag(on: bool) -> Option<f64> {
    Some(u8::from(on).into())
}

/// The name that a value has in the JSON.
fn name(value: impl serde::Serialize) -> String {
    serde_json::to_value(value).ok().and_then(|value| value.as_str().map(str::to_owned)).unwrap_or_default()
}

struct Metrics(Registry);

impl Metrics {
    fn add<T, const N: usize>(
        &self,
        labels: [&str; N],
        rows: impl IntoIterator<Item = ([String; N], T)>,
        metrics: &[Metric<'_, T>],
    ) -> Result<()> {
        let rows: Vec<_> =
            rows.into_iter().map(|(labels, row)| (labels.map(|it| crate::text::printable(&it)), row)).collect();
        for &(name, help, value) in metrics {
            let values = rows.iter().filter_map(|(labels, row)| Some((&labels[..], value(row)?)));
            if name.ends_with("_total") {
                let counters = CounterVec::new(Opts::new(name, help), &labels)?;
                values.for_each(|(labels, value)| counters.with_label_values(labels).inc_by(value));
                self.0.register(Box::new(counters))?;
            } else {
                let gauges = GaugeVec::new(Opts::new(name, help), &labels)?;
                values.for_each(|(labels, value)| gauges.with_label_values(labels).set(value));
                self.0.register(Box::new(gauges))?;
            }
        }
        Ok(())
    }

    fn status(&self, status: &model::Status) -> Result<()> {
        let identity = [status.version.clone(), status.asn.to_string(), status.router_id.to_string()];
        self.add(["version", "asn", "router_id"], [(identity, ())], &[("info", "What is running.", |()| Some(1.0))])?;
        #[rustfmt::skip]
        let metrics: &[Metric<'_, &model::Status>] = &[
            ("uptime_seconds", "Time since the daemon started.", |it| Some(it.uptime_seconds as f64)),
            ("idle", "Whether all that was received has been decided, sent and installed.", |it| flag(it.idle)),
            ("rib_prefixes", "Prefixes in the RIB.", |it| Some(it.prefixes as f64)),
            ("rib_paths", "Paths in the RIB.", |it| Some(it.paths as f64)),
            ("rib_attribute_sets", "Distinct sets of attributes.", |it| Some(it.attribute_sets as f64)),
            ("kernel_desired_routes", "Routes that the kernel should have.", |it| Some(it.kernel.as_ref()?.desired as f64)),
            ("kernel_installed_routes", "Routes that it has.", |it| Some(it.kernel.as_ref()?.installed as f64)),
            ("kernel_failed_routes", "Routes that it has refused.", |it| Some(it.kernel.as_ref()?.failed as f64)),
            ("kernel_nexthop_groups", "Nexthop groups in the kernel.", |it| Some(it.kernel.as_ref()?.groups as f64)),
            ("kernel_errors_total", "Failures in writing to the kernel.", |it| Some(it.kernel.as_ref()?.errors as f64)),
        ];
        self.add([], [([], status)], metrics)
    }

    fn neighbors(&self, neighbors: &[model::Neighbor]) -> Result<()> {
        let labelled = neighbors.iter().map(|it| {
            let scope = it.interface.as_ref().map(|name| format!("%{name}")).unwrap_or_default();
            ([format!("{}{scope}", it.address), it.asn.to_string(), it.description.clone().unwrap_or_default()], it)
        });
        #[rustfmt::skip]
        let metrics: &[Metric<'_, &model::Neighbor>] = &[
            ("neighbor_up", "Whether the session is established.", |it| flag(it.session.is_some())),
            ("neighbor_held_down", "Whether an operator or a limit keeps it down.", |it| flag(it.state == "idle")),
            ("neighbor_state_seconds", "Time since it came up or went down.", |it| Some(it.since_seconds as f64)),
            ("neighbor_received_paths", "Paths that it has sent.", |it| Some(it.received.into())),
            ("neighbor_accepted_paths", "Those that passed import.", |it| Some(it.accepted.into())),
            ("neighbor_advertised_paths", "Paths that it was sent.", |it| Some(it.advertised.into())),
            ("neighbor_received_updates_total", "UPDATEs received in this session.", |it| Some(it.session.as_ref()?.updates_received as f64)),
            ("neighbor_sent_updates_total", "UPDATEs sent in this session.", |it| Some(it.session.as_ref()?.updates_sent as f64)),
            ("neighbor_malformed_updates_total", "Malformed UPDATEs in this session.", |it| Some(it.session.as_ref()?.malformed_updates as f64)),
            ("neighbor_bfd_up", "Whether BFD is up.", |it| flag(it.bfd.as_ref()?.state == "up")),
        ];
        self.add(["neighbor", "asn", "description"], labelled, metrics)
    }

    fn caches(&self, caches: &[services::Cache]) -> Result<()> {
        let metrics: &[Metric<'_, &services::Cache>] = &[
            ("rpki_up", "Whether the cache is connected.", |it| flag(it.connected)),
            ("rpki_roas", "ROAs from the cache.", |it| Some(it.roas as f64)),
        ];
        self.add(["server"], caches.iter().map(|it| ([it.server.clone()], it)), metrics)
    }

    fn flows(&self, flows: &Exporters) -> Result<()> {
        let exporters: &[Metric<'_, &super::te::Exporter>] = &[
            ("flow_records_total", "Flow records and samples received.", |it| Some(it.records as f64)),
            ("flow_sequence_gaps_total", "Gaps in the exporter's sequence.", |it| Some(it.sequence_gaps as f64)),
            ("flow_problems_total", "What could not be used.", |it| Some(it.problems.values().sum::<u64>() as f64)),
            ("flow_silent_seconds", "Time since the exporter was heard.", |it| Some(it.silent_seconds as f64)),
        ];
        self.add(["exporter"], flows.exporters.iter().map(|it| ([it.address.to_string()], it)), exporters)?;
        let samplers: &[Metric<'_, &super::te::Sampler>] = &[
            ("flow_samples_total", "Packets sampled on an interface.", |it| Some(it.samples as f64)),
            ("flow_dropped_samples_total", "Samples lost for want of time.", |it| Some(it.dropped_samples as f64)),
        ];
        self.add(["interface"], flows.samplers.iter().map(|it| ([it.interface.clone()], it)), samplers)?;
        let lost = [
            ("ignored", flows.ignored_datagrams),
            ("refused", flows.refused_datagrams),
            ("dropped", flows.dropped_datagrams),
        ];
        let unread: Metric<'_, u64> =
            ("flow_unread_datagrams_total", "Datagrams that were not read.", |it| Some(*it as f64));
        self.add(["cause"], lost.map(|(cause, count)| ([cause.to_owned()], count)), &[unread])
    }

    fn links(&self, links: &[Link]) -> Result<()> {
        #[rustfmt::skip]
        let metrics: &[Metric<'_, &Link>] = &[
            ("link_capacity_bytes_per_second", "The link's capacity.", |it| Some(it.capacity_bps.0 / 8.0)),
            ("link_outbound_bytes_per_second", "Its outbound traffic.", |it| Some(it.outbound_bps.0 / 8.0)),
            ("link_plain_bgp_bytes_per_second", "What it would carry without steering.", |it| Some(it.bgp_bps.0 / 8.0)),
            ("link_inbound_bytes_per_second", "Its inbound traffic.", |it| Some(it.inbound_bps.0 / 8.0)),
            ("link_steered_prefixes", "Prefixes steered onto it.", |it| Some(it.steered as f64)),
            ("link_failure_utilisation_ratio", "The fullest other link if it failed.", |it| Some(it.outlook.as_ref()?.failure.max_utilisation)),
            ("link_congested", "Whether deflection finds it congested.", |it| flag(it.condition.as_ref()?.congestion.is_some())),
        ];
        self.add(["link"], links.iter().map(|it| ([it.name.to_string()], it)), metrics)
    }

    fn steering(&self, report: &SteeringReport, tunnels: &[Tunnel]) -> Result<()> {
        let modules = [Module::Operator, Module::Deflection, Module::VirtualPeering, Module::Egress];
        let statuses = [Status::Applied, Status::Advised, Status::NoPath, Status::Outranked, Status::Paused];
        let count = |pair| report.prefixes.iter().filter(|it| (it.module, it.status) == pair).count() as f64;
        let counts =
            modules.map(|module| statuses.map(|status| ([name(module), name(status)], count((module, status)))));
        let wishes: Metric<'_, f64> = ("steering_prefixes", "Prefixes that a module wishes to steer.", |it| Some(*it));
        self.add(["module", "status"], counts.into_iter().flatten(), &[wishes])?;
        #[rustfmt::skip]
        let whole: &[Metric<'_, &SteeringReport>] = &[
            ("steering_paused", "Whether the operator has paused steering.", |it| flag(it.paused)),
            ("steering_warnings", "Faults of the set-up that `weir show steering` names.", |it| Some(it.advice.len() as f64)),
            ("steering_decision_timestamp_seconds", "When the egress optimiser last decided.", |it| Some(it.egress.as_ref()?.decision.as_ref()?.time.0 as f64)),
        ];
        self.add([], [([], report)], whole)?;
        let each: &[Metric<'_, &Tunnel>] = &[
            ("tunnel_up", "Whether the tunnel can be used.", |it| flag(it.state == TunnelState::Up)),
            ("tunnel_prefixes", "Prefixes sent through it.", |it| Some(it.prefixes as f64)),
        ];
        let wanted = tunnels.iter().filter(|it| it.state != TunnelState::NotConfigured);
        self.add(["remote", "purpose"], wanted.map(|it| ([it.remote.to_string(), name(it.purpose)], it)), each)
    }
}
