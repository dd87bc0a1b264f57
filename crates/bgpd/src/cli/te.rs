//! The commands of traffic engineering, and their answers as text.

use std::io::{self, Write};

use anyhow::Result;
use clap::Subcommand;
use hyper::Method;
use te::{Mode, Status};

use super::Output;
use super::client::Client;
use crate::api::te::{Egress, Exporters, Link, Steering, SteeringReport, TeAction, Traffic, TrafficQuery};
use crate::table::{Table, age, fields, joined, or_blank};

#[derive(Subcommand)]
pub(super) enum Te {
    #[command(flatten)]
    Operate(TeAction),
    /// Show what [te.egress] would have done with recorded traffic; needs no daemon
    Replay(crate::offline::replay::Args),
    /// Choose the virtual peerings that balance recorded inbound traffic; needs no daemon
    Inbound(crate::offline::inbound::Args),
    /// Run hop-by-hop splitting over a fluid model of a network; needs no daemon
    Simulate(crate::offline::simulate::Args),
}

#[derive(Subcommand)]
pub(super) enum Show {
    /// Load per link, against its capacity and against plain BGP
    Links,
    /// The prefixes and source ASes with the most traffic
    Traffic {
        #[command(flatten)]
        query: TrafficQuery,
        /// Instead, print the demand of past intervals as the CSV that `te replay` reads
        #[arg(long, conflicts_with = "top")]
        csv: bool,
        /// With --csv: only the intervals from this Unix time on
        #[arg(long, value_name = "TIME", requires = "csv")]
        since: Option<u64>,
    },
    /// The flow exporters that were heard, and the interfaces that are sampled
    Exporters,
    /// What is steered and why, the last decision, and any faults of the set-up
    Steering,
    /// Next hops, prices and splits toward each router of the network
    HopByHop,
    /// The tunnels to other routers, and whether they can be used
    Tunnels,
    /// The virtual peerings that are asked for, carried and refused
    Peerings,
}

impl Te {
    pub(super) fn run(self, client: &Client, output: &mut Output) -> Result<()> {
        match self {
            Self::Replay(args) => args.run(output),
            Self::Inbound(args) => args.run(output),
            Self::Simulate(args) => args.run(output),
            Self::Operate(action) => {
                let route = ["te/run", "te/pause", "te/resume", "te/clear"][action as usize];
                output.answer(client.request(Method::POST, route, ())?, steering)
            }
        }
    }
}

impl Show {
    pub(super) fn run(self, client: &Client, output: &mut Output) -> Result<()> {
        match self {
            Self::Links => output.answer(client.get("links", ())?, links),
            Self::Traffic { csv: true, since, .. } => {
                Ok(io::copy(&mut client.get("traffic.csv", [("since", since.unwrap_or(0))])?, &mut output.out)
                    .map(drop)?)
            }
            Self::Traffic { query, .. } => output.answer(client.get("traffic", query)?, traffic),
            Self::Exporters => output.answer(client.get("exporters", ())?, exporters),
            Self::Peerings => output.answer(client.get("peerings", ())?, super::virtual_peering::peerings),
            Self::Tunnels => output.answer(client.get("tunnels", ())?, super::deflection::tunnels),
            Self::HopByHop => output.answer(client.get("hop-by-hop", ())?, super::hop_by_hop::report),
            Self::Steering => output.answer(client.get("steering", ())?, steering),
        }
    }
}

fn links(out: &mut dyn Write, links: Vec<Link>) -> io::Result<()> {
    super::deflection::conditions(out, &links)?;
    let headings =
        ["Link", ">Capacity", ">Out", ">Used", ">Plain BGP", ">Planned", ">95th", ">In", ">Steered", "If it fails"];
    let mut table = Table::new(out, &headings);
    for link in links {
        table.row([
            link.name.to_string(),
            link.capacity_bps.to_string(),
            link.outbound_bps.to_string(),
            format!("{:.0}%", 100.0 * link.utilisation),
            link.bgp_bps.to_string(),
            or_blank(link.outlook.as_ref().map(|outlook| outlook.predicted_bps)),
            or_blank(link.outlook.as_ref().map(|outlook| outlook.percentile_bps)),
            link.inbound_bps.to_string(),
            link.steered.to_string(),
            or_blank(link.outlook.as_ref().map(|outlook| failure(&outlook.failure))),
        ])?;
    }
    table.finish()
}

/// The links that would be fullest with a failed one's traffic, and what could go nowhere.
fn failure(outlook: &te::egress::FailureOutlook) -> String {
    const SHOWN: usize = 3;
    let takers = outlook.takers.iter().take(SHOWN).map(|it| format!("{} {:.0}%", it.link, 100.0 * it.utilisation));
    let more = (outlook.takers.len() > SHOWN).then(|| format!("{} more", outlook.takers.len() - SHOWN));
    let stranded = (outlook.stranded_bps.0 > 0.0).then(|| format!("{} stranded", outlook.stranded_bps));
    joined(takers.chain(more).chain(stranded), ", ")
}

pub(super) fn traffic(out: &mut dyn Write, traffic: Traffic) -> io::Result<()> {
    let window = age(traffic.window_seconds as u64);
    writeln!(
        out,
        "Over the last {window}: {} outbound, and {} with no route.\n",
        traffic.outbound_bps, traffic.unrouted_bps
    )?;
    let mut table = Table::new(out, &["Prefix", ">Rate", "Link", ""]);
    for row in traffic.prefixes {
        table.row([
            row.prefix.to_string(),
            row.bps.to_string(),
            or_blank(row.link),
            or_blank(row.steered.then_some("steered")),
        ])?;
    }
    table.finish()?;
    if traffic.sources.is_empty() {
        return Ok(());
    }
    writeln!(out)?;
    let mut table = Table::new(out, &[">Source AS", ">Rate in", "Link"]);
    traffic
        .sources
        .iter()
        .try_for_each(|row| table.row([row.source.to_string(), row.bps.to_string(), row.link.to_string()]))?;
    table.finish()
}

