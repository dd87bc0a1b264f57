//! Deflection and tunnels as text.

use std::io::{self, Write};

use crate::api::deflection::{Prospect, Prospects};
use crate::api::te::Link;
use crate::api::tunnels::Tunnel;
use crate::table::{Table, fields, joined, or_blank};

pub(super) fn tunnels(out: &mut dyn Write, tunnels: Vec<Tunnel>) -> io::Result<()> {
    if tunnels.is_empty() {
        return writeln!(out, "No other router offers a tunnel.");
    }
    let mut table = Table::new(out, &["Remote", "Local", "Type", "For", "Admitted", "Links", ">Prefixes", "State"]);
    for tunnel in tunnels {
        table.row([
            tunnel.remote.to_string(),
            or_blank(tunnel.local),
            or_blank(tunnel.kind),
            tunnel.purpose.to_string(),
            if tunnel.admitted { "yes" } else { "no" }.to_owned(),
            joined(tunnel.links.iter(), ", "),
            tunnel.prefixes.to_string(),
            tunnel.state.to_string(),
        ])?;
    }
    table.finish()
}

/// The part of `weir show links` that is about this moment.
pub(super) fn conditions(out: &mut dyn Write, links: &[Link]) -> io::Result<()> {
    if links.iter().all(|link| link.condition.is_none()) {
        return Ok(());
    }
    let mut table = Table::new(out, &["Link", ">Load now", ">Queue", ">Delay", "State"]);
    for (link, now) in links.iter().filter_map(|link| Some((link, link.condition.as_ref()?))) {
        table.row([
            link.name.to_string(),
            now.load_bps.to_string(),
            format!("{:.0}%", 100.0 * now.queue_fill),
            format!("{:.2}ms", 1e3 * now.forwarding_delay_seconds),
            now.congestion.map_or("clear".to_owned(), |signal| format!("congested ({})", signal.name())),
        ])?;
    }
    table.finish()?;
    writeln!(out)
}

/// The part of `weir explain` that says where a prefix could be deflected to.
pub(super) fn prospects(out: &mut dyn Write, prospects: &Prospects) -> io::Result<()> {
    writeln!(out, "\nDeflection")?;
    let verdict = |prospect: &Prospect| match prospect {
        Prospect { regular: true, .. } => "its regular link".to_owned(),
        Prospect { obstacle: Some(obstacle), .. } => format!("not possible: {obstacle}"),
        Prospect { tunnel: Some(tunnel), .. } => format!("an alternative, through {tunnel}"),
        _ => "an alternative".to_owned(),
    };
    let links = prospects.links.iter().map(|prospect| (prospect.link.as_str(), verdict(prospect)));
    fields(out, 2, &links.chain([("Not possible", or_blank(prospects.obstacle.as_ref()))]).collect::<Vec<_>>())
}
