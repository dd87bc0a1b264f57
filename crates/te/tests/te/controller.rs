//! The controller as the daemon drives it.

use std::{collections::BTreeMap, time::Duration};

use ipnet::IpNet;
use te::{
    Bps, LinkId, LinkName, Links, Paths, Reason,
    egress::{Controller, Decision, Measurement, Objective, Outcome, Predictor, Settings},
};

use crate::traces::{INTERVAL, links, prefix, time};

fn two_links() -> Links {
    links(&[(1e9, 1.0); 2])
}

/// Every prefix has a path over both links, and BGP takes the first.
fn both(_: IpNet) -> Option<Paths> {
    Paths::new([LinkId(0), LinkId(1)])
}

fn bytes(mbps: &[u64], duration: Duration) -> Vec<(IpNet, u64)> {
    mbps.iter().enumerate().map(|(k, mbps)| (prefix(k), mbps * 125_000 * duration.as_secs())).collect()
}

/// Ends interval `t`, in which prefix `k` had `mbps[k]`.
fn tick(controller: &mut Controller, t: usize, mbps: &[u64]) -> Decision {
    let measurement = Measurement { duration: INTERVAL, bytes: &bytes(mbps, INTERVAL), background: &[] };
    controller.observe(time(t), Some(measurement), both);
    controller.decide(time(t), both).clone()
}

fn steered(controller: &Controller) -> BTreeMap<IpNet, LinkName> {
    controller.steering().map(|steering| (steering.prefix, steering.shares[0].link.clone())).collect()
}

fn on_b(prefixes: &[usize]) -> BTreeMap<IpNet, LinkName> {
    prefixes.iter().map(|&k| (prefix(k), "b".into())).collect()
}

/// Only moving prefix 0 balances this in one update.
const EVEN: [u64; 4] = [300, 150, 100, 50];

fn balanced(settings: Settings) -> Controller {
    let mut controller = Controller::new(two_links(), settings);
    tick(&mut controller, 1, &EVEN);
    assert_eq!(steered(&controller), on_b(&[0]));
    controller
}

#[test]
fn a_decision_shows_its_front_its_loads_and_its_reason() {
    let controller = balanced(Settings::default());
    let decision = controller.last_decision().unwrap();
    let front: Vec<_> = decision.front.iter().map(|point| (point.updates, point.imbalance, point.chosen)).collect();
    assert_eq!(front, [(0, 2.0, false), (1, 1.0, true)]);
    let loads: Vec<_> = decision.links.iter().map(|link| (link.predicted_bps.mbps(), link.bgp_bps.mbps())).collect();
    assert_eq!(loads, [(300.0, 600.0), (300.0, 0.0)]);
    let reason = &decision.moves[0].reason;
    assert_eq!(reason.to_string(), "Moved 300Mbps off a to even out the links: imbalance 2.000 to 1.000.");
    assert_eq!(serde_json::to_value(reason).unwrap()["kind"], "balance");
    assert_eq!(controller.tabu_until(prefix(0), time(2)), Some(time(7)));
}

#[test]
fn a_useful_move_outlasts_its_tabu_and_an_idle_one_does_not() {
    let mut controller = balanced(Settings::default());
    assert!((2..20).all(|t| tick(&mut controller, t, &EVEN).moves.is_empty()));
    (20..30).for_each(|t| drop(tick(&mut controller, t, &[0, 100, 60, 40])));
    assert_eq!(steered(&controller), on_b(&[1]));
}

#[test]
fn load_that_cannot_move_still_counts() {
    let mut controller = Controller::new(two_links(), Settings::default());
    let routes = |p| if p == prefix(0) { Paths::new([LinkId(0)]) } else { both(p) };
    let background = [0, bytes(&[400], INTERVAL)[0].1];
    let measurement = Measurement { duration: INTERVAL, bytes: &bytes(&EVEN, INTERVAL), background: &background };
    controller.observe(time(1), Some(measurement), routes);
    controller.decide(time(1), routes);
    assert_eq!(steered(&controller), on_b(&[2]));
}