fn exporters(out: &mut dyn Write, status: Exporters) -> io::Result<()> {
    let mut table = Table::new(out, &["Exporter", "Protocol", ">Records", ">Sampling", ">Silent", ">Gaps", "Problems"]);
    for exporter in status.exporters {
        table.row([
            exporter.address.to_string(),
            or_blank(exporter.protocol),
            exporter.records.to_string(),
            or_blank(exporter.sampling_rate.map(|rate| format!("1:{rate}"))),
            age(exporter.silent_seconds),
            exporter.sequence_gaps.to_string(),
            joined(exporter.problems.iter().map(|(problem, count)| format!("{count} × {problem}")), "; "),
        ])?;
    }
    for sampler in status.samplers {
        let (samples, lost) = (sampler.samples.to_string(), sampler.dropped_samples.to_string());
        table.row([sampler.interface, sampler.state, samples, String::new(), String::new(), lost])?;
    }
    table.finish()?;
    let count = |count: u64, what: String| or_blank((count > 0).then(|| format!("{count} datagrams {what}")));
    fields(
        out,
        0,
        &[
            (
                "Ignored",
                count(
                    status.ignored_datagrams,
                    format!("from outside `exporters`, lastly {}", or_blank(status.last_ignored)),
                ),
            ),
            ("Refused", count(status.refused_datagrams, "from too many exporters".into())),
            ("Dropped", count(status.dropped_datagrams, "for want of time".into())),
        ],
    )
}

fn status(status: Status) -> &'static str {
    match status {
        Status::Applied => "applied",
        Status::Advised => "advised",
        Status::NoPath => "no path",
        Status::Outranked => "outranked",
        Status::Paused => "paused",
    }
}

fn shares(steering: &Steering) -> String {
    let total: f64 = steering.shares.iter().map(|share| f64::from(share.weight)).sum();
    let share = |share: &te::Share| match steering.shares.len() {
        1 => share.link.to_string(),
        _ => format!("{} {:.0}%", share.link, 100.0 * f64::from(share.weight) / total),
    };
    let backup = or_blank(steering.backup.as_ref().map(|link| format!(", then {link}")));
    joined(steering.shares.iter().map(share), ", ") + &backup
}

pub(super) fn steering(out: &mut dyn Write, report: SteeringReport) -> io::Result<()> {
    if report.paused {
        writeln!(out, "Paused: nothing starts or changes until `weir te resume`.\n")?;
    }
    if report.prefixes.is_empty() {
        writeln!(out, "Every prefix follows BGP.")?;
    } else {
        let mut table = Table::new(out, &["Prefix", "Onto", "Instead of", "Status", "By", "Reason"]);
        for row in report.prefixes {
            let start = [row.prefix.to_string(), shares(&row), or_blank(row.bgp_link), status(row.status).to_owned()];
            table.row(start.into_iter().chain([row.module.to_string(), row.reason]))?;
        }
        table.finish()?;
    }
    report.egress.into_iter().try_for_each(|each| egress(out, each, report.paused))?;
    report.advice.iter().try_for_each(|advice| writeln!(out, "\nWarning: {advice}."))
}

fn egress(out: &mut dyn Write, egress: Egress, paused: bool) -> io::Result<()> {
    let mode = if egress.mode == Mode::Apply { "applies its decisions" } else { "only advises" };
    let standby = or_blank(egress.standing_by.then_some(" as a standby"));
    let next =
        if paused { "it is paused".into() } else { format!("the next is in {}", age(egress.next_decision_seconds)) };
    writeln!(out, "\nThe egress optimiser {mode}{standby}; {next}.")?;
    let Some(decision) = egress.decision else { return Ok(()) };
    writeln!(out, "The last made {} updates. {}", decision.moves.len(), decision.summary)?;
    if decision.front.is_empty() {
        return Ok(());
    }
    writeln!(out)?;
    let mut table =
        Table::new(out, &[">Updates", ">Imbalance", ">Cost", ">Bill", ">Overload", ">Worst failure", ">Moved", ""]);
    for point in decision.front {
        table.row([
            point.updates.to_string(),
            format!("{:.3}", point.imbalance),
            format!("{:.2}", point.cost),
            or_blank(point.bill.map(|bill| format!("{bill:.2}"))),
            point.overload_bps.to_string(),
            format!("{:.1}%", 100.0 * point.worst_failure_utilisation),
            point.disturbed_bps.to_string(),
            or_blank(point.chosen.then_some("chosen")),
        ])?;
    }
    table.finish()
}

/// The part of `weir explain` that is about one module's wish.
pub(super) fn explain(out: &mut dyn Write, steering: &Steering) -> io::Result<()> {
    writeln!(out, "\nSteering by {} ({})", steering.module, status(steering.status))?;
    let until =
        |time: te::UnixTime| humantime::format_rfc3339(std::time::UNIX_EPOCH + std::time::Duration::from_secs(time.0));
    fields(
        out,
        2,
        &[
            ("Onto", shares(steering)),
            ("Instead of", or_blank(steering.bgp_link.as_ref())),
            ("Reason", steering.reason.clone()),
            ("Stays until", or_blank(steering.tabu_until.map(until))),
        ],
    )
}
