//! The primary-backup strategy: its plans against an exact solver, its budgets and its triggers.

use std::collections::BTreeMap;

use fastrand::Rng;
use good_lp::{Expression, ProblemVariables, Solution, SolverModel, microlp, variable};
use ipnet::IpNet;
use te::{
    LinkId, Links, Paths, Reason,
    egress::{Budget, Controller, Decision, Measurement, Outcome, Planner, PrimaryBackup, Settings, Trigger},
};

use crate::{
    failures::{CAPACITY, equal_links, instance, lower_bound, planned, planning},
    traces::{Dynamics, INTERVAL, Scenario, links, prefix, time},
};

fn joint(change: impl FnOnce(&mut PrimaryBackup)) -> Settings {
    let mut settings = planning(Planner::Joint);
    change(&mut settings.primary_backup);
    settings
}

/// The least worst failure load within the budgets: an integer programme over pairs of primary and backup.
fn exact(scenario: &Scenario, links: &Links, settings: &PrimaryBackup) -> f64 {
    let mut variables = ProblemVariables::new();
    let worst = variables.add(variable().min(0));
    let (mut constraints, mut changes, mut primaries) = (Vec::new(), Expression::default(), Expression::default());
    let mut loads = vec![vec![Expression::default(); links.len()]; links.len()];
    for (paths, rate) in scenario.paths.iter().zip(&scenario.rates[0]) {
        let choices = || links.ids().filter(|&link| paths.eligible.contains(link));
        let mut placed = Expression::default();
        for (primary, backup) in choices().flat_map(|p| choices().map(move |b| (p, b))).filter(|(p, b)| p != b) {
            let taken = variables.add(variable().binary());
            placed += taken;
            primaries += taken * f64::from(primary != paths.best);
            changes += taken * (f64::from(primary != paths.best) + f64::from(Some(backup) != paths.next));
            for failed in links.ids() {
                let used = if failed == primary { backup } else { primary };
                loads[failed.index()][used.index()] += taken * (rate / links[used].capacity.0);
            }
        }
        constraints.push(placed.eq(1));
    }
    constraints.extend(loads.into_iter().flatten().map(|load| load.leq(worst)));
    constraints.extend([changes.leq(settings.max_changes as f64), primaries.leq(settings.max_primary_changes as f64)]);
    variables.minimise(worst).using(microlp).with_all(constraints).solve().unwrap().value(worst)
}

#[test]
fn small_plans_are_close_to_the_integer_optimum() {
    let links = links(&[(CAPACITY, 1.0), (CAPACITY, 1.0), (1.5 * CAPACITY, 1.0), (CAPACITY, 1.0)]);
    let gap = |seed: u64| {
        let mut rng = Rng::with_seed(seed);
        let rates: Vec<f64> = (0..8).map(|_| 1e7 * f64::from(rng.u32(10..100))).collect();
        let mut scenario = Scenario::steady(&rates, 2);
        scenario.paths.fill_with(|| Paths::new([rng.u8(..4), rng.u8(..4), 0, 3].map(LinkId)).unwrap());
        let settings =
            joint(|it| (it.min_gain, it.max_primary_changes, it.max_changes) = (0.0, 2, 3 + seed as usize % 4));
        planned(&scenario, &links, &settings).weir.worst_failure / exact(&scenario, &links, &settings.primary_backup)
            - 1.0
    };
    let gaps: Vec<f64> = (0..24).map(gap).collect();
    assert!(gaps.iter().all(|gap| (-1e-6..0.1).contains(gap)) && gaps.iter().sum::<f64>() / 24.0 < 0.015, "{gaps:?}");
}

