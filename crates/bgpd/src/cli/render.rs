//! The daemon's answers about BGP, as text.

use std::io::{self, BufRead, Write};

use crate::api::model::{
    Explanation, KernelRoute, MrtLoad, Neighbor, Path, PathElement, PathStatus, Reload, Route, Status,
};
use crate::table::{Table, age, fields, joined, or_blank};

pub(super) fn status(out: &mut dyn Write, status: Status) -> io::Result<()> {
    let kernel = status.kernel.as_ref().map_or("routes are not installed".to_owned(), |kernel| {
        let counts = format!("{} of {} routes installed, {} failed", kernel.installed, kernel.desired, kernel.failed);
        format!("{counts}, {} left by an earlier run, {} nexthop groups", kernel.leftover, kernel.groups)
    });
    let rib = format!("{} prefixes, {} paths, {} attribute sets", status.prefixes, status.paths, status.attribute_sets);
    fields(
        out,
        0,
        &[
            ("Router", format!("AS {}, router ID {}", status.asn, status.router_id)),
            ("Version", status.version),
            ("Uptime", age(status.uptime_seconds)),
            ("Neighbors", format!("{} of {} established", status.established, status.neighbors)),
            ("RIB", rib),
            ("Kernel", kernel),
            ("Last kernel error", or_blank(status.kernel.and_then(|kernel| kernel.last_error))),
            ("Work", if status.idle { "idle" } else { "converging" }.to_owned()),
            ("Restart", or_blank(status.restarting.then_some("waiting for the neighbors' routes"))),
            ("Reload", or_blank(status.rollback_seconds.map(unconfirmed))),
        ],
    )
}

fn name(neighbor: &Neighbor) -> String {
    format!("{}{}", neighbor.address, or_blank(neighbor.interface.as_ref().map(|interface| format!("%{interface}"))))
}

fn state(neighbor: &Neighbor) -> String {
    let marks = [
        (true, &*neighbor.state),
        (neighbor.dynamic, "dynamic"),
        (neighbor.draining, "draining"),
        (neighbor.stale, "stale"),
    ];
    joined(marks.iter().filter(|(on, _)| *on).map(|(_, mark)| mark), ",")
}

pub(super) fn neighbors(out: &mut dyn Write, neighbors: Vec<Neighbor>) -> io::Result<()> {
    let headings =
        ["Neighbor", ">AS", "State", ">Since", ">Received", ">Accepted", ">Advertised", "Description", "Last error"];
    let mut table = Table::new(out, &headings);
    for neighbor in neighbors {
        let counts = [neighbor.received, neighbor.accepted, neighbor.advertised].map(|count| count.to_string());
        let start = [name(&neighbor), neighbor.asn.to_string(), state(&neighbor), age(neighbor.since_seconds)];
        let end = [neighbor.description, neighbor.last_error.filter(|_| neighbor.session.is_none())].map(or_blank);
        table.row(start.into_iter().chain(counts).chain(end))?;
    }
    table.finish()
}

pub(super) fn neighbors_in_full(out: &mut dyn Write, neighbors: Vec<Neighbor>) -> io::Result<()> {
    let named = |flags: &[(bool, &str)]| joined(flags.iter().filter(|(on, _)| *on).map(|(_, name)| name), ", ");
    for neighbor in &neighbors {
        let mut lines = vec![
            ("Neighbor", format!("{}, AS {}", name(neighbor), neighbor.asn)),
            ("Description", or_blank(neighbor.description.as_ref())),
            ("State", format!("{} for {}", state(neighbor), age(neighbor.since_seconds))),
            ("Role", or_blank(neighbor.role.as_ref())),
            ("Policy", format!("import {:?}, export {:?}", neighbor.import, neighbor.export)),
            ("Last error", or_blank(neighbor.last_error.as_ref())),
            ("BFD", or_blank(neighbor.bfd.as_ref().map(bfd))),
        ];
        if let Some(up) = &neighbor.session {
            let capabilities = [
                (up.four_octet_as, "four-octet AS"),
                (up.route_refresh, "route refresh"),
                (up.enhanced_route_refresh, "enhanced route refresh"),
                (up.extended_next_hop, "IPv6 next hops for IPv4"),
                (up.graceful_restart, "graceful restart"),
                (up.long_lived, "long-lived"),
                (up.extended_messages, "extended messages"),
            ];
            lines.extend([
                ("Router ID", up.router_id.to_string()),
                ("Local address", up.local_address.to_string()),
                ("Hold time", format!("{}s", up.hold_time_seconds)),
                ("Capabilities", named(&capabilities)),
                (
                    "Updates",
                    format!(
                        "{} received, {} malformed, {} sent",
                        up.updates_received, up.malformed_updates, up.updates_sent
                    ),
                ),
            ]);
            lines.extend(up.families.iter().map(|family| {
                let counts = format!(
                    "{} received, {} accepted, {} advertised",
                    family.received, family.accepted, family.advertised
                );
                let modes = [
                    (true, &*counts),
                    (family.add_path_receive, "Add-Path in"),
                    (family.add_path_send, "Add-Path out"),
                ];
                (family.family.as_str(), named(&modes))
            }));
        }
        fields(out, 0, &lines)?;
    }
    Ok(())
}

