//! Hop-by-hop splitting as text.

use std::io::{self, Write};

use te::Mode;

use crate::api::hop_by_hop::{Destination, Explanation, Link, Report};
use crate::table::{Table, joined, or_blank};
use crate::text::printable;

fn price(price: f64) -> String {
    match price {
        0.0 => "0".to_owned(),
        ..1e-3 => format!("{price:.1e}"),
        _ => format!("{price:.4}"),
    }
}

fn destinations(out: &mut dyn Write, destinations: &[Destination]) -> io::Result<()> {
    let mut table = Table::new(out, &["Destination", "Next hop", ">Delay", ">Price", ">Split", ""]);
    for destination in destinations {
        let mut name = Some(destination.router.name.clone());
        for hop in &destination.next_hops {
            table.row([
                or_blank(name.take()),
                hop.router.name.clone(),
                format!("{:.2}ms", hop.delay_seconds * 1e3),
                hop.price.map_or("-".into(), price),
                format!("{:.1}%", hop.share * 100.0),
                or_blank((hop.congested && destination.traffic).then_some("congested")),
            ])?;
        }
        name.into_iter().try_for_each(|name| table.row([name, "none is safe".into()]))?;
    }
    table.finish()
}

fn links(out: &mut dyn Write, links: &[Link]) -> io::Result<()> {
    let mut table =
        Table::new(out, &["Link", "Neighbor", "State", ">Out", ">Used", ">Price", ">Probes out", ">In", ">Refused"]);
    for link in links {
        let start = [
            link.name.to_string(),
            or_blank(link.neighbor.as_ref().map(|neighbor| &neighbor.name)),
            if link.up { "up" } else { "down" }.to_owned(),
            link.bps.to_string(),
            format!("{:.0}%", link.utilisation * 100.0),
            price(link.price),
        ];
        let probes = [link.probes_sent, link.probes_received, link.probes_refused];
        table.row(start.into_iter().chain(probes.map(|count| count.to_string())))?;
    }
    table.finish()
}

pub(super) fn report(out: &mut dyn Write, report: Report) -> io::Result<()> {
    if report.links.is_empty() {
        return writeln!(out, "No [[link]] has both an `interface` and an iBGP neighbor among its `next-hops`.");
    }
    destinations(out, &report.destinations)?;
    writeln!(out)?;
    links(out, &report.links)?;
    let waiting = joined(report.waiting_for.iter().map(|router| &router.name), ", ");
    let advising = joined(report.routers.iter().filter(|it| it.mode == Mode::Advise).map(|it| &it.router.name), ", ");
    let notes = [
        (report.mode == Mode::Advise, "This is advice only: forwarding is unchanged.".to_owned()),
        (report.mode == Mode::Apply && !advising.is_empty(), format!("Left out because they only advise: {advising}.")),
        (report.paused, "Paused: the splits stay as they are until `weir te resume`.".to_owned()),
        (!waiting.is_empty(), format!("Only safe hops are used until these confirm the topology: {waiting}.")),
        (
            report.links.iter().any(|link| link.probes_refused > 0),
            "Probes were refused: has that neighbor the same `key`?".to_owned(),
        ),
    ];
    notes.iter().filter(|(holds, _)| *holds).try_for_each(|(_, note)| writeln!(out, "\n{}", printable(note)))
}

pub(super) fn explain(out: &mut dyn Write, Explanation { mode, destination }: &Explanation) -> io::Result<()> {
    let (status, router) = (if *mode == Mode::Apply { "applied" } else { "advised" }, &destination.router);
    writeln!(
        out,
        "\nHop by hop ({status}): it leaves the network by {} ({})",
        printable(&router.name),
        router.router_id
    )?;
    destinations(out, std::slice::from_ref(destination))
}
