//! The routes and the traffic of a replay.

use std::collections::BTreeMap;
use std::io::Read;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use foldhash::HashMap;
use ipnet::IpNet;
use rib::{Hop, Reach, Relation, Resolver, Rib};
use te::egress::Interval;
use te::{Paths, UnixTime};

use crate::config::Config;
use crate::exits::Exits;
use crate::mrt;
use crate::offline::csv;

/// Every routed prefix. One whose best path leaves by no link is `None`, and still hides the prefixes that cover it.
pub(super) struct Routes(HashMap<IpNet, Option<Paths>>);

/// A recorded next hop is taken as reachable, and as near as any other.
struct Reachable;

impl Resolver for Reachable {
    fn reach(&self, _: &Hop) -> Option<Reach> {
        Some(Reach::ASSURED)
    }
}

impl Routes {
    /// Reads MRT or CSV, going by the content.
    pub(super) fn read(path: &Path, config: &Config, warnings: &mut Vec<String>) -> Result<Self> {
        let unreadable = || format!("cannot read {}", path.display());
        let (mut content, mut head) = (mrt::open(path)?, Vec::new());
        content.by_ref().take(8).read_to_end(&mut head).with_context(unreadable)?;
        let content = head.chain(content);
        // After the time come the type, a table dump or BGP4MP, and a small subtype (RFC 6396 section 2).
        match head[..] {
            [_, _, _, _, 0, 12 | 13 | 16 | 17, 0, 0..32] => {
                Self::from_mrt(content, config, warnings).with_context(unreadable)
            }
            _ => Self::from_csv(path, content, config),
        }
    }

    fn from_csv(path: &Path, content: impl Read, config: &Config) -> Result<Self> {
        let links = &config.te.links.model;
        let mut routes = HashMap::<IpNet, Option<Paths>>::default();
        csv::read(path, content, ["prefix", "link"], |[prefix, link]| {
            let prefix = prefix.prefix()?;
            let id = link.link(links)?;
            if let Some(paths) = routes.entry(prefix).or_insert(Paths::new([id])) {
                paths.push(id);
            }
            Ok(())
        })?;
        Ok(Self(routes))
    }

    fn from_mrt(content: impl Read, config: &Config, warnings: &mut Vec<String>) -> Result<Self> {
        let (mut rib, import) = (Rib::new(config.settings.clone(), false), mrt::accept_all(true));
        let mut recorded = mrt::Recorded::new(Relation::Recorded);
        let load = mrt::read(content, &[], |steps| {
            steps.into_iter().try_for_each(|step| recorded.apply(step, &import, &mut rib, &Reachable))?;
            while rib.work(&Reachable) {}
            Ok(())
        })?;
        if let Some(first) = load.first_fault {
            warnings.push(format!(
                "{} malformed entries of the routes are left out, the first for: {first}",
                load.malformed
            ));
        }
        let exits = Exits { rib: &rib, config: &config.te };
        let routes: HashMap<_, _> = rib.prefixes_after(None).map(|prefix| (prefix, exits.paths(prefix))).collect();
        let example = rib.prefixes_after(None).find_map(|prefix| rib.exits(prefix).next());
        let example = example.context("it holds no route")?.hop.next_hop.address();
        ensure!(
            routes.values().any(Option::is_some),
            "no best path has the next hop of a [[link]]; the first has {example}"
        );
        Ok(Self(routes))
    }

    pub(super) fn paths(&self, prefix: IpNet) -> Option<Paths> {
        *self.0.get(&prefix)?
    }

    /// The longest routed prefix that covers `destination`, if it leaves by a link.
    fn carrying(&self, destination: IpNet) -> Option<IpNet> {
        let mut covering = std::iter::successors(Some(destination), IpNet::supernet);
        covering.find(|prefix| self.0.contains_key(prefix)).filter(|&prefix| self.paths(prefix).is_some())
    }
}

