//! `weir explain`: why a prefix is routed as it is.

use anyhow::{Context, Result};
use fib_sync::{KernelRoute, TableId};
use ipnet::IpNet;
use rib::{PathView, Status};

use super::{Engine, EngineHandle};
use crate::api::model::{self, Explanation};
use crate::config::{self, Addresses, protocol_name};

impl EngineHandle {
    pub(crate) async fn explain(&self, target: Addresses) -> Result<Explanation> {
        let (mut explanation, config::Kernel { table, auxiliary_table, .. }) =
            self.call(move |engine| Ok((engine.explain(target), engine.config.kernel.clone()))).await?;
        // The kernel itself is asked, and not our record of what we told it.
        if let Some(prefix) = explanation.prefix {
            explanation.kernel = self.ask_kernel(table, prefix).await?;
            let tunnelled = self.call(move |engine| Ok(engine.peering_table(prefix))).await?;
            if !explanation.steering.is_empty() || tunnelled.is_some() {
                let route = self.ask_kernel(tunnelled.unwrap_or(auxiliary_table), prefix).await?;
                explanation.auxiliary = route.filter(|route| !route.next_hops.is_empty());
            }
        }
        Ok(explanation)
    }

    async fn ask_kernel(&self, table: TableId, prefix: IpNet) -> Result<Option<model::KernelRoute>> {
        let route = tokio::task::spawn_blocking(move || fib_sync::lookup(table, prefix)).await?;
        let route = route.context("cannot read the kernel's route")?;
        self.call(move |engine| Ok(route.map(|route| engine.kernel_route(table, &route)))).await
    }
}

impl Engine {
    fn explain(&self, target: Addresses) -> Explanation {
        let prefix = self.locate(target);
        Explanation {
            prefix,
            paths: prefix.map(|prefix| self.explain_paths(prefix)).unwrap_or_default(),
            exports: prefix.map(|prefix| self.explain_exports(prefix)).unwrap_or_default(),
            steering: prefix.map(|prefix| self.explain_steering(prefix)).unwrap_or_default(),
            hop_by_hop: prefix.and_then(|prefix| self.explain_hop_by_hop(prefix)),
            install: self.config.kernel.install,
            kernel: None,
            auxiliary: None,
            peerings: prefix.map(|prefix| self.explain_peerings(prefix)).unwrap_or_default(),
            deflection: prefix.and_then(|prefix| self.explain_deflection(prefix)),
        }
    }

    fn explain_paths(&self, prefix: IpNet) -> Vec<model::Path> {
        let explained = |view: &PathView<'_>| model::Path {
            import: (!matches!(&*view.source.name, "steering" | "aggregate"))
                .then(|| self.rib.verdict(prefix, view).to_string()),
            decision: decision(view),
            ..self.held_path(prefix, view)
        };
        self.rib.paths(prefix).iter().map(explained).collect()
    }

    fn explain_exports(&self, prefix: IpNet) -> Vec<model::Export> {
        let established =
            self.neighbors.all.iter().filter_map(|(key, neighbor)| Some((key, neighbor.up.as_ref()?.source)));
        let exports = established.map(|(key, source)| model::Export {
            neighbor: key.to_string(),
            advertised: self.rib.advertised(source, prefix).len(),
            withheld: self.rib.withheld(source, prefix).map(|cause| cause.to_string()),
        });
        exports.filter(|export| export.advertised > 0 || export.withheld.is_some()).collect()
    }

    fn kernel_route(&self, table: TableId, route: &KernelRoute) -> model::KernelRoute {
        let hop = |hop: &fib_sync::Hop| {
            let name = self.underlay.kernel.interface(hop.interface).map(|interface| interface.name.clone());
            model::KernelHop {
                gateway: hop.gateway,
                interface: name.unwrap_or(hop.interface.0.to_string()),
                weight: hop.weight,
            }
        };
        model::KernelRoute {
            table: table.0,
            protocol: protocol_name(route.protocol),
            ours: route.protocol == self.config.kernel.protocol,
            metric: route.metric,
            next_hops: route.hops.iter().filter(|_| route.kind == fib_sync::RouteKind::Unicast).map(hop).collect(),
        }
    }
}

fn decision(view: &PathView<'_>) -> Option<String> {
    Some(match (view.status, view.step) {
        (Status::Rejected, _) => return None,
        (Status::Unreachable, _) if view.hop.is_some_and(|hop| hop.direct) => {
            "not usable: the next hop is not on a connected subnet that is up".to_owned()
        }
        (Status::Unreachable, _) => {
            "not usable: the kernel has no route to the next hop, other than our own or one that this would displace"
                .to_owned()
        }
        (Status::Steering, _) => "steering: it lies over the best path, for this AS only".to_owned(),
        (Status::Damped, _) => "not usable: it has flapped, and is set aside until its penalty has decayed".to_owned(),
        (Status::Hidden, _) => "its neighbor has failed; a backup has the traffic, and nobody is told yet".to_owned(),
        (Status::Alternate, Some(step)) if view.backup => {
            format!("backup, ready in the kernel; lost to another path: {step}")
        }
        (_, None) => "best: the only usable path".to_owned(),
        (Status::Best, Some(step)) => format!("best: {step}"),
        (Status::Multipath, Some(step)) => format!("shares the traffic, but lost to another path: {step}"),
        (Status::Alternate, Some(step)) => format!("lost to another path: {step}"),
    })
}