#[test]
fn on_five_links_it_nears_the_bound_and_beats_the_paper_at_the_same_disturbance() {
    let links = equal_links(5);
    let mut over_bound = Vec::new();
    for seed in 100..107 {
        let scenario = instance(seed, 5, 1000, 0.4);
        let paper = planned(&scenario, &links, &planning(Planner::Sequential));
        let cap = paper.disturbed.0 / scenario.peak() * (1.0 + 1e-6);
        let capped = planned(&scenario, &links, &joint(|it| it.max_disturbed = cap));
        assert!(capped.weir.worst_failure < paper.weir.worst_failure, "seed {seed}");
        assert!(capped.disturbed.0 <= paper.disturbed.0 * (1.0 + 1e-5), "seed {seed}");
        let weir = planned(&scenario, &links, &joint(|_| ()));
        over_bound.push(weir.weir.worst_failure / lower_bound(&scenario.rates[0], 5));
        let knee = planned(&scenario, &links, &joint(|it| it.budget = Budget::Knee));
        assert!(knee.steered * 2 < weir.steered && knee.weir.worst_failure < knee.bgp.worst_failure, "seed {seed}");
    }
    over_bound.sort_by(f64::total_cmp);
    assert!(over_bound[0] >= 1.0 - 1e-6 && over_bound[3] < 1.05, "{over_bound:?}");
}

#[test]
fn plans_keep_to_their_budgets_and_to_the_paths_and_never_make_things_worse() {
    let mut all_changes = 0;
    for seed in 0..60 {
        let mut rng = Rng::with_seed(seed);
        let count = rng.u8(1..6);
        let dynamics = Dynamics { drift: 0.3, jitter: 0.1, daily: 0.3 };
        let scenario = Scenario::weibull(seed, rng.usize(1..50), 6, dynamics).spread(count, rng.f64());
        let links = links(&(0..count).map(|_| (1e6 + rng.f64() * 3e9, 1.0)).collect::<Vec<_>>());
        let mut settings = planning(if seed % 3 == 0 { Planner::Sequential } else { Planner::Joint });
        let limits = &mut settings.primary_backup;
        (limits.max_primary_changes, limits.max_changes, limits.max_disturbed) =
            (rng.usize(..5), rng.usize(..9), rng.f64());
        settings.max_steered = rng.usize(1..15);
        let (limits, mut exits) = (&settings.primary_backup, BTreeMap::new());
        for interval in scenario.replay(&links, &settings).intervals {
            let (mut primaries, mut backups) = (0, 0);
            for change in &interval.decision.moves {
                let paths = scenario.routes()(change.prefix).unwrap();
                let [to, backup] = [&change.to, &change.backup].map(|name| links.find(name.as_ref()?.as_str()));
                let new = to.map_or((paths.best, paths.next), |to| (to, backup));
                assert!(
                    paths.eligible.contains(new.0) && new.1.is_some_and(|b| b != new.0 && paths.eligible.contains(b))
                );
                let old = exits.insert(change.prefix, new).unwrap_or((paths.best, paths.next));
                (primaries, backups) = (primaries + usize::from(old.0 != new.0), backups + usize::from(old.1 != new.1));
            }
            assert!(
                primaries <= limits.max_primary_changes && primaries + backups <= limits.max_changes,
                "seed {seed}"
            );
            assert!(interval.steered <= settings.max_steered, "seed {seed}");
            all_changes += primaries + backups;
            let front = &interval.decision.front;
            if let Some(chosen) = front.iter().find(|point| point.chosen).filter(|_| limits.planner == Planner::Joint) {
                let total: f64 = interval.decision.links.iter().map(|link| link.predicted_bps.0).sum();
                assert!(chosen.disturbed_bps.0 <= limits.max_disturbed * total * (1.0 + 1e-6), "seed {seed}");
                assert!(chosen.worst_failure_utilisation <= front[0].worst_failure_utilisation * (1.0 + 1e-6));
            }
        }
    }
    assert!(all_changes > 100);
}

/// Links a, b and c carry two prefixes each. BGP falls to the next link, so a failure doubles that one's load.
fn ring(prefix_: IpNet) -> Option<Paths> {
    let best = (0..6).find(|&k| prefix(k) == prefix_)? as u8 / 2;
    Paths::new([best, (best + 1) % 3, (best + 2) % 3].map(LinkId))
}