fn bfd(bfd: &crate::api::model::Bfd) -> String {
    let parts = [
        Some(bfd.state.clone()),
        bfd.multihop.then(|| "multihop".to_owned()),
        bfd.transmit_interval_milliseconds.map(|time| format!("sends every {time}ms")),
        bfd.detection_time_milliseconds.map(|time| format!("detects in {time}ms")),
        Some(format!("{} failures", bfd.failures)),
        bfd.last_error.as_ref().map(|cause| format!("last error: {cause}")),
    ];
    joined(parts.into_iter().flatten(), ", ")
}

fn as_path(path: &Path) -> String {
    let element = |element: &PathElement| match element {
        PathElement::One(asn) => asn.to_string(),
        PathElement::Set(asns) => format!("{{{}}}", joined(asns, ",")),
    };
    let members =
        Some(&path.rare.confederation_path).filter(|it| !it.is_empty()).map(|it| format!("({})", joined(it, " ")));
    joined(members.into_iter().chain(path.as_path.iter().map(element)), " ")
}

/// Reads the listing as it arrives, a route to a line.
pub(super) fn routes(out: &mut dyn Write, body: impl BufRead, rejected: bool) -> anyhow::Result<()> {
    let mut headings = vec!["Prefix", "Status", "Neighbor", "Next hop", ">Pref", ">MED", "Origin", "AS path"];
    headings.extend(rejected.then_some("Reason"));
    let mut table = Table::new(out, &headings);
    for line in body.lines() {
        let line = line?;
        let Some(route) = line.starts_with('{').then(|| serde_json::from_str::<Route>(line.trim_end_matches(',')))
        else {
            continue;
        };
        let Route { prefix, paths } = route?;
        for path in paths {
            let status = match path.status {
                PathStatus::Best => "best",
                PathStatus::Multipath => "multipath",
                PathStatus::Alternate if path.backup => "backup",
                PathStatus::Alternate => "",
                PathStatus::Hidden => "hidden",
                PathStatus::Steering => "steering",
                PathStatus::Unreachable => "unreachable",
                PathStatus::Damped => "damped",
                PathStatus::Rejected => "rejected",
            };
            let marks = [(true, status), (path.rare.stale, "stale"), (path.rare.blackhole, "blackhole")];
            let status = joined(marks.iter().filter(|(on, mark)| *on && !mark.is_empty()).map(|(_, mark)| mark), ",");
            let (next_hop, as_path) = (or_blank(path.next_hop), as_path(&path));
            let (local_pref, med) = (or_blank(path.local_pref), or_blank(path.med));
            let cells = [prefix.to_string(), status, path.neighbor, next_hop, local_pref, med, path.origin, as_path];
            table
                .row(cells.into_iter().chain(path.import.map(|why| why.trim_start_matches("rejected: ").to_owned())))?;
        }
    }
    Ok(table.finish()?)
}

pub(crate) fn explanation(out: &mut dyn Write, explanation: Explanation) -> io::Result<()> {
    let Some(prefix) = explanation.prefix else { return writeln!(out, "No BGP route covers this address.") };
    writeln!(out, "{prefix}{}", if explanation.paths.is_empty() { " has no BGP path" } else { "" })?;
    for path in &explanation.paths {
        let id = or_blank(Some(path.path_id).filter(|&id| id != 0).map(|id| format!(", path ID {id}")));
        writeln!(out, "\nPath from {} ({}{id})", path.neighbor, path.source)?;
        path_in_full(out, path)?;
    }
    explanation.steering.iter().try_for_each(|steering| super::te::explain(out, steering))?;
    super::virtual_peering::explain(out, &explanation.peerings)?;
    explanation.deflection.iter().try_for_each(|prospects| super::deflection::prospects(out, prospects))?;
    explanation.hop_by_hop.iter().try_for_each(|way| super::hop_by_hop::explain(out, way))?;
    if !explanation.exports.is_empty() {
        writeln!(out, "\nExport")?;
        let lines = explanation.exports.iter().map(|export| {
            let outcome = match (export.advertised, &export.withheld) {
                (0, withheld) => format!("not sent: {}", or_blank(withheld.as_ref())),
                (1, None) => "sent".to_owned(),
                (count, None) => format!("{count} paths sent"),
                (count, Some(cause)) => format!("{count} sent, but not the best path: {cause}"),
            };
            (export.neighbor.as_str(), outcome)
        });
        fields(out, 2, &lines.collect::<Vec<_>>())?;
    }
    let held = match (&explanation.kernel, explanation.install) {
        (Some(route), _) => kernel_route(route),
        (None, true) => "no route for exactly this prefix".to_owned(),
        (None, false) => "no route; this daemon installs none".to_owned(),
    };
    let first = or_blank(explanation.auxiliary.as_ref().map(|route| format!("{}, ahead of\n  ", kernel_route(route))));
    writeln!(out, "\nKernel\n  {first}{held}")
}

