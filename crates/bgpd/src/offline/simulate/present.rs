//! A simulation as tables for the terminal, and as a page of plots.

use std::io::{self, Write};

use anyhow::Result;
use te::Bps;

use super::outcome::{Outcome, Scheme, Score, Trial, sorted};
use crate::offline::axes::{count, number, range_from};
use crate::offline::page::{Axis, Page, Series};
use crate::table::Table;

const DEMANDS: [&str; 5] = ["Source", "Destination", ">Wants", ">Gets", ">Optimum"];
const SPLITS: [&str; 5] = ["Router", "Destination", "Next hop", ">Split", ">Rate"];
const SCHEMES: [&str; 5] = ["Routing", ">Throughput", ">Of optimum", ">Time for 10 MB", ">Over optimum"];

type Row = [String; 5];

fn name(scheme: Scheme) -> String {
    ["Shortest path", "Inverse capacity", "Weir", "Optimum"][scheme as usize].to_owned()
}

fn percent(share: f64) -> String {
    // The optimum is found to within 0.01%, which must not show as "-0.0%".
    format!("{:.1}%", (share * 100.0).max(0.0))
}

fn demands(trial: &Trial) -> Vec<Row> {
    let row = |demand: &super::outcome::Served| {
        let wanted = demand.wanted_bps.map_or("all".into(), |rate| rate.to_string());
        [
            demand.source.clone(),
            demand.destination.clone(),
            wanted,
            demand.bps.to_string(),
            demand.optimum_bps.to_string(),
        ]
    };
    trial.demands.iter().map(row).collect()
}

fn splits(trial: &Trial) -> Vec<Row> {
    let hops = trial.splits.iter().flat_map(|split| split.next_hops.iter().map(move |hop| (split, hop)));
    hops.map(|(split, hop)| {
        [split.router.clone(), split.destination.clone(), hop.next_hop.clone(), percent(hop.share), hop.bps.to_string()]
    })
    .collect()
}

fn schemes(scores: &[Score]) -> Vec<Row> {
    let row = |score: &Score| {
        let (throughput, time) = (score.throughput_bps.to_string(), format!("{:.3}s", score.completion_seconds));
        [name(score.scheme), throughput, percent(score.throughput_ratio), time, percent(score.completion_ratio - 1.0)]
    };
    scores.iter().map(row).collect()
}

fn sections(outcome: &Outcome) -> Vec<(String, [&'static str; 5], Vec<Row>)> {
    let mut sections = match outcome {
        Outcome::Given(trial) => vec![
            ("Demands in equilibrium".into(), DEMANDS, demands(trial)),
            ("Routers that split".into(), SPLITS, splits(trial)),
            ("Comparison".into(), SCHEMES, schemes(&trial.schemes)),
        ],
        Outcome::Drawn { schemes: medians, runs } => {
            vec![(
                format!("Medians of {} runs; pairs in each: {}", runs.len(), runs[0].demands.len()),
                SCHEMES,
                schemes(medians),
            )]
        }
    };
    sections.retain(|(_, _, rows)| !rows.is_empty());
    sections
}

pub(super) fn tables(out: &mut dyn Write, outcome: &Outcome) -> io::Result<()> {
    for (index, (title, headings, rows)) in sections(outcome).into_iter().enumerate() {
        writeln!(out, "{}{title}", if index > 0 { "\n" } else { "" })?;
        let mut table = Table::new(out, &headings);
        rows.into_iter().try_for_each(|row| table.row(row))?;
        table.finish()?;
    }
    Ok(())
}

pub(super) fn page(outcome: &Outcome, warnings: &[String]) -> Result<String> {
    let mut page = Page::new("Hop-by-hop simulation");
    warnings.iter().for_each(|warning| page.paragraph(&format!("Warning: {warning}.")));
    for (title, headings, rows) in sections(outcome) {
        page.heading(&title);
        page.table(headings, rows);
    }
    match outcome {
        Outcome::Given(trial) => convergence(&mut page, trial)?,
        Outcome::Drawn { runs, .. } => {
            spread(&mut page, runs, "Completion time, as a multiple of the optimum's", |score| score.completion_ratio)?;
            spread(&mut page, runs, "Throughput, as a multiple of the optimum's", |score| score.throughput_ratio)?;
        }
    }
    Ok(page.finish())
}

fn convergence(page: &mut Page, trial: &Trial) -> Result<()> {
    let end = trial.throughput.last().map_or(1.0, |(time, _)| time.as_secs_f64());
    let line = |score: &Score| {
        let points = match score.scheme {
            Scheme::Weir => trial.throughput.iter().map(|(time, rate)| (time.as_secs_f64(), rate.0)).collect(),
            _ => vec![(0.0, score.throughput_bps.0), (end, score.throughput_bps.0)],
        };
        Series { name: name(score.scheme), points }
    };
    let series: Vec<Series> = trial.schemes.iter().map(line).collect();
    page.heading("Throughput of all demands");
    let rate = Axis { title: "", range: range_from(0.0, &series), label: &|bps| Bps(*bps).to_string() };
    page.plot(&Axis { title: "Seconds", range: 0.0..end, label: &number }, &rate, &series)
}

fn spread(page: &mut Page, runs: &[Trial], title: &str, figure: fn(&Score) -> f64) -> Result<()> {
    let line = |(index, score): (usize, &Score)| Series {
        name: name(score.scheme),
        points: (1..).map(f64::from).zip(sorted(runs, index, figure)).collect(),
    };
    let series: Vec<Series> = runs[0].schemes.iter().enumerate().map(line).collect();
    page.heading(title);
    let order = Axis { title: "Runs, from the lowest up", range: 0.5..runs.len() as f64 + 0.5, label: &count };
    page.plot(&order, &Axis { title: "", range: range_from(0.0, &series), label: &number }, &series)
}
