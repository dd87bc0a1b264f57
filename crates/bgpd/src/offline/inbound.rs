//! `weir te inbound`: the virtual peerings that would balance recorded inbound traffic.

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use bgp_wire::Asn;
use serde::Serialize;
use te::virtual_peering::{Choice, Goal, Objective, Source, choose, lower_bound};
use te::{Bps, LinkId, LinkName, LinkSet, Links};

use super::csv::{self, Cell};
use super::page::{Axis, Page, Series};
use crate::cli::Output;
use crate::config::{self, Config};
use crate::table::{Table, joined};

const LINKS: [&str; 4] = ["Link", ">Capacity", ">Plain BGP", ">With tunnels"];
const TUNNELS: [&str; 4] = [">Source AS", ">Traffic", "From", "To"];

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The configuration file, for its links and [te.virtual-peering]
    #[arg(long, short, value_name = "FILE", default_value = config::DEFAULT_PATH)]
    config: PathBuf,
    /// CSV "source,link,bytes", where a source is an AS number
    #[arg(long, value_name = "FILE")]
    traffic: PathBuf,
    /// Decides among sources of equal size
    #[arg(long, value_name = "NUMBER", default_value_t = 0)]
    seed: u64,
    /// Also write a self-contained page of plots
    #[arg(long, value_name = "FILE.html")]
    report: Option<PathBuf>,
}

/// Only proportions matter, so bytes stand in for rates throughout.
struct Run<'a> {
    links: &'a Links,
    /// The largest first.
    sources: Vec<Source>,
    goal: Goal,
    native: Choice,
    choice: Choice,
}

#[derive(Serialize)]
struct Json<'a> {
    imbalance: f64,
    native_imbalance: f64,
    balanced: bool,
    lower_bound: Option<usize>,
    tunnels: Vec<JsonTunnel<'a>>,
    links: Vec<JsonLink<'a>>,
}

#[derive(Serialize)]
struct JsonTunnel<'a> {
    source: u32,
    link: &'a LinkName,
    bytes: u64,
}

#[derive(Serialize)]
struct JsonLink<'a> {
    name: &'a LinkName,
    native_bytes: u64,
    bytes: u64,
}

impl Args {
    pub(crate) fn run(self, output: &mut Output) -> Result<()> {
        super::spare_inputs(self.report.as_deref(), &[&self.config, &self.traffic])?;
        let config = Config::load(&self.config)?;
        let (links, settings) = (&config.te.links.model, config.te.virtual_peering.clone().unwrap_or_default());
        ensure!(!links.is_empty(), "{} has no [[link]] for traffic to arrive on", self.config.display());
        let has_tail_end =
            |&id: &LinkId| settings.tail_ends.is_empty() || settings.tail_ends.contains_key(&links[id].name);
        let targets: LinkSet = links.ids().filter(has_tail_end).collect();
        let source = |(asn, bytes): (Asn, BTreeMap<LinkId, Bps>)| {
            // Exporters say AS 0 for a source that they do not know.
            let can_be_asked = ![Asn(0), Asn::TRANS, config.settings.asn].contains(&asn);
            Source::new(asn, bytes.into_iter().collect(), if can_be_asked { targets } else { LinkSet::default() })
        };
        let mut sources: Vec<Source> = read(&self.traffic, links)?.into_iter().map(source).collect();
        fastrand::Rng::with_seed(self.seed).shuffle(&mut sources);
        sources.sort_by(|a, b| b.rate().0.total_cmp(&a.rate().0));

        let goal = Goal { objectives: vec![Objective::Balance], ..settings.goal };
        let run = Run {
            native: Choice::native(links, &sources),
            choice: choose(links, &sources, &goal),
            links,
            sources,
            goal,
        };
        if !run.is_balanced() {
            eprintln!("warning: {}", run.verdict());
        }
        if let Some(path) = &self.report {
            crate::files::save(run.page()?.as_bytes(), path)?;
        }
        Ok(if output.json {
            writeln!(output.out, "{}", serde_json::to_string(&run.json())?)
        } else {
            run.write(&mut output.out)
        }?)
    }
}

fn read(path: &Path, links: &Links) -> Result<BTreeMap<Asn, BTreeMap<LinkId, Bps>>> {
    let mut all = BTreeMap::<Asn, BTreeMap<LinkId, Bps>>::new();
    csv::read(path, crate::mrt::open(path)?, ["source", "link", "bytes"], |[source, link, bytes]| {
        let (source, link, bytes) = (as_number(source)?, link.link(links)?, bytes.bytes()?);
        if bytes > 0 {
            all.entry(source).or_default().entry(link).or_default().0 += bytes as f64;
        }
        Ok(())
    })?;
    Ok(all)
}

fn as_number(cell: Cell<'_>) -> Result<Asn> {
    let text = cell.text()?.to_ascii_lowercase();
    let number = text.strip_prefix("as").unwrap_or(&text).trim_start().parse();
    number.map(Asn).map_err(|_| cell.fault("is not an AS number such as 64500"))
}

