//! What the operator decides and sees: modes, pauses, pins, reasons, lost flow data and restarts.

use anyhow::{Result, ensure};
use weir_lab::Signal;

use super::{
    APPLY, PREFIXES, balance, basis, border, column, controller, decide, hears_steering, post_demand, says, steered,
};
use crate::star::same;

#[test]
fn advice_is_shown_with_its_reasons_and_announced_only_once_the_mode_is_apply() -> Result<()> {
    let (star, border) = controller(&["[te.egress]"])?;
    let report = decide(star.weir())?;
    assert_eq!(column(&report["prefixes"], "status"), ["advised"; 4]);
    assert_eq!(column(&report["prefixes"], "bgp_link"), ["a"; 4]);
    let front = &report["egress"]["decision"]["front"];
    assert_eq!(column(front, "updates").first(), Some(&0.into()), "{front}");
    let imbalances: Vec<_> = column(front, "imbalance").iter().filter_map(|value| value.as_f64()).collect();
    assert!((imbalances[0] - 3.0).abs() < 0.01 && imbalances[imbalances.len() - 1] < 1.01, "{front}");
    star.hears(&border, &[])?;

    star.reload(&[&basis(""), APPLY])?;
    for prefix in hears_steering(&star, &border, &[2, 2, 3, 3])?.keys() {
        let explanation = star.weir().run(&format!("weir explain {prefix}"))?;
        assert!(explanation.contains("applied") && explanation.contains("off a"), "{explanation}");
    }
    says(&star, "off a")?;
    assert_eq!(column(&star.show("links")?, "steered"), [0, 2, 2]);

    star.reload(&[&basis("")])?;
    star.hears(&border, &[])
}

#[test]
fn a_pause_freezes_and_clear_returns_to_bgp_until_resume() -> Result<()> {
    let (star, border) = controller(&[APPLY, "max-updates = 2"])?;
    let weir = star.weir();
    decide(weir)?;
    let first = hears_steering(&star, &border, &[2, 3])?;
    weir.run("weir te pause")?;
    says(&star, "Paused")?;
    assert_eq!(weir.output("weir te run")?.status.code(), Some(1));
    assert_eq!(hears_steering(&star, &border, &[2, 3])?, first);

    weir.run("weir te resume")?;
    let second = balance(&star, &border)?;
    assert!(first.iter().all(|(prefix, route)| second.get(prefix) == Some(route)), "a tabu prefix moved");

    weir.run("weir te clear")?;
    star.hears(&border, &[])?;
    says(&star, "Paused")?;
    weir.run("weir te resume")?;
    decide(weir)?;
    hears_steering(&star, &border, &[2, 3]).map(drop)
}

#[test]
fn a_pinned_prefix_needs_no_traffic_and_an_excluded_one_is_never_moved() -> Result<()> {
    let pin = format!("pin = {{ '{}' = 'c' }}", PREFIXES[5]);
    let (star, border) = controller(&[APPLY, &pin, "exclude = ['100.64.0.0/22']"])?;
    hears_steering(&star, &border, &[3])?;
    says(&star, "pins it")?;
    decide(star.weir())?;
    let moved: Vec<_> = hears_steering(&star, &border, &[2, 3])?.keys().map(ToString::to_string).collect();
    assert_eq!(moved, PREFIXES[4..]);
    Ok(())
}

#[test]
fn the_cost_objective_moves_traffic_to_the_cheapest_link() -> Result<()> {
    let (star, border) = controller(&[])?;
    let priced = basis("").replace("name = 'c'", "name = 'c'\ncost = 0.5");
    star.reload(&[&priced, APPLY, "objectives = ['cost']"])?;
    decide(star.weir())?;
    hears_steering(&star, &border, &[3; 6])?;
    says(&star, "cheaper")
}

#[test]
fn without_flow_data_weir_holds_still_says_so_and_lets_go_later() -> Result<()> {
    let timed = |hold| format!("{APPLY}\ninterval = '1s'\nstale-hold = '{hold}'");
    let (star, border) = controller(&[&timed("1h")])?;
    star.wait("a decision at the end of an interval", || {
        post_demand(star.weir())?;
        same(steered(&border).len(), 4)
    })?;
    says(&star, "Holding still")?;
    hears_steering(&star, &border, &[2, 2, 3, 3])?;
    ensure!(star.weir().log().contains("no flow data"), "the log does not say so");

    star.reload(&[&basis(""), &timed("2s")])?;
    star.hears(&border, &[])
}

#[test]
fn the_moves_and_a_pause_outlive_a_restart() -> Result<()> {
    let (star, before) = controller(&[APPLY])?;
    let routes = balance(&star, &before)?;
    star.weir().stop(Signal::TERM)?;
    star.ends(&before)?;
    star.weir().start()?;
    assert_eq!(hears_steering(&star, &border(&star)?, &[2, 2, 3, 3])?, routes);

    star.weir().run("weir te clear")?;
    star.weir().stop(Signal::TERM)?;
    star.weir().start()?;
    star.hears(&border(&star)?, &[])?;
    says(&star, "Paused")
}
