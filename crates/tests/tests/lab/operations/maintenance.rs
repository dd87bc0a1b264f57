//! Refreshing, draining, and reloads that are tried first.

use anyhow::Result;
use weir_lab::peer::{kind, message};
use weir_lab::router::{Frr, Router, Weir};

use super::{BirdPeer, DIALS, frr, has, lab};
use crate::star::{A, B, C, Star, config, ebgp, external, same, via};

const ENHANCED_ROUTE_REFRESH: u8 = 70;

#[test]
fn a_refresh_with_bird_has_its_markers_both_ways_and_loses_nothing() -> Result<()> {
    let bird = BirdPeer::on(1).session("debug { packets };").route(A, &[]);
    let star = lab(&[&format!("networks = ['{B}']"), &ebgp(1, "")], [bird.spec()], 0)?;
    let marked = |ends: [usize; 2]| {
        star.wait("the markers in BIRD's log", || {
            let log = star.router(1).log();
            let count = |marker| ["Got", "Sending"].map(|verb| log.matches(&format!("{verb} {marker}-OF-RR")).count());
            same([count("BEGIN"), count("END")], [ends; 2])
        })?;
        star.says("show routes", &[A, "!stale"])?;
        star.bird_holds(1, &[B])
    };
    star.across_a_reload(|| star.says("show neighbors 10.0.1.2", &["enhanced route refresh"]).and(marked([0, 0])))?;
    star.router(1).run("birdc reload in weir")?;
    marked([1, 0])?;
    star.weir().run("weir neighbor 10.0.1.2 refresh")?;
    marked([2, 1])
}

/// No daemon can be made to forget a route without withdrawing it.
#[test]
fn a_route_that_a_refresh_leaves_out_is_removed_at_its_end() -> Result<()> {
    let star = Star::up(1, &[&ebgp(1, "")])?;
    let peer = star.join(1, &external(1).with(ENHANCED_ROUTE_REFRESH, []))?;
    let marker = |subtype| peer.send(&message(kind::ROUTE_REFRESH, &[0, 1, subtype, 1]));
    [A, B].iter().try_for_each(|prefix| peer.announce(prefix, &via(1, &[])))?;
    // RFC 7313 §4, §5: an end with no beginning, and an unknown subtype, are ignored.
    [2, 9, 1].into_iter().try_for_each(marker)?;
    peer.announce(A, &via(1, &[]))?;
    star.says("show routes", &[&format!("{A} best "), &format!("{B} best,stale")])?;
    star.forwards(&[(A, &[1]), (B, &[1])])?;
    marker(2)?;
    star.forwards(&[(A, &[1])])?;

    // A second beginning starts the refresh over.
    marker(1)?;
    peer.announce(A, &via(1, &[]))?;
    marker(1)?;
    peer.announce(C, &via(1, &[]))?;
    marker(2)?;
    star.forwards(&[(C, &[1])])
}

#[test]
fn draining_moves_both_ends_off_a_link_to_frr_that_stays_up() -> Result<()> {
    let parts = [&format!("networks = ['{B}']"), &ebgp(1, DIALS), &*ebgp(2, "")];
    let star = lab(&parts, [frr(1, "", &format!("network {A}\nnetwork {C}"))], 1)?;
    let detour = star.join(2, &external(2))?;
    detour.announce(A, &via(2, &[1, 2]))?;
    star.holds(&[A, A, B, C])?;
    star.forwards(&[(A, &[1]), (C, &[1])])?;
    let connections = star.connections()?;

    star.weir().run("weir neighbor 10.0.1.2 drain")?;
    star.across_a_reload(|| {
        star.forwards(&[(A, &[2]), (C, &[1])])?;
        star.frr_shows(1, &format!("ipv4 unicast {B}"), &["graceful-shutdown", "localpref 0"])?;
        star.says("show neighbors", &["established,draining"])?;
        star.says(&format!("explain {A}"), &["Local pref 0", "65535:0"])
    })?;
    star.weir().run("weir neighbor 10.0.1.2 up")?;
    star.forwards(&[(A, &[1]), (C, &[1])])?;
    star.frr_shows(1, &format!("ipv4 unicast {B}"), &["64512", "!graceful-shutdown"])?;

    Frr.reload(star.router(1), "router bgp 64601\nbgp graceful-shutdown\n")?;
    star.forwards(&[(A, &[2]), (C, &[1])])?;
    same(star.connections()?, connections)
}

#[test]
fn a_dry_run_names_the_resets_and_a_reload_that_is_not_confirmed_is_undone() -> Result<()> {
    let parts =
        |network, first, second| [format!("networks = ['{network}']\n"), ebgp(1, first), ebgp(2, second)].concat();
    let star = lab(&[&parts(A, "", "")], [1, 2].map(|link| BirdPeer::on(link).spec()), 0)?;
    let reload = |file: &str, flags: &str| {
        star.weir().write(Weir::CONFIG, config(&[file]))?;
        star.weir().run(&format!("weir reload {flags}"))
    };
    [1, 2].into_iter().try_for_each(|link| star.bird_holds(link, &[A]))?;
    let connections = star.connections()?;

    let changed = parts(B, "export = 'reject'", "hold-time = '30s'");
    let wanted = ["networks changed", "10.0.1.2 changed, and keeps its session", "10.0.2.2 changed, which resets"];
    has(&reload(&changed, "--dry-run")?, &wanted)?;
    has(&reload(&changed, "--dry-run --json")?, &[r#""10.0.2.2""#, r#"!"10.0.1.2""#])?;
    let renamed = config(&[&parts(A, "", "")]).replace("'10.0.0.1'", "'10.0.0.9'");
    star.weir().write(Weir::CONFIG, renamed)?;
    star.says("reload --dry-run", &["10.0.1.2 changed, which resets", "10.0.2.2 changed, which resets"])?;
    star.bird_holds(1, &[A])?;

    // A second trial goes back to what was last confirmed, and not to the first trial.
    reload(&parts(B, "", ""), "--confirm-within 1h")?;
    star.bird_holds(1, &[B])?;
    star.says("show status", &["without `weir confirm`"])?;
    reload(&parts(C, "", ""), "--confirm-within 1s")?;
    star.bird_holds(1, &[A])?;
    assert_eq!(star.weir().output("weir confirm")?.status.code(), Some(1));

    reload(&parts(C, "", ""), "--confirm-within 1h")?;
    star.weir().run("weir confirm")?;
    star.says("show status", &["Router", "!weir confirm"])?;
    star.bird_holds(1, &[C])?;
    same(star.connections()?, connections)
}