#[test]
fn without_flow_data_it_holds_still_and_then_lets_go_within_the_budget() {
    let mut controller = Controller::new(two_links(), Settings { max_updates: 1, ..Settings::default() });
    assert_eq!(controller.decide(time(0), both).outcome, Outcome::NoFlowData { seconds: 0 });
    (1..=2).for_each(|t| drop(tick(&mut controller, t, &[100; 4])));
    for t in 3..8 {
        let decision = tick(&mut controller, t, &[]);
        assert_eq!((decision.outcome, decision.moves), (Outcome::NoFlowData { seconds: (t as u64 - 2) * 600 }, vec![]));
    }
    for (t, left) in [(8, 1), (9, 0)] {
        assert!(matches!(tick(&mut controller, t, &[]).outcome, Outcome::LettingGo { .. }));
        assert_eq!(steered(&controller).len(), left);
    }
}

#[test]
fn old_data_is_not_acted_on() {
    let mut controller = Controller::new(two_links(), Settings::default());
    let measurement = Measurement { duration: INTERVAL, bytes: &bytes(&EVEN, INTERVAL), background: &[] };
    controller.observe(time(1), Some(measurement), both);
    assert_eq!(controller.decide(time(4), both).outcome, Outcome::NoFlowData { seconds: 1800 });
}

#[test]
fn a_move_ends_with_its_path_and_does_not_return_with_it() {
    let mut controller = balanced(Settings::default());
    assert_eq!(controller.paths_changed(prefix(0), both(prefix(0))), None);
    assert_eq!(controller.paths_changed(prefix(0), Paths::new([LinkId(0)])).unwrap().reason, Reason::PathLost);
    controller.paths_changed(prefix(0), both(prefix(0)));
    assert_eq!(steered(&controller), on_b(&[]));
}

#[test]
fn pinned_prefixes_are_load_and_excluded_ones_stay() {
    let settings =
        Settings { pinned: on_b(&[3]), excluded: vec!["10.0.0.0/24".parse().unwrap()], ..Settings::default() };
    let mut controller = Controller::new(two_links(), settings);
    tick(&mut controller, 1, &EVEN);
    assert_eq!(steered(&controller), on_b(&[1, 2, 3]));
    controller.clear();
    assert_eq!(steered(&controller), on_b(&[3]));
}

#[test]
fn a_standby_mirrors_adds_nothing_and_carries_on_with_the_tabu() {
    let mut standby = Controller::new(two_links(), Settings::default());
    let first = |k| BTreeMap::from([(prefix(k), ("b".into(), None))]);
    standby.follow(time(0), &first(0));
    standby.follow(time(7), &first(3));
    assert_eq!(tick(&mut standby, 8, &EVEN).outcome, Outcome::Standby);
    assert_eq!(steered(&standby), on_b(&[3]));
    standby.take_over();
    tick(&mut standby, 9, &EVEN);
    assert_eq!(steered(&standby), on_b(&[1, 2, 3]));
}

#[test]
fn a_decision_on_demand_uses_a_partial_interval_if_it_says_enough() {
    let mut controller = Controller::new(two_links(), Settings { tabu: Duration::ZERO, ..Settings::default() });
    let run = |controller: &mut Controller, seconds, mbps: &[u64]| {
        let duration = Duration::from_secs(seconds);
        let partial = Measurement { duration, bytes: &bytes(mbps, duration), background: &[] };
        controller.decide_now(time(1) + duration, partial, both).links[0].bgp_bps
    };
    assert_eq!(run(&mut controller, 2, &EVEN), Bps(6e8));
    assert_eq!(steered(&controller), on_b(&[0]));
    tick(&mut controller, 1, &EVEN);
    assert_eq!(run(&mut controller, 2, &[5]), Bps(6e8));
    assert_eq!(run(&mut controller, 200, &[5]), Bps(5e6));
}