/// Ends interval `t`, in which every link of the ring had this utilisation.
fn tick(controller: &mut Controller, t: usize, utilisation: f64, routes: impl Fn(IpNet) -> Option<Paths>) -> Decision {
    let bytes = Scenario::steady(&[utilisation * CAPACITY / 2.0; 6], 1).trace().remove(0).bytes;
    controller.observe(time(t), Some(Measurement { duration: INTERVAL, bytes: &bytes, background: &[] }), &routes);
    controller.decide(time(t), &routes).clone()
}

#[test]
fn backups_are_spread_without_disturbing_any_traffic() {
    let mut controller = Controller::new(equal_links(3), joint(|_| ()));
    let calm = tick(&mut controller, 1, 0.2, ring);
    assert_eq!((calm.outcome, calm.moves.len()), (Outcome::Calm, 0));
    let failure = &calm.links[0].failure;
    assert_eq!((failure.max_utilisation, failure.takers[0].link.as_str(), failure.stranded_bps.0), (0.4, "b", 0.0));

    let decision = tick(&mut controller, 2, 0.4, ring);
    assert_eq!((decision.trigger, decision.moves.len()), (Some(Trigger::Failure), 3));
    assert!(decision.moves.iter().all(|change| matches!(change.reason, Reason::Backup { .. })));
    assert!(decision.links.iter().all(|link| link.failure.max_utilisation == 0.6 && link.failure.takers.len() == 2));
    assert!(controller.steering().all(|steering| steering.backup.is_some()));
    assert_eq!(tick(&mut controller, 3, 0.4, ring).moves, []);
}

#[test]
fn a_plan_outlives_the_failure_that_it_was_made_for() {
    let mut controller = Controller::new(equal_links(3), joint(|it| it.trigger = 0.7));
    tick(&mut controller, 1, 0.4, ring);
    let plan: Vec<_> = controller.steering().collect();
    let without_a = |prefix| {
        let paths = ring(prefix)?;
        Paths::new([paths.best, paths.next?, LinkId(1), LinkId(2)].into_iter().filter(|&link| link != LinkId(0)))
    };
    assert!((0..6).all(|k| controller.paths_changed(prefix(k), without_a(prefix(k))).is_none()));
    assert!(controller.is_rerouted());
    let during = tick(&mut controller, 2, 0.4, without_a);
    let loads: Vec<f64> = during.links.iter().map(|link| link.predicted_bps.0 / CAPACITY).collect();
    assert_eq!((during.trigger, loads), (Some(Trigger::Routing), vec![0.0, 0.6, 0.6]));
    assert_eq!((controller.steering().collect::<Vec<_>>(), controller.is_rerouted()), (plan, false));
}

#[test]
fn the_schedule_and_the_operator_start_a_search_below_the_trigger() {
    let mut controller = Controller::new(equal_links(3), joint(|it| it.schedule = Some(INTERVAL * 2)));
    let triggers = [1, 2, 3, 4].map(|t| tick(&mut controller, t, 0.1, ring).trigger);
    assert_eq!(triggers, [None, None, Some(Trigger::Schedule), None]);
    controller.clear();
    let nothing = Measurement { duration: INTERVAL, bytes: &[], background: &[] };
    let decision = controller.decide_now(time(4), nothing, ring);
    assert_eq!((decision.trigger, decision.moves.len()), (Some(Trigger::Operator), 3));
}

#[test]
fn a_plan_that_gains_too_little_is_not_applied() {
    let mut controller = Controller::new(equal_links(3), joint(|it| it.min_gain = 0.3));
    let decision = tick(&mut controller, 1, 0.6, ring);
    assert_eq!((decision.trigger, decision.outcome), (Some(Trigger::Utilisation), Outcome::GainTooSmall));
    assert_eq!(decision.moves, []);
}

#[test]
fn the_papers_search_stalls_where_failures_tie() {
    let mut controller = Controller::new(equal_links(3), planning(Planner::Sequential));
    assert_eq!(tick(&mut controller, 1, 0.4, ring).moves, []);
    let mut settings = planning(Planner::Sequential);
    settings.primary_backup.min_step = 0.0;
    controller.reconfigure(equal_links(3), settings);
    assert_eq!(tick(&mut controller, 2, 0.4, ring).moves.len(), 3);
}