impl Run<'_> {
    fn is_balanced(&self) -> bool {
        self.choice.imbalance <= 1.0 + self.goal.tolerance
    }

    fn tunnels(&self) -> impl Iterator<Item = (&Source, LinkId)> {
        self.sources.iter().zip(&self.choice.tunnels).filter_map(|(source, link)| Some((source, (*link)?)))
    }

    fn json(&self) -> Json<'_> {
        let tunnel = |(source, link): (&Source, LinkId)| JsonTunnel {
            source: source.asn.0,
            link: &self.links[link].name,
            bytes: source.rate().0 as u64,
        };
        let link = |id: LinkId| {
            let [native_bytes, bytes] = [&self.native, &self.choice].map(|choice| choice.loads[id.index()].0 as u64);
            JsonLink { name: &self.links[id].name, native_bytes, bytes }
        };
        Json {
            imbalance: self.choice.imbalance,
            native_imbalance: self.native.imbalance,
            balanced: self.is_balanced(),
            lower_bound: lower_bound(self.links, &self.sources, &self.goal),
            tunnels: self.tunnels().map(tunnel).collect(),
            links: self.links.ids().map(link).collect(),
        }
    }

    fn verdict(&self) -> String {
        let (before, after, count) = (self.native.imbalance, self.choice.imbalance, self.choice.count());
        let tunnels = if count == 1 { "1 tunnel takes".to_owned() } else { format!("{count} tunnels take") };
        let effect = match count {
            0 => format!("The imbalance is {before:.3} with no tunnel"),
            _ => format!("{tunnels} the imbalance from {before:.3} to {after:.3}"),
        };
        match lower_bound(self.links, &self.sources, &self.goal) {
            _ if !self.is_balanced() => {
                format!("{effect}. No choice was found that reaches {:.3}.", 1.0 + self.goal.tolerance)
            }
            Some(bound) if bound < count => format!("{effect}. The lower bound is {bound}."),
            _ if count > 0 => format!("{effect}. No fewer can."),
            _ => format!("{effect}."),
        }
    }

    fn share(&self, bytes: Bps) -> String {
        let total: f64 = self.native.loads.iter().map(|load| load.0).sum();
        format!("{:.2}%", 100.0 * bytes.0 / total.max(1.0))
    }

    fn link_rows(&self) -> impl Iterator<Item = [String; 4]> {
        self.links.ids().map(|id| {
            let [before, after] = [&self.native, &self.choice].map(|choice| self.share(choice.loads[id.index()]));
            [self.links[id].name.to_string(), self.links[id].capacity.to_string(), before, after]
        })
    }

    fn tunnel_rows(&self) -> impl Iterator<Item = [String; 4]> {
        self.tunnels().map(|(source, link)| {
            let from = joined(source.native.iter().map(|(link, _)| &self.links[*link].name), ", ");
            [source.asn.to_string(), self.share(source.rate()), from, self.links[link].name.to_string()]
        })
    }

    fn write(&self, out: &mut dyn Write) -> io::Result<()> {
        writeln!(out, "{}", self.verdict())?;
        for (headings, rows) in [(LINKS, Vec::from_iter(self.link_rows())), (TUNNELS, self.tunnel_rows().collect())] {
            if !rows.is_empty() {
                writeln!(out)?;
                let mut table = Table::new(out, &headings);
                rows.into_iter().try_for_each(|row| table.row(row))?;
                table.finish()?;
            }
        }
        Ok(())
    }

    /// Each link's utilisation over that of all links, as the tunnels are added one by one.
    fn progress(&self) -> Vec<Series> {
        let (mut loads, mut series) = (self.native.loads.clone(), Vec::new());
        let capacity: f64 = self.links.iter().map(|link| link.capacity.0).sum();
        let overall = loads.iter().map(|load| load.0).sum::<f64>().max(1.0) / capacity;
        series.extend(self.links.iter().map(|link| Series { name: link.name.to_string(), points: Vec::new() }));
        for (count, tunnel) in [None].into_iter().chain(self.tunnels().map(Some)).enumerate() {
            if let Some((source, link)) = tunnel {
                source.native.iter().for_each(|(from, bytes)| loads[from.index()].0 -= bytes.0);
                loads[link.index()].0 += source.rate().0;
            }
            for ((line, link), load) in series.iter_mut().zip(self.links.iter()).zip(&loads) {
                line.points.push((count as f64, load.0 / link.capacity.0 / overall));
            }
        }
        series
    }

    fn page(&self) -> Result<String> {
        let whole = |value: &f64| if value.fract() == 0.0 { format!("{value:.0}") } else { String::new() };
        let (mut page, progress) = (Page::new("Virtual peerings"), self.progress());
        page.paragraph(&self.verdict());
        page.table(LINKS, self.link_rows());
        page.heading("Load as the tunnels are added, the largest first");
        let top = progress.iter().flat_map(|line| &line.points).map(|point| point.1).fold(1.0, f64::max);
        page.plot(
            &Axis { title: "Tunnels", range: 0.0..self.choice.count().max(1) as f64, label: &whole },
            &Axis { title: "Load over even load", range: 0.0..top * 1.05, label: &|value| format!("{value:.1}") },
            &progress,
        )?;
        page.heading("How much the largest sources send");
        let total = self.sources.iter().map(|source| source.rate().0).sum::<f64>();
        let points = self.sources.iter().zip(1..).scan(0.0, |sum, (source, rank): (_, u32)| {
            *sum += source.rate().0;
            Some((f64::from(rank).log10(), 100.0 * *sum / total))
        });
        let powers =
            |power: &f64| if power.fract() == 0.0 { format!("{:.0}", 10f64.powf(*power)) } else { String::new() };
        page.plot(
            &Axis { title: "Sources", range: 0.0..(self.sources.len().max(10) as f64).log10(), label: &powers },
            &Axis { title: "Traffic", range: 0.0..100.0, label: &|value| format!("{value:.0}%") },
            &[Series { name: "Share of all traffic".into(), points: points.collect() }],
        )?;
        page.heading("Tunnels");
        page.table(TUNNELS, self.tunnel_rows());
        Ok(page.finish())
    }
}
