use simulation::{Check, Fault, Tally, run};

#[test]
fn three_hundred_networks_come_to_rest_as_the_reference_says() {
    let mut total = Tally::default();
    for seed in 0..300 {
        total += run(seed, None, false).unwrap_or_else(|violation| panic!("seed {seed}: {violation:?}"));
    }
    assert!(
        total.sessions_lost > 1000 && total.splits > 100 && total.steerings.iter().all(|&it| it > 100),
        "{total:?}"
    );
}

#[test]
fn a_seed_gives_the_same_run_again() {
    (0..10).for_each(|seed| assert_eq!(run(seed, None, false).unwrap(), run(seed, None, false).unwrap()));
}

#[test]
fn each_planted_fault_is_found_by_its_check() {
    for (fault, check) in [
        (Fault::LostWithdrawal, Check::Routes),
        (Fault::StuckPath, Check::Routes),
        (Fault::DeafKernel, Check::Kernel),
        (Fault::BlindArbiter, Check::LivePaths),
        (Fault::Leak, Check::Contained),
        (Fault::Restless, Check::Settles),
        (Fault::Bounce, Check::NoLoop),
        (Fault::UnprobedTunnel, Check::NoHole),
    ] {
        let found = (0..500).any(|seed| run(seed, Some(fault), false).is_err_and(|violation| violation.check == check));
        assert!(found, "{check:?} does not find {fault:?}");
    }
}
