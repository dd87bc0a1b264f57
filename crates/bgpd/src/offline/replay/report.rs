//! A replay as a page of plots.

use anyhow::Result;
use te::egress::{Figures, FrontPoint, Objective, ReplayedInterval, Strategy};
use te::{LinkId, UnixTime};

use super::{Run, date, percent};
use crate::offline::axes::{count, number, range_from};
use crate::offline::page::{Axis, Page, Series};
use crate::table::joined;

/// How many of the last moves are listed.
const MOVES: usize = 20;

pub(super) fn page(run: &Run) -> Result<String> {
    let (settings, intervals) = (&run.settings, &run.replay.intervals);
    let start = intervals.first().map_or(UnixTime(0), |interval| interval.decision.time);
    let mut report = Report { run, start, page: Page::new("Egress replay") };
    let objectives = joined(settings.objectives.iter().map(|it| format!("{it:?}").to_lowercase()), " and ");
    let aim = match settings.strategy {
        Strategy::Tabu => {
            let (updates, tabu) = (settings.max_updates, humantime::format_duration(settings.tabu));
            format!("optimised for {objectives} with at most {updates} updates each and a tabu of {tabu}")
        }
        Strategy::PrimaryBackup => {
            let (all, primaries) = (settings.primary_backup.max_changes, settings.primary_backup.max_primary_changes);
            format!("planned for the worst failure with at most {all} changes each, {primaries} of them of primaries")
        }
    };
    let length = humantime::format_duration(settings.interval);
    report.page.paragraph(&format!("{} intervals of {length} from {}, {aim}.", intervals.len(), date(start)));
    run.warnings.iter().for_each(|warning| report.page.paragraph(&format!("Warning: {warning}.")));
    report.page.table(Run::SUMMARY, run.summary());
    report.objectives()?;
    report.links()?;
    report.updates()?;
    report.front()?;
    report.moves();
    Ok(report.page.finish())
}

struct Report<'a> {
    run: &'a Run,
    start: UnixTime,
    page: Page,
}