#[test]
fn a_reload_keeps_moves_by_link_name() {
    let mut controller = balanced(Settings::default());
    let named = |names: &[&str]| Links::new(names.iter().map(|name| te::Link::new(name, Bps(2e9))).collect()).unwrap();
    assert_eq!(controller.reconfigure(named(&["b", "c", "a"]), Settings::default()), []);
    let decision = controller.decide(time(1), |_| Paths::new([LinkId(2), LinkId(0)]));
    let loads: Vec<_> = decision.links.iter().map(|link| link.predicted_bps.mbps()).collect();
    assert_eq!((loads, decision.links[2].percentile_bps), (vec![300.0, 0.0, 300.0], Bps(6e8)));
    assert_eq!(controller.reconfigure(named(&["a"]), Settings::default())[0].prefix, prefix(0));
    assert_eq!(steered(&controller), on_b(&[]));
}

#[test]
fn state_survives_a_restart_while_routes_are_learned_again() {
    let saved = balanced(Settings::default()).export();
    let mut controller = Controller::new(two_links(), Settings::default());
    controller.restore(serde_json::from_str(&serde_json::to_string(&saved).unwrap()).unwrap());
    assert_eq!(controller.export(), saved);
    assert_eq!(controller.paths_changed(prefix(0), Paths::new([LinkId(0)])), None);
    assert_eq!(controller.tabu_until(prefix(0), time(2)), Some(time(7)));
    assert_eq!(tick(&mut controller, 2, &EVEN).links[0].percentile_bps, Bps(6e8));
    assert_eq!(steered(&controller), on_b(&[0]));
}

#[test]
fn short_intervals_merge_into_five_minute_samples_and_months_start_afresh() {
    let duration = Duration::from_secs(60);
    let settings = Settings { interval: duration, max_updates: 0, billing_day: 2, ..Settings::default() };
    let mut controller = Controller::new(two_links(), settings);
    let mut percentile_after = |minute: u32, mbps| {
        let now = time(0) + duration * minute;
        controller.observe(
            now,
            Some(Measurement { duration, bytes: &bytes(&[mbps], duration), background: &[] }),
            both,
        );
        controller.decide(now, both).links[0].percentile_bps.mbps().round()
    };
    let percentiles: Vec<f64> = (1..=100).map(|m| percentile_after(m, if m % 5 == 0 { 600 } else { 100 })).collect();
    assert_eq!(percentiles[99], 200.0);
    assert_eq!(percentile_after(24 * 60 + 1, 7), 7.0);
}

#[test]
fn lpema_follows_the_papers_equations() {
    let settings = Settings { predictor: Predictor::Lpema, max_updates: 0, ..Settings::default() };
    let mut controller = Controller::new(two_links(), settings);
    let predicted = [(1, 100), (2, 200), (3, 500)].map(|(t, r)| tick(&mut controller, t, &[r]).links[0].bgp_bps.mbps());
    // α is 0.9 / (1 + 100/100), and then 0.9 / (1 + 300/200).
    let expected = [100.0, 145.0, 145.0 + 0.36 * 355.0];
    assert!(predicted.iter().zip(expected).all(|(a, b)| (a - b).abs() < 1e-3), "{predicted:?}");
}

#[test]
fn capacity_outranks_cost() {
    let settings = Settings { objectives: vec![Objective::Cost], max_utilisation: 0.8, ..Settings::default() };
    let mut controller = Controller::new(links(&[(5e8, 1.0), (1e9, 9.0)]), settings);
    let decision = tick(&mut controller, 1, &EVEN);
    assert!(matches!(decision.moves[0].reason, Reason::Overload { .. }));
    assert_eq!(decision.links[0].predicted_bps.mbps().round(), 350.0);
}

#[test]
fn prefixes_beyond_the_limit_on_memory_still_count_as_load() {
    let mut controller = Controller::new(two_links(), Settings::default());
    let decision = tick(&mut controller, 1, &vec![1; 260_000]);
    assert_eq!((decision.links[0].bgp_bps.mbps().round(), decision.moves.len()), (260_000.0, 10));
}
