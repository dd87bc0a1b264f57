//! The primary-backup strategy's figures: `cargo bench -p te --bench primary_backup`.
//! Arguments after `--` choose sections by name.

#[path = "../tests/te/failures.rs"]
mod failures;
#[path = "../tests/te/traces.rs"]
#[allow(dead_code, reason = "most of it serves the other strategy")]
mod traces;

use std::collections::HashMap;

use cpu_time::ThreadTime;
use failures::{equal_links, half_reachable, instance, lower_bound, planned, planning};
use fastrand::Rng;
use te::{
    LinkId, Paths,
    egress::{Budget, Controller, Measurement, Planner, PrimaryBackup, Settings},
};
use traces::{INTERVAL, Scenario, prefix, time};

const SEEDS: u64 = 20;

fn main() {
    traces::run_sections(&[("plan", &plan), ("events", &events), ("speed", &speed)]);
}

fn quantile(mut values: Vec<f64>, share: f64) -> f64 {
    values.sort_by(f64::total_cmp);
    values[((values.len() - 1) as f64 * share).round() as usize]
}

fn tuned(planner: Planner, change: impl FnOnce(&mut PrimaryBackup)) -> Settings {
    let mut settings = planning(planner);
    change(&mut settings.primary_backup);
    settings
}

/// The strategies of the paper's section 5, and Weir's.
fn strategies() -> [(&'static str, Settings); 5] {
    let backups_never = |settings: &mut PrimaryBackup| {
        (settings.failure_trigger, settings.routing_trigger) = (Some(f64::INFINITY), f64::INFINITY);
    };
    [
        ("no re-optimisation", tuned(Planner::Sequential, |settings| settings.max_changes = 0)),
        ("primary only", tuned(Planner::Sequential, backups_never)),
        ("paper's heuristic", planning(Planner::Sequential)),
        ("Weir", planning(Planner::Joint)),
        ("Weir, to the knee", tuned(Planner::Joint, |settings| settings.budget = Budget::Knee)),
    ]
}

fn plan() {
    println!(
        "One plan from BGP's choice, for 1,000 prefixes and {SEEDS} seeds. Load is the worst failure's over the bound."
    );
    for count in [5, 20] {
        let links = equal_links(count);
        let instances: Vec<Scenario> = (0..SEEDS).map(|seed| instance(seed, count, 1000, 0.4)).collect();
        let run = |settings: &dyn Fn(usize) -> Settings| -> Vec<[f64; 3]> {
            let figures = |(seed, scenario): (usize, &Scenario)| {
                let after = planned(scenario, &links, &settings(seed));
                let changes = after.decision.front.iter().find(|point| point.chosen).map_or(0, |point| point.updates);
                let load = after.weir.worst_failure / lower_bound(&scenario.rates[0], count);
                [load, after.disturbed.0 / scenario.peak(), changes as f64]
            };
            instances.iter().enumerate().map(figures).collect()
        };
        let print = |name: &str, runs: &[[f64; 3]]| {
            let at = |figure: usize, share| quantile(runs.iter().map(|run| run[figure]).collect(), share);
            let (median, high, disturbed, changes) = (at(0, 0.5), at(0, 0.9), at(1, 0.5) * 100.0, at(2, 0.5));
            println!("  {name:<36} {median:>11.3} {high:>9.3} {disturbed:>8.1}% {changes:>8}");
        };
        println!("{:<38} median load 9th decile disturbed  changes", format!("{count} links"));
        strategies().iter().for_each(|(name, settings)| print(name, &run(&|_| settings.clone())));
        let paper = run(&|_| planning(Planner::Sequential));
        print(
            "paper's, with no stopping rule",
            &run(&|_| tuned(Planner::Sequential, |settings| settings.min_step = 0.0)),
        );
        let capped =
            run(&|seed| tuned(Planner::Joint, |settings| settings.max_disturbed = paper[seed][1] * (1.0 + 1e-6)));
        print("Weir, disturbing no more than it", &capped);
        let no_worse = capped.iter().zip(&paper).filter(|(weir, paper)| weir[0] <= paper[0] + 1e-6).count();
        println!("  So capped, Weir's load is at most the paper's heuristic's for {no_worse} of {SEEDS} seeds.");
    }
}

/// The routes and rates of each interval of ten periods of events, after the paper's section 6.5. Transient failures
/// need no event: the load is measured for every single failure in every interval.
fn story(seed: u64, count: u8) -> Vec<Scenario> {
    let mut rng = Rng::with_seed(seed ^ 0x5eed);
    let mut base = instance(seed, count, 1000, if count == 5 { 0.35 } else { 0.25 });
    base.rates.truncate(1);
    let mut story = Vec::new();
    for _ in 0..10 {
        let (event, lasting_failure) = (rng.u8(..4), (rng.u8(..10) < 3).then(|| LinkId(rng.u8(..count))));
        for (paths, rate) in base.paths.iter_mut().zip(&mut base.rates[0]) {
            match event {
                0 if rng.u8(..5) == 0 => *rate *= 1.6,
                1 if rng.u8(..5) == 0 => *rate /= 1.6,
                2 if rng.u8(..5) == 0 => *paths = half_reachable(count, &mut rng),
                _ => {}
            }
        }
        let trend = [1.0, 1.0, 1.04, 1.0 / 1.04][rng.usize(..4)];
        for step in 0..3 {
            base.rates[0].iter_mut().for_each(|rate| *rate *= trend * (0.98 + 0.04 * rng.f64()));
            let mut interval = base.clone();
            if let Some(failed) = lasting_failure.filter(|_| step == 1) {
                for paths in &mut interval.paths {
                    let order = [paths.best].into_iter().chain(paths.next).chain((0..count).map(LinkId));
                    let left = order.filter(|&link| link != failed && paths.eligible.contains(link));
                    *paths = Paths::new(left).expect("every prefix has two links");
                }
            }
            story.push(interval);
        }
    }
    story
}

/// The worst failure load after each decision, the traffic disturbed as a share of one interval's, and the updates.
fn live(story: &[Scenario], count: u8, settings: &Settings) -> (Vec<f64>, f64, usize) {
    let mut controller = Controller::new(equal_links(count), settings.clone());
    let (mut loads, mut disturbed, mut updates) = (Vec::new(), 0.0, 0);
    for (t, interval) in (1..).zip(story) {
        let measurement = Measurement { duration: INTERVAL, bytes: &interval.trace()[0].bytes, background: &[] };
        controller.observe(time(t), Some(measurement), interval.routes());
        let decision = controller.decide(time(t), interval.routes());
        let chosen = decision.front.iter().find(|point| point.chosen);
        disturbed += chosen.map_or(0.0, |point| point.disturbed_bps.0 / interval.peak());
        updates += chosen.map_or(0, |point| point.updates);
        // While one link is down, the load that counts is the one it causes, and not that of a second failure.
        let is_down = |link| interval.paths.iter().all(|paths| !paths.eligible.contains(LinkId(link)));
        let utilisations = decision.links.iter().map(|link| match (0..count).any(is_down) {
            true => link.predicted_bps.0 / failures::CAPACITY,
            false => link.failure.max_utilisation,
        });
        loads.push(utilisations.fold(0.0, f64::max));
    }
    (loads, disturbed, updates)
}

fn events() {
    println!("Thirty intervals of events; medians of {SEEDS} seeds. Load is the worst failure's, after each decision.");
    for count in [5, 20] {
        println!("{:<38} peak load  mean load  disturbed  changes", format!("{count} links"));
        let stories: Vec<_> = (0..SEEDS).map(|seed| story(seed, count)).collect();
        let capped = ("Weir, max-disturbed = 0.02", tuned(Planner::Joint, |settings| settings.max_disturbed = 0.02));
        for (name, settings) in strategies().into_iter().take(4).chain([capped]) {
            let figures = |story: &Vec<Scenario>| {
                let (loads, disturbed, updates) = live(story, count, &settings);
                let mean = loads.iter().sum::<f64>() / loads.len() as f64;
                [quantile(loads, 1.0) * 100.0, mean * 100.0, disturbed * 100.0, updates as f64]
            };
            let runs: Vec<[f64; 4]> = stories.iter().map(figures).collect();
            let [peak, mean, disturbed, changes] =
                [0, 1, 2, 3].map(|k| quantile(runs.iter().map(|run| run[k]).collect(), 0.5));
            println!("  {name:<36} {peak:>8.1}% {mean:>9.1}% {disturbed:>9.0}% {changes:>8}");
        }
    }
}

fn speed() {
    let scenario = instance(0, 20, 100_000, 0.5);
    let table: HashMap<_, _, foldhash::fast::RandomState> = (0..).map(prefix).zip(scenario.paths.clone()).collect();
    let mut bytes = scenario.trace().remove(0).bytes;
    bytes.iter_mut().for_each(|(_, bytes)| *bytes += 1500);
    let mut controller = Controller::new(equal_links(20), planning(Planner::Joint));
    let start = ThreadTime::now();
    let routes = |prefix| table.get(&prefix).copied();
    controller.observe(time(1), Some(Measurement { duration: INTERVAL, bytes: &bytes, background: &[] }), routes);
    let moves = controller.decide(time(1), routes).moves.len();
    println!("A plan for 100,000 active prefixes and 20 links: {:.0?} of CPU time, {moves} updates.", start.elapsed());
}