impl Report<'_> {
    fn series(&self, name: &str, value: impl Fn(&ReplayedInterval) -> f64) -> Series {
        let point =
            |interval: &ReplayedInterval| (interval.decision.time.since(self.start).as_secs_f64(), value(interval));
        Series { name: name.into(), points: self.run.replay.intervals.iter().map(point).collect() }
    }

    fn plot_over_time(&mut self, y: &Axis, mut series: Vec<Series>) -> Result<()> {
        let span = series.iter().filter_map(|series| series.points.last()).map(|point| point.0).fold(1.0, f64::max);
        let units = [(86_400.0, "Days"), (3600.0, "Hours"), (60.0, "Minutes")];
        let (unit, name) = units.into_iter().find(|(unit, _)| span >= 3.0 * unit).unwrap_or((1.0, "Seconds"));
        series.iter_mut().flat_map(|series| &mut series.points).for_each(|point| point.0 /= unit);
        let title = format!("{name} since {}", date(self.start));
        self.page.plot(&Axis { title: &title, range: 0.0..span / unit, label: &number }, y, &series)
    }

    fn compare(&mut self, title: &str, meaning: &str, floor: f64, figure: fn(&Figures) -> f64) -> Result<()> {
        self.page.heading(title);
        self.page.paragraph(meaning);
        let series = vec![self.series("Weir", |i| figure(&i.weir)), self.series("Plain BGP", |i| figure(&i.bgp))];
        self.plot_over_time(&Axis { title, range: range_from(floor, &series), label: &number }, series)
    }

    fn objectives(&mut self) -> Result<()> {
        let meaning = "The highest utilisation of a link over that of all links together. 1 is even.";
        self.compare("Imbalance", meaning, 1.0, |figures| figures.imbalance)?;
        let meaning = "The highest utilisation, in percent, that the failure of any one link would have caused.";
        self.compare("Worst failure", meaning, 0.0, |figures| 100.0 * figures.worst_failure)?;
        let links = &self.run.links;
        if links.iter().any(|link| link.cost != links[LinkId(0)].cost) {
            self.compare("Cost", "Each link's Mbit/s times its price.", 0.0, |figures| figures.cost)?;
        }
        Ok(())
    }

    fn links(&mut self) -> Result<()> {
        let Run { links, replay, .. } = self.run;
        let (weir, bgp) = (&replay.summary.weir, &replay.summary.bgp);
        // One scale for both plots, so that they can be compared by eye.
        let range = 0.0..(weir.max_utilisation.max(bgp.max_utilisation) * 105.0).max(0.01);
        let y = Axis { title: "Utilisation", range, label: &|value| format!("{}%", number(value)) };
        type Side = fn(&ReplayedInterval) -> &Figures;
        for (title, side) in [("Links with Weir", (|i| &i.weir) as Side), ("Links under plain BGP", |i| &i.bgp)] {
            self.page.heading(title);
            let utilisation = |id: LinkId| {
                self.series(links[id].name.as_str(), |i| 100.0 * side(i).loads[id.index()].0 / links[id].capacity.0)
            };
            self.plot_over_time(&y, links.ids().map(utilisation).collect())?;
        }
        let headings =
            ["Link", ">Capacity", ">Price", ">Mean", ">95th percentile", ">Peak", ">Others' peak if it fails"];
        let row = |id: LinkId| {
            let (link, before, after) = (&links[id], &bgp.links[id.index()], &weir.links[id.index()]);
            let [peak_before, peak_after] = [before, after].map(|totals| percent(totals.max_bps.0 / link.capacity.0));
            [
                link.name.to_string(),
                link.capacity.to_string(),
                link.cost.to_string(),
                format!("{} → {}", before.mean_bps, after.mean_bps),
                format!("{} → {}", before.p95_bps, after.p95_bps),
                format!("{peak_before} → {peak_after}"),
                format!("{} → {}", percent(before.max_failure_utilisation), percent(after.max_failure_utilisation)),
            ]
        };
        self.page.heading("Each link, from plain BGP to Weir");
        self.page.table(headings, links.ids().map(row));
        Ok(())
    }

    fn updates(&mut self) -> Result<()> {
        self.page.heading("Steering");
        let series = vec![
            self.series("Prefixes steered", |interval| interval.steered as f64),
            self.series("Updates", |interval| interval.decision.moves.len() as f64),
        ];
        self.plot_over_time(&Axis { title: "Prefixes", range: range_from(0.0, &series), label: &count }, series)
    }

    /// The front of the first decision among those that had the most to choose from.
    fn front(&mut self) -> Result<()> {
        let decisions = self.run.replay.intervals.iter().map(|interval| &interval.decision);
        let longest = decisions.rev().max_by_key(|decision| decision.front.len());
        let Some(decision) = longest.filter(|decision| decision.front.len() > 1) else { return Ok(()) };
        let chosen = decision.front.iter().find(|point| point.chosen).map_or(0, |point| point.updates);
        self.page.heading("What each update buys");
        let time = date(decision.time);
        self.page.paragraph(&format!("The plans found at {time}, as predicted. The one with {chosen} was taken."));
        let most = decision.front.last().map_or(1, |point| point.updates);
        let x = Axis { title: "Updates", range: 0.0..most as f64, label: &count };
        for objective in &self.run.settings.objectives {
            let (title, floor, value): (_, _, fn(&FrontPoint) -> f64) = match objective {
                _ if self.run.settings.strategy == Strategy::PrimaryBackup => {
                    ("Worst failure", 0.0, |point| 100.0 * point.worst_failure_utilisation)
                }
                Objective::Balance => ("Imbalance", 1.0, |point| point.imbalance),
                Objective::Cost => ("Cost", 0.0, |point| point.cost),
                Objective::Billing => ("Bill", 0.0, |point| point.bill.unwrap_or(0.0)),
            };
            let points = decision.front.iter().map(|point| (point.updates as f64, value(point))).collect();
            let series = [Series { name: title.into(), points }];
            self.page.plot(&x, &Axis { title, range: range_from(floor, &series), label: &number }, &series)?;
        }
        Ok(())
    }

    fn moves(&mut self) {
        let decisions = self.run.replay.intervals.iter().map(|interval| &interval.decision);
        let moves = decisions.flat_map(|decision| decision.moves.iter().map(|change| (decision.time, change)));
        let rows = moves.rev().take(MOVES).map(|(time, change)| {
            let to = change.to.as_ref().map_or("BGP's choice".into(), ToString::to_string);
            let to = change.backup.as_ref().map_or(to.clone(), |backup| format!("{to}, then {backup}"));
            [date(time), change.prefix.to_string(), to, change.reason.to_string()]
        });
        if self.run.replay.summary.updates > 0 {
            self.page.heading("The last moves");
            self.page.table([">Time", "Prefix", "To", "Why"], rows);
        }
    }
}