fn path_in_full(out: &mut dyn Write, path: &Path) -> io::Result<()> {
    let rare = &path.rare;
    let next_hop = path.next_hop.map(|address| address.to_string()).into_iter();
    let next_hop = next_hop.chain(rare.link_local_next_hop.map(|address| address.to_string()));
    let metric = path.igp_metric.filter(|&metric| metric > 0).map(|metric| format!("metric {metric}"));
    let kinds =
        [&path.communities, &path.extended_communities, &path.ipv6_extended_communities, &path.large_communities];
    let other = rare.other_attributes.iter().map(|other| format!("type {} = 0x{}", other.code, other.value));
    fields(
        out,
        2,
        &[
            ("Decision", or_blank(path.decision.as_ref())),
            ("Import", or_blank(path.import.as_ref())),
            ("Next hop", joined(next_hop.chain(metric), ", ")),
            ("AS path", as_path(path)),
            ("Origin", path.origin.clone()),
            ("Local pref", or_blank(path.local_pref)),
            ("MED", or_blank(path.med)),
            ("Communities", joined(kinds.into_iter().flatten(), " ")),
            ("Aggregator", or_blank(rare.aggregator.as_ref().map(|by| format!("AS {}, {}", by.asn, by.address)))),
            ("Atomic aggregate", or_blank(rare.atomic_aggregate.then_some("yes"))),
            ("Originator", or_blank(rare.originator_id)),
            (
                "RPKI",
                or_blank(
                    rare.rpki
                        .as_ref()
                        .zip(rare.aspa.as_ref())
                        .map(|(origin, path)| format!("origin {origin}, ASPA {path}")),
                ),
            ),
            ("Only to customer", or_blank(rare.only_to_customer.map(|asn| format!("marked by AS {asn}")))),
            ("Link bandwidth", or_blank(rare.link_bandwidth_bps.map(te::Bps))),
            ("Flap penalty", or_blank(rare.penalty)),
            ("Stale", or_blank(rare.stale.then_some("kept until the neighbor announces it again or its time is up"))),
            ("Blackhole", or_blank(rare.blackhole.then_some("packets are dropped here"))),
            ("Cluster list", joined(&rare.cluster_list, " ")),
            ("Other", joined(other, ", ")),
        ],
    )
}

fn kernel_route(route: &KernelRoute) -> String {
    let hops = route.next_hops.iter().map(|hop| {
        let weight = match (hop.weight, route.next_hops.iter().filter(|hop| hop.weight > 0).count()) {
            (0, _) => " as backup".to_owned(),
            (_, 1) => String::new(),
            (weight, _) => format!(" weight {weight}"),
        };
        format!("{}dev {}{weight}", or_blank(hop.gateway.map(|gateway| format!("via {gateway} "))), hop.interface)
    });
    let hops = if route.next_hops.is_empty() { "forwards nothing".to_owned() } else { joined(hops, ", ") };
    let owner =
        if route.ours { "installed by Weir".to_owned() } else { format!("not ours: protocol {}", route.protocol) };
    format!("{hops} (table {}, metric {}, {owner})", route.table, route.metric)
}

pub(super) fn reload(out: &mut dyn Write, reload: Reload) -> io::Result<()> {
    let changes = if reload.changes.is_empty() { "nothing has changed".to_owned() } else { reload.changes.join("\n") };
    writeln!(out, "{changes}")?;
    reload.confirm_within_seconds.into_iter().try_for_each(|seconds| writeln!(out, "{}", unconfirmed(seconds)))
}

fn unconfirmed(seconds: u64) -> String {
    format!("it is rolled back in {} without `weir confirm`", age(seconds))
}

pub(super) fn mrt_load(out: &mut dyn Write, load: MrtLoad) -> io::Result<()> {
    fields(
        out,
        0,
        &[
            ("Records", load.records.to_string()),
            ("Announced", load.announced.to_string()),
            ("Withdrawn", load.withdrawn.to_string()),
            ("Skipped", joined(load.skipped.iter().map(|(kind, count)| format!("{count} of {kind}")), ", ")),
            ("Malformed", or_blank(load.first_fault.map(|fault| format!("{}; the first is {fault}", load.malformed)))),
        ],
    )
}
