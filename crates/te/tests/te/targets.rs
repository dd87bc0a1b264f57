//! Whole traces, against the greedy, the linear programme and the hindsight bound.

use te::egress::{Objective, Settings};

use crate::traces::{Dynamics, Scenario, links};

fn pursuing(objectives: &[Objective]) -> Settings {
    Settings { objectives: objectives.into(), ..Settings::default() }
}

#[test]
#[cfg_attr(not(test_data), ignore = "needs WEIR_TEST_DATA")]
fn abilene_is_balanced_with_two_updates() {
    let scenario = Scenario::abilene(std::env::var("WEIR_TEST_DATA").unwrap().as_ref());
    let settings = Settings { max_updates: 2, ..Settings::default() };
    let summary = scenario.replay(&links(&[(1e10, 1.0); 3]), &settings).summary;
    assert!((summary.bgp.mean_imbalance - 1.47).abs() < 0.005, "{summary:?}");
    assert!(summary.weir.mean_imbalance <= 1.045 && summary.max_updates == 2, "{summary:?}");
}

#[test]
fn drifting_traffic_is_balanced_no_worse_than_by_the_greedy() {
    let links = links(&[(1e10, 1.0); 3]);
    let (mut weir, mut greedy) = (0.0, 0.0);
    for seed in 10..14 {
        let scenario = Scenario::weibull(seed, 2000, 72, Dynamics { drift: 0.05, jitter: 0.0, daily: 0.3 });
        weir +=
            scenario.replay(&links, &Settings { max_updates: 2, ..Settings::default() }).summary.weir.mean_imbalance;
        greedy += scenario.greedy(&links, 2, 6);
    }
    assert!(weir <= greedy, "{weir} against {greedy}");
}

#[test]
fn cost_comes_within_two_percent_of_the_linear_programme() {
    let scenario = Scenario::weibull(10, 500, 288, Dynamics { drift: 0.03, jitter: 0.03, daily: 0.3 }).spread(3, 0.8);
    let capacity = scenario.peak() * 0.5;
    let links = links(&[(capacity, 1.5), (capacity, 1.25), (capacity, 1.0)]);
    let [cost, together, balance] =
        [&[Objective::Cost][..], &[Objective::Cost, Objective::Balance], &[Objective::Balance]]
            .map(|objectives| scenario.replay(&links, &pursuing(objectives)).summary.weir);
    assert!(cost.cost < 1.02 * scenario.cheapest(&links).unwrap() && cost.overload_share < 0.001, "{cost:?}");
    assert!(cost.cost < together.cost && together.cost < 0.99 * balance.cost, "{together:?} {balance:?}");
    assert!(together.mean_imbalance < cost.mean_imbalance - 0.1, "{together:?} {cost:?}");
}

#[test]
fn billing_beats_balancing_even_at_one_price() {
    let scenario = Scenario::weibull(10, 300, 1008, Dynamics { drift: 0.02, jitter: 0.02, daily: 0.5 });
    let links = links(&[(scenario.peak() * 0.6, 1.0); 3]);
    let [billing, balance] =
        [Objective::Billing, Objective::Balance].map(|o| scenario.replay(&links, &pursuing(&[o])).summary);
    assert!(
        billing.bill_bound <= billing.weir.bill && billing.weir.bill < balance.weir.bill,
        "{billing:?} {balance:?}"
    );
}

#[test]
fn the_bill_drops_the_top_twentieth_and_honours_commits() {
    let mut scenario = Scenario::steady(&[0.0], 40);
    scenario.rates = (1..=40).map(|mbps| vec![f64::from(mbps) * 1e6]).collect();
    let committed = links(&[(1e9, 2.0), (1e9, 3.0), (1e9, 1.0)]);
    let committed = committed.iter().map(|link| te::Link { commit: te::Bps(10e6), ..link.clone() }).collect();
    let settings = Settings { max_updates: 0, ..Settings::default() };
    let summary = scenario.replay(&te::Links::new(committed).unwrap(), &settings).summary;
    assert_eq!((summary.weir.bill, summary.weir.cost), (2.0 * 38.0 + 30.0 + 10.0, 41.0));
    assert_eq!(summary.bill_bound, 20.0 + 30.0 + 14.0);
}