pub(super) struct Traffic {
    pub(super) intervals: Vec<Interval>,
    /// How long an interval is: as configured, unless the rows lie further apart.
    pub(super) interval: Duration,
    /// Bytes that were left out because no route takes them to a link.
    pub(super) unrouted_bytes: u64,
}

impl Traffic {
    /// Reads `time,prefix,bytes` in any order. A row counts for the longest route that covers its prefix.
    pub(super) fn read(path: &Path, routes: &Routes, interval: Duration, warnings: &mut Vec<String>) -> Result<Self> {
        let mut rows = BTreeMap::<UnixTime, Vec<(IpNet, u64)>>::new();
        let mut carriers = HashMap::default();
        let (mut routed, mut unrouted, mut example) = (0u64, 0u64, None);
        // Rows come in runs of one time, and a date is slow to parse.
        let mut run = (String::new(), UnixTime(0));
        csv::read(path, mrt::open(path)?, ["time", "prefix", "bytes"], |[time, prefix, bytes]| {
            if time.text()? != run.0 {
                run = (time.text()?.to_owned(), time.time()?);
            }
            let (prefix, amount) = (prefix.prefix()?, bytes.bytes()?);
            let row = rows.entry(run.1).or_default();
            let sum = match *carriers.entry(prefix).or_insert_with(|| routes.carrying(prefix)) {
                Some(route) => {
                    row.push((route, amount));
                    &mut routed
                }
                None => {
                    example.get_or_insert(prefix);
                    &mut unrouted
                }
            };
            *sum = sum.saturating_add(amount);
            Ok(())
        })?;
        if let Some(example) = example.filter(|_| unrouted > 0) {
            let file = path.display();
            ensure!(routed > 0, "no traffic in {file} has a route over a link; the first row is for {example}");
            let share = 100.0 * unrouted as f64 / (routed as f64 + unrouted as f64);
            warnings.push(format!("{share:.2}% of the bytes, such as those to {example}, have no route over a link"));
        }
        let (intervals, length) = into_intervals(rows, interval);
        if length != interval {
            let [length, interval] = [length, interval].map(humantime::format_duration);
            warnings
                .push(format!("the traffic's times are {length} apart, so that is the interval and not {interval}"));
        }
        Ok(Self { intervals, interval: length, unrouted_bytes: unrouted })
    }
}

/// Gathers rows that lie closer than `interval`, counting from the first. Returns the intervals and their length.
fn into_intervals(rows: BTreeMap<UnixTime, Vec<(IpNet, u64)>>, interval: Duration) -> (Vec<Interval>, Duration) {
    let mut gaps: Vec<Duration> = rows.keys().zip(rows.keys().skip(1)).map(|(&a, b)| b.since(a)).collect();
    gaps.sort();
    let step = gaps.first().copied().unwrap_or(interval);
    // A collector's clock may be a little early or late.
    let slack = (step / 2).min(interval / 20);
    let length = if step > interval + slack { step } else { interval };
    let first = rows.keys().next().copied().unwrap_or_default();
    let last = rows.keys().next_back().copied().unwrap_or_default();
    let mut intervals: Vec<Interval> = Vec::new();
    for (time, mut bytes) in rows {
        let elapsed = (time.since(first) + slack).as_secs() / length.as_secs() * length.as_secs();
        let time = if step + slack >= length { time } else { first + Duration::from_secs(elapsed) };
        match intervals.last_mut().filter(|open| open.time == time) {
            Some(open) => open.bytes.append(&mut bytes),
            None => intervals.push(Interval { time, duration: length, bytes }),
        }
    }
    if let Some(open) = intervals.last_mut().filter(|_| step + slack < length) {
        open.duration = length.min(last.since(open.time) + gaps[gaps.len() / 2]);
    }
    // The result must not depend on the order of the rows, nor on how a prefix's bytes are divided among them.
    for Interval { bytes, .. } in &mut intervals {
        bytes.sort_unstable();
        bytes.dedup_by(|next, kept| {
            let same = next.0 == kept.0;
            kept.1 = kept.1.saturating_add(if same { next.1 } else { 0 });
            same
        });
    }
    (intervals, length)
}
