use std::time::Duration;

use good_lp::{Expression, ProblemVariables, Solution, SolverModel, microlp, variable};
use te::Bps;
use te::hop_by_hop::Settings;
use te::hop_by_hop::fluid::{Demand, Edge, Network, Run};

use super::random_edges;

const SUNNYVALE: usize = 1;
const KANSAS_CITY: usize = 4;
const ATLANTA: usize = 6;
const INDIANAPOLIS: usize = 10;

fn edge(a: usize, b: usize, micros: u64, mbps: f64) -> Edge {
    Edge { ends: [a, b], delay: Duration::from_micros(micros), capacity: Bps(mbps * 1e6) }
}

/// Seattle, Sunnyvale, Los Angeles, Denver, Kansas City, Houston, Atlanta, Washington, New York, Chicago,
/// Indianapolis. The last link is the one that fails.
fn abilene() -> Vec<Edge> {
    let west = [(0, 1, 6331), (0, 3, 9124), (1, 2, 2797), (1, 3, 8359), (2, 5, 12268), (3, 4, 4958), (4, 5, 5793)];
    let east = [(5, 6, 6269), (6, 7, 4848), (7, 8, 1826), (8, 9, 6370)];
    let wide = west.into_iter().chain(east).map(|(a, b, micros)| edge(a, b, micros, 1000.0));
    wide.chain([edge(4, 10, 4062, 100.0), edge(9, 10, 1464, 100.0), edge(6, 10, 3823, 200.0)]).collect()
}

fn run(edges: &[Edge], mbps: f64, settings: &Settings) -> Run {
    let demand = Demand { source: SUNNYVALE, destination: INDIANAPOLIS, rate: Bps(mbps * 1e6) };
    Network::new(11, edges.to_vec()).hop_by_hop(&[demand], settings)
}

#[track_caller]
fn assert_outcome(run: &Run, mbps: f64, direct: &[(usize, f64)]) {
    assert!((run.rates[0].mbps() / mbps - 1.0).abs() < 0.01, "{}", run.rates[0]);
    for &(router, expected) in direct {
        let share = run.shares.iter().find(|each| (each.router, each.next_hop) == (router, INDIANAPOLIS)).unwrap();
        assert!((share.share - expected).abs() < 0.015, "{share:?}");
    }
    // Only the routers next to the congestion split.
    let splitting = run.shares.iter().filter(|each| each.share < 1.0);
    splitting.for_each(|each| assert!(direct.iter().any(|(router, _)| *router == each.router), "{each:?}"));
}

#[test]
fn abilene_splits_as_in_the_paper() {
    let (edges, settings) = (abilene(), Settings::default());
    assert_outcome(&run(&edges, 30.0, &settings), 30.0, &[(KANSAS_CITY, 1.0)]);
    assert_outcome(&run(&edges, 160.0, &settings), 160.0, &[(KANSAS_CITY, 0.625)]);
    let unbounded = run(&edges, f64::INFINITY, &settings);
    assert_outcome(&unbounded, 400.0, &[(KANSAS_CITY, 0.25), (ATLANTA, 0.667)]);
    assert!(unbounded.throughput.iter().all(|(time, rate)| time.as_secs() < 15 || rate.mbps() > 360.0));
    assert_outcome(&run(&edges[..13], f64::INFINITY, &settings), 200.0, &[(KANSAS_CITY, 0.5)]);
}

#[test]
fn headroom_is_kept_while_there_is_room_elsewhere() {
    let settings = Settings { headroom: Some(0.2), ..Settings::default() };
    assert_outcome(&run(&abilene(), 160.0, &settings), 160.0, &[(KANSAS_CITY, 0.5)]);
}

/// The lowest sum of 1/x, in Gbit/s, by linear programming over the arcs, with tangents standing in for 1/x.
fn lowest_time(routers: usize, edges: &[Edge], demands: &[Demand]) -> f64 {
    let mut variables = ProblemVariables::new();
    let (mut constraints, mut objective) = (Vec::new(), Expression::default());
    let mut loads = vec![Expression::default(); 2 * edges.len()];
    for demand in demands {
        let (rate, time) =
            (variables.add(variable().min(0).max(demand.rate.0 / 1e9)), variables.add(variable().min(0)));
        objective += time;
        let tangents = (0..150).map(|step| 0.02 * 1.05_f64.powi(step));
        constraints.extend(tangents.map(|at| (time + rate / (at * at)).geq(2.0 / at)));
        let mut surplus = vec![Expression::default(); routers];
        surplus[demand.source] += rate;
        surplus[demand.destination] -= rate;
        for (arc, load) in loads.iter_mut().enumerate() {
            let (flow, ends) = (variables.add(variable().min(0)), edges[arc / 2].ends);
            *load += flow;
            surplus[ends[arc % 2]] -= flow;
            surplus[ends[1 - arc % 2]] += flow;
        }
        constraints.extend(surplus.into_iter().map(|surplus| surplus.eq(0)));
    }
    constraints.extend(loads.into_iter().enumerate().map(|(arc, load)| load.leq(edges[arc / 2].capacity.0 / 1e9)));
    variables.minimise(&objective).using(microlp).with_all(constraints).solve().unwrap().eval(objective)
}

#[test]
fn the_optimum_is_that_of_an_exact_solver_and_no_scheme_beats_it() {
    for seed in 0..25 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let routers = rng.usize(3..9);
        let edges = random_edges(&mut rng, routers, 10_000).into_iter();
        let edges: Vec<Edge> =
            edges.map(|(a, b, micros)| edge(a, b, micros, [155.0, 622.0, 2500.0][rng.usize(..3)])).collect();
        let demand = |_| {
            let source = rng.usize(..routers);
            let rate = Bps(if rng.u8(..3) == 0 { 4e8 } else { f64::INFINITY });
            Demand { source, destination: (source + rng.usize(1..routers)) % routers, rate }
        };
        let demands: Vec<Demand> = (0..=seed % 4).map(demand).collect();
        let (network, exact) = (Network::new(routers, edges.clone()), lowest_time(routers, &edges, &demands));
        let excess = |rates: &[Bps]| rates.iter().map(|rate| 1e9 / rate.0).sum::<f64>() / exact - 1.0;
        assert!(
            excess(&network.optimum(&demands)).abs() < 0.001,
            "seed {seed}: {}",
            excess(&network.optimum(&demands))
        );
        let weir = excess(&network.hop_by_hop(&demands, &Settings::default()).rates);
        let shortest = excess(&network.shortest_path(&demands));
        assert!((-0.001..shortest + 0.02).contains(&weir), "seed {seed}: {weir} against {shortest}");
        assert!(excess(&network.inverse_capacity(&demands)) > -0.001, "seed {seed}");
    }
}
