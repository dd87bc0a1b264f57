//! A replay as JSON. It is written an interval at a time, since each one lists all the steering in force.

use std::collections::BTreeMap;
use std::io::{self, Write};

use ipnet::IpNet;
use serde::Serialize;
use te::egress::{Move, Outcome, Trigger};
use te::{Bps, LinkName, UnixTime};

use super::Run;

#[derive(Serialize)]
struct Summary<'a> {
    #[serde(flatten)]
    figures: &'a te::egress::Summary,
    interval_seconds: u64,
    unrouted_bytes: u64,
}

#[derive(Serialize)]
struct Entry<'a> {
    time: UnixTime,
    imbalance: f64,
    bgp_imbalance: f64,
    cost: f64,
    updates: usize,
    primary: &'a BTreeMap<IpNet, LinkName>,
    backup: &'a BTreeMap<IpNet, LinkName>,
    load_bps: BTreeMap<&'a LinkName, Bps>,
    /// For each link, the highest utilisation of another if it had failed.
    failure_utilisation: BTreeMap<&'a LinkName, f64>,
    worst_failure_utilisation: f64,
    disturbed_bps: Bps,
    outcome: Outcome,
    trigger: Option<Trigger>,
    moves: &'a [Move],
}

pub(super) fn write(out: &mut dyn Write, run: &Run) -> io::Result<()> {
    let Run { links, settings, routes, replay, unrouted_bytes, .. } = run;
    let summary = Summary {
        figures: &replay.summary,
        interval_seconds: settings.interval.as_secs(),
        unrouted_bytes: *unrouted_bytes,
    };
    write!(out, "{{\"summary\":{},\"intervals\":[", serde_json::to_string(&summary)?)?;
    let names = || links.iter().map(|link| &link.name);
    let (mut primary, mut backup) = (BTreeMap::new(), BTreeMap::new());
    for (index, interval) in replay.intervals.iter().enumerate() {
        let decision = &interval.decision;
        for change in &decision.moves {
            // A plan that only names a backup leaves the primary as BGP has it.
            let bgp =
                routes.paths(change.prefix).filter(|_| change.backup.is_some()).map(|paths| &links[paths.best].name);
            let to = change.to.as_ref().filter(|&to| Some(to) != bgp);
            for (steered, link) in [(&mut primary, to), (&mut backup, change.backup.as_ref())] {
                match link {
                    Some(link) => steered.insert(change.prefix, link.clone()),
                    None => steered.remove(&change.prefix),
                };
            }
        }
        let entry = Entry {
            time: decision.time,
            imbalance: interval.weir.imbalance,
            bgp_imbalance: interval.bgp.imbalance,
            cost: interval.weir.cost,
            updates: decision.moves.len(),
            primary: &primary,
            backup: &backup,
            load_bps: names().zip(interval.weir.loads.iter().copied()).collect(),
            failure_utilisation: names().zip(interval.weir.failures.iter().copied()).collect(),
            worst_failure_utilisation: interval.weir.worst_failure,
            disturbed_bps: interval.disturbed,
            outcome: decision.outcome,
            trigger: decision.trigger,
            moves: &decision.moves,
        };
        write!(out, "{}\n{}", if index == 0 { "" } else { "," }, serde_json::to_string(&entry)?)?;
    }
    writeln!(out, "]}}")
}
