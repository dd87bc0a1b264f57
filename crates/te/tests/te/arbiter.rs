use ipnet::IpNet;
use te::{Arbiter, Bps, Change, Link, LinkError, LinkName, Links, Mode, Module, Reason, Share, Status, Steering};

use crate::traces::prefix;

fn wish(k: usize, link: &str, module: Module) -> Steering {
    Steering::whole(prefix(k), link.into(), module, Reason::Pinned)
}

fn all(_: IpNet, _: &LinkName) -> bool {
    true
}

fn without(link: &str) -> impl Fn(IpNet, &LinkName) -> bool {
    move |_, name| name.as_str() != link
}

fn applying(wishes: &[Steering]) -> Arbiter {
    let mut arbiter = Arbiter::default();
    arbiter.set_mode(Module::Operator, Mode::Apply, all);
    arbiter.set_mode(Module::Egress, Mode::Apply, all);
    arbiter.replace(&[], wishes.to_vec(), all);
    arbiter
}

fn statuses(arbiter: &Arbiter) -> Vec<Status> {
    arbiter.entries().map(|(_, status)| status).collect()
}

#[test]
fn advice_changes_nothing_until_it_is_applied() {
    let mut arbiter = Arbiter::default();
    arbiter.replace(&[Module::Egress], [wish(0, "b", Module::Egress)], all);
    assert_eq!((arbiter.take_changes(), statuses(&arbiter)), (vec![], vec![Status::Advised]));
    arbiter.set_mode(Module::Egress, Mode::Apply, all);
    assert_eq!(arbiter.take_changes(), [Change::Steer(wish(0, "b", Module::Egress))]);
    arbiter.pause();
    arbiter.set_mode(Module::Egress, Mode::Advise, all);
    assert_eq!(arbiter.take_changes(), [Change::Release(prefix(0))]);
}

#[test]
fn the_highest_wish_with_a_path_wins() {
    let (low, high) = (wish(0, "b", Module::Egress), wish(0, "c", Module::Operator));
    let mut arbiter = applying(&[low.clone(), high.clone()]);
    assert_eq!(arbiter.take_changes(), [Change::Steer(high.clone())]);
    assert_eq!(statuses(&arbiter), [Status::Applied, Status::Outranked]);
    arbiter.paths_changed(prefix(0), without("c"));
    assert_eq!(arbiter.take_changes(), [Change::Steer(low.clone())]);
    assert_eq!(arbiter.explain(prefix(0)).collect::<Vec<_>>(), [(&low, Status::Applied), (&high, Status::NoPath)]);
    arbiter.paths_changed(prefix(0), |_, _| false);
    assert_eq!(arbiter.take_changes(), [Change::Release(prefix(0))]);
}

#[test]
fn a_split_loses_only_the_share_whose_path_went() {
    let shares = vec![Share { link: "a".into(), weight: 3 }, Share { link: "b".into(), weight: 1 }];
    let mut arbiter = applying(&[Steering { shares, ..wish(0, "a", Module::Egress) }]);
    arbiter.paths_changed(prefix(0), without("a"));
    assert_eq!(arbiter.take_changes(), [Change::Steer(wish(0, "b", Module::Egress))]);
}

#[test]
fn a_backup_stands_in_while_the_primary_has_no_path() {
    let planned = Steering { backup: Some("c".into()), ..wish(0, "b", Module::Egress) };
    let mut arbiter = applying(std::slice::from_ref(&planned));
    let mut after = |lost: &str| {
        arbiter.paths_changed(prefix(0), without(lost));
        arbiter.take_changes()
    };
    let reason = te::Reason::FellBack { from: "b".into() };
    assert_eq!(after("b"), [Change::Steer(Steering { reason, ..wish(0, "c", Module::Egress) })]);
    assert_eq!(after("a"), [Change::Steer(planned)]);
    assert_eq!(after("c"), [Change::Steer(wish(0, "b", Module::Egress))]);
}

#[test]
fn changes_coalesce() {
    let mut arbiter = applying(&[wish(0, "b", Module::Egress)]);
    arbiter.replace(&[Module::Egress], [wish(1, "b", Module::Egress)], all);
    assert_eq!(arbiter.take_changes(), [Change::Steer(wish(1, "b", Module::Egress))]);
    arbiter.paths_changed(prefix(1), without("b"));
    arbiter.paths_changed(prefix(1), all);
    assert_eq!(arbiter.take_changes(), []);
}

#[test]
fn a_pause_freezes_all_but_the_loss_of_a_path() {
    let mut arbiter = applying(&[wish(0, "b", Module::Egress), wish(1, "c", Module::Egress)]);
    arbiter.take_changes();
    arbiter.pause();
    arbiter.replace(&[Module::Egress], [wish(2, "a", Module::Egress)], all);
    assert_eq!(arbiter.take_changes(), []);
    assert_eq!(statuses(&arbiter), [Status::Applied, Status::Applied, Status::Paused]);
    arbiter.recheck(without("c"));
    assert_eq!(arbiter.take_changes(), [Change::Release(prefix(1))]);
    arbiter.resume(all);
    assert_eq!(arbiter.take_changes(), [Change::Release(prefix(0)), Change::Steer(wish(2, "a", Module::Egress))]);
    arbiter.clear();
    assert_eq!((arbiter.take_changes(), arbiter.is_paused()), (vec![Change::Release(prefix(2))], true));
}

#[test]
fn unusable_links_are_refused_by_name() {
    let good = Link::new("a", Bps(1e9));
    let error = |link: Link| Links::new(vec![Link::new("z", Bps(1e9)), link]).unwrap_err();
    assert_eq!(error(Link::new("z", Bps(1.0))), LinkError::Duplicate("z".into()));
    assert_eq!(error(Link { capacity: Bps(f64::NAN), ..good.clone() }), LinkError::Capacity("a".into()));
    assert_eq!(error(Link { cost: -1.0, ..good.clone() }), LinkError::Cost("a".into()));
    assert_eq!(error(Link { commit: Bps(2e9), ..good.clone() }), LinkError::Commit("a".into()));
    assert_eq!(Links::new(vec![good; 129]), Err(LinkError::TooMany(129)));
}

#[test]
fn a_deflection_lies_over_the_plan_without_ending_it() {
    let (plan, deflection) = (wish(0, "b", Module::Egress), wish(0, "c", Module::Deflection));
    let mut arbiter = applying(&[plan.clone(), deflection.clone()]);
    arbiter.set_mode(Module::Deflection, Mode::Apply, all);
    assert_eq!(arbiter.take_changes(), [Change::Steer(deflection.clone())]);
    assert_eq!(arbiter.regular(prefix(0)), Some(&plan));
    arbiter.paths_changed(prefix(0), without("b"));
    assert_eq!((arbiter.take_changes(), arbiter.regular(prefix(0))), (vec![Change::Steer(deflection)], None));
    arbiter.paths_changed(prefix(0), all);
    arbiter.pause();
    arbiter.paths_changed(prefix(0), without("c"));
    assert_eq!(arbiter.take_changes(), [Change::Steer(plan)]);
}
