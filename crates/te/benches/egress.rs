//! The egress optimiser's figures: `WEIR_TEST_DATA=DIR cargo bench -p te --bench egress`. Without the variable, Abilene is left out.
//! Arguments after `--` choose sections by name.

#[path = "../tests/te/traces.rs"]
mod traces;

use std::{collections::HashMap, time::Duration};

use cpu_time::ThreadTime;
use te::{
    Bps, Link, Links, Paths,
    egress::{Controller, Measurement, Method, Objective, Predictor, Settings},
};
use traces::{Dynamics, INTERVAL, Scenario, links, prefix, time};

type Traces = [(&'static str, Scenario)];

/// The paper's prices (its section 3.6).
const PRICES: [f64; 3] = [1.5, 1.25, 1.0];
const CALM: Dynamics = Dynamics { drift: 0.03, jitter: 0.05, daily: 0.4 };

fn main() {
    let mut traces = vec![("Weibull", Scenario::weibull(100, 2000, 1008, CALM))];
    match std::env::var_os("WEIR_TEST_DATA") {
        Some(data) => traces.insert(0, ("Abilene", Scenario::abilene(data.as_ref()))),
        None => println!("Abilene is skipped: it needs WEIR_TEST_DATA."),
    }
    traces::run_sections(&[
        ("greedy", &|| greedy(&traces)),
        ("paper", &|| paper(&traces)),
        ("cost", &|| cost(&traces)),
        ("billing", &|| billing(&traces)),
        ("speed", &speed),
    ]);
}

fn equal_links() -> Links {
    links(&[(1e10, 1.0); 3])
}

fn pursuing(objective: Objective) -> Settings {
    Settings { objectives: vec![objective], ..Settings::default() }
}

fn papers(settings: Settings) -> Settings {
    Settings { method: Method::Paper, predictor: Predictor::LastValue, ..settings }
}

fn greedy(traces: &Traces) {
    println!("Mean imbalance on three equal links.");
    println!("{:<48} {:>7} {:>6} {:>7} {:>7} {:>12}", "trace", "updates", "BGP", "greedy", "Weir", "updates used");
    let row = |name: &str, scenarios: &[Scenario]| {
        for max_updates in [2, 10] {
            let mut means = [0.0; 4];
            for scenario in scenarios {
                let run = scenario.replay(&equal_links(), &Settings { max_updates, ..Settings::default() }).summary;
                let greedy = scenario.greedy(&equal_links(), max_updates, 6);
                let figures = [run.bgp.mean_imbalance, greedy, run.weir.mean_imbalance, run.mean_updates];
                means.iter_mut().zip(figures).for_each(|(mean, figure)| *mean += figure / scenarios.len() as f64);
            }
            let [bgp, greedy, weir, used] = means;
            println!("{name:<48} {max_updates:>7} {bgp:>6.3} {greedy:>7.4} {weir:>7.4} {used:>12.1}");
        }
    };
    traces.iter().for_each(|(name, scenario)| row(name, std::slice::from_ref(scenario)));
    for (drift, jitter) in [(0.05, 0.0), (0.15, 0.0), (0.05, 0.15)] {
        let day = |seed| Scenario::weibull(seed, 5000, 144, Dynamics { drift, jitter, daily: 0.3 });
        row(
            &format!("5,000 prefixes, drift {drift}, jitter {jitter}, 10 days"),
            &(100..110).map(day).collect::<Vec<_>>(),
        );
    }
}

fn paper(traces: &Traces) {
    println!("Mean imbalance (and updates per interval) on three equal links. By MED, 60% of the other paths tie.");
    let weir = Settings::default;
    let variants = [
        ("paper, no tabu", papers(Settings { tabu: Duration::ZERO, ..weir() }), 1.0),
        ("paper, tabu 30m", papers(Settings { tabu: INTERVAL * 3, ..weir() }), 1.0),
        ("paper, tabu 1h", papers(weir()), 1.0),
        ("paper, tabu 1h, LpEMA", Settings { predictor: Predictor::Lpema, ..papers(weir()) }, 1.0),
        ("paper, tabu 1h, MED", papers(weir()), 0.6),
        ("Weir", weir(), 1.0),
        ("Weir, no tabu", Settings { tabu: Duration::ZERO, ..weir() }, 1.0),
        ("Weir, last value", Settings { predictor: Predictor::LastValue, ..weir() }, 1.0),
        ("Weir, LpEMA", Settings { predictor: Predictor::Lpema, ..weir() }, 1.0),
        ("Weir, MED", weir(), 0.6),
    ];
    for (trace, scenario) in traces {
        println!("{trace:<24} {:>14} {:>14}", "max-updates 2", "max-updates 10");
        for (name, settings, ties) in &variants {
            let (mut scenario, mut rng) = (scenario.clone(), fastrand::Rng::with_seed(0));
            for paths in &mut scenario.paths {
                let tied = equal_links().ids().filter(|&id| id == paths.best || rng.f64() < *ties);
                *paths = Paths::new([paths.best].into_iter().chain(tied)).expect("there is a best link");
            }
            let [two, ten] = [2, 10].map(|max_updates| {
                let run = scenario.replay(&equal_links(), &Settings { max_updates, ..settings.clone() }).summary;
                format!("{:.3} ({:.1})", run.weir.mean_imbalance, run.mean_updates)
            });
            println!("  {name:<22} {two:>14} {ten:>14}");
        }
    }
}

fn cost(traces: &Traces) {
    println!("Cost over the linear programme's (and traffic above capacity), at prices {PRICES:?}.");
    println!("{:<8} {:>14} {:>16} {:>16} {:>16}", "trace", "link / peak", "BGP", "paper", "Weir");
    for (name, scenario) in traces {
        for size in [0.4, 0.6] {
            let links = links(&PRICES.map(|price| (scenario.peak() * size, price)));
            let optimum = scenario.cheapest(&links).expect("three such links carry the peak");
            let weir = scenario.replay(&links, &pursuing(Objective::Cost)).summary;
            let paper = scenario.replay(&links, &papers(pursuing(Objective::Cost))).summary;
            let [bgp, paper, weir] = [weir.bgp, paper.weir, weir.weir]
                .map(|totals| format!("{:.3} ({:.2}%)", totals.cost / optimum, totals.overload_share * 100.0));
            println!("{name:<8} {size:>14} {bgp:>16} {paper:>16} {weir:>16}");
        }
    }
}

fn billing(traces: &Traces) {
    println!("The bill over the hindsight bound. Each link can carry 0.6 of the peak.");
    println!("{:<14} {:<32} {:>6} {:>8} {:>8} {:>8}", "trace", "links", "BGP", "balance", "billing", "both");
    let month = [("Weibull month", Scenario::weibull(101, 1000, 31 * 144, CALM))];
    let tariffs = [("one price", [1.0; 3], 0.0), ("three prices, commits of a tenth", PRICES, 0.1)];
    for (name, scenario) in traces.iter().chain(&month) {
        for (tariff, prices, commit) in tariffs {
            let capacity = scenario.peak() * 0.6;
            let plain = links(&prices.map(|price| (capacity, price)));
            let committed = plain.iter().map(|link| Link { commit: Bps(capacity * commit), ..link.clone() });
            let links = Links::new(committed.collect()).expect("the commits are below the capacities");
            let both = [Objective::Balance, Objective::Billing];
            let [balance, billing, both] = [&both[..1], &both[1..], &both].map(|objectives| {
                scenario.replay(&links, &Settings { objectives: objectives.into(), ..Settings::default() }).summary
            });
            let [bgp, balance, billing, both] =
                [billing.bgp.bill, balance.weir.bill, billing.weir.bill, both.weir.bill]
                    .map(|bill| bill / billing.bill_bound);
            println!("{name:<14} {tariff:<32} {bgp:>6.3} {balance:>8.3} {billing:>8.3} {both:>8.3}");
        }
    }
}

fn speed() {
    println!("CPU time to take in an interval and decide, for 100,000 active prefixes and 20 links: median and worst.");
    let scenario = Scenario::weibull(100, 100_000, 12, CALM).spread(20, 0.8);
    let links = links(&std::array::from_fn::<_, 20, _>(|k| (4e8, 1.0 + k as f64 / 20.0)));
    let table: HashMap<_, _, foldhash::fast::RandomState> = (0..).map(prefix).zip(scenario.paths.clone()).collect();
    let routes = |prefix| table.get(&prefix).copied();
    let mut trace = scenario.trace();
    trace.iter_mut().flat_map(|interval| &mut interval.bytes).for_each(|(_, bytes)| *bytes += 1500);
    let all = [Objective::Balance, Objective::Cost, Objective::Billing];
    for (objectives, max_updates) in [(&all[..1], 10), (&all[..1], 100), (&all[1..2], 10), (&all[..], 10)] {
        let settings = Settings { objectives: objectives.into(), max_updates, ..Settings::default() };
        let mut controller = Controller::new(links.clone(), settings);
        let mut times = Vec::new();
        for (t, interval) in (1..).zip(&trace) {
            let measurement = Measurement { duration: INTERVAL, bytes: &interval.bytes, background: &[] };
            let start = ThreadTime::now();
            controller.observe(time(t), Some(measurement), routes);
            controller.decide(time(t), routes);
            times.push(start.elapsed());
        }
        times.sort();
        let name = format!("{objectives:?}, max-updates {max_updates}");
        println!("{name:<42} {:>8.1?} {:>8.1?}", times[times.len() / 2], times[times.len() - 1]);
    }
}
