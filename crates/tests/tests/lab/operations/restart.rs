//! Graceful restart (RFC 4724), with notifications (RFC 8538) and long-lived (RFC 9494).

use anyhow::{Context, Result};
use weir_lab::Signal;
use weir_lab::peer::{Open, Peer, kind, message};
use weir_lab::router::{Frr, Router};

use super::{BirdPeer, DIALS, frr, lab};
use crate::star::{A, B, C, Star, ebgp, external, ibgp, internal, same, via};

const ON: &str = "graceful-restart = true\n";
const GRACEFUL_RESTART: u8 = 64;
const LONG_LIVED: u8 = 71;
/// Flags that stand beside the restart time, and beside a family.
const RESTARTING: u8 = 0x80;
const NOTIFICATION: u8 = 0x40;
const FORWARDING: u8 = 0x80;
const BIRD_CONFIG: &str = "/etc/bird/bird.conf";

/// An OPEN that asks for IPv4 routes to be kept, and says that they were forwarded. It offers no other family.
fn restartable(mut open: Open, flags: u8, seconds: u8) -> Open {
    open.capabilities.retain(|(_, value)| value != &[0, 2, 0, 1]);
    open.with(GRACEFUL_RESTART, [flags, seconds, 0, 1, 1, FORWARDING])
}

fn end_of_rib(peer: &Peer) -> Result<()> {
    peer.send(&message(kind::UPDATE, &[0; 4]))
}

/// The restart flags of Weir's OPEN, and those of its first family.
fn flags(peer: &Peer) -> Result<(u8, u8)> {
    let value = peer.theirs.capability(GRACEFUL_RESTART).context("Weir does not offer graceful restart")?;
    Ok((value[0] & 0xf0, value[5]))
}

fn updates(peer: &Peer) -> usize {
    peer.heard().count(kind::UPDATE)
}

/// Waits until all that Weir has sent to the peer on a link has come, and returns how many UPDATEs that was.
fn all_updates(star: &Star, link: u8, peer: &Peer) -> Result<usize> {
    star.finally("the last update", || same(&star.neighbor(link)?["session"]["updates_sent"], updates(peer)))?;
    Ok(updates(peer))
}

#[test]
fn birds_routes_stay_through_its_restart_and_those_it_does_not_repeat_then_go() -> Result<()> {
    let bird = BirdPeer::on(1).session("graceful restart on;").route(A, &[]);
    let spec = bird.clone().route(B, &[]).spec().cmd(&format!("bird -f -R -c {BIRD_CONFIG}"));
    let star = lab(&[&ebgp(1, ON), &ebgp(2, "")], [spec], 1)?;
    let watcher = star.join(2, &external(2))?;
    star.hears(&watcher, &[A, B])?;
    star.says("show neighbors 10.0.1.2", &["graceful restart"])?;
    let before = all_updates(&star, 2, &watcher)?;

    star.router(1).stop(Signal::KILL)?;
    star.across_a_reload(|| {
        star.says("show neighbors", &[",stale"])?;
        star.says("show routes", &[&format!("{A} best,stale"), &format!("{B} best,stale")])?;
        star.says(&format!("explain {A}"), &["Stale"])?;
        star.forwards(&[(A, &[1]), (B, &[1])])
    })?;

    star.router(1).write(BIRD_CONFIG, bird.config())?;
    star.router(1).start()?;
    star.hears(&watcher, &[A])?;
    star.says("show routes", &[A, "!stale"])?;
    star.forwards(&[(A, &[1])])?;
    same(all_updates(&star, 2, &watcher)?, before + 1)
}

#[test]
fn long_lived_routes_are_a_last_resort_in_weir_and_in_bird() -> Result<()> {
    let keys = "graceful-restart = { restart-time = '1s', long-lived = '1h' }";
    let bird = |link| BirdPeer::on(link).session("graceful restart on; long lived graceful restart on;");
    let source = bird(1).session("graceful restart time 1;").route(A, &[]).route(B, &[]);
    let source = source.route_with(C, &[], "bgp_community.add((65535, 7));"); // NO_LLGR
    let own = "networks = ['10.9.0.0/16']";
    let star = lab(&[own, &ebgp(1, keys), &ebgp(2, keys), &ebgp(3, "")], [source.spec(), bird(2).spec()], 1)?;
    let plain = star.join(3, &external(3))?;
    plain.announce(B, &via(3, &[1, 2, 3]))?;
    star.forwards(&[(A, &[1]), (B, &[1]), (C, &[1])])?;
    star.says("show neighbors 10.0.1.2", &["long-lived"])?;

    star.router(1).stop(Signal::KILL)?;
    star.across_a_reload(|| {
        star.forwards(&[(A, &[1]), (B, &[3])])?;
        star.says(&format!("explain {A}"), &["Stale", "llgr-stale"])?;
        star.bird_has(2, A, &["(65535,6)"])?;
        star.hears(&plain, &["10.9.0.0/16"])
    })?;
    star.router(1).start()?;
    star.forwards(&[(A, &[1]), (B, &[1]), (C, &[1])])?;
    star.bird_has(2, A, &["!(65535,6)"])?;

    star.weir().stop(Signal::KILL)?;
    star.bird_has(2, "10.9.0.0/16", &["(65535,6)"])?;
    star.weir().start()?;

    star.bird_has(2, "10.9.0.0/16", &["!(65535,6)"])
}

#[test]
fn with_frr_a_notification_leaves_routes_standing_unless_it_is_a_hard_reset() -> Result<()> {
    let router = "bgp graceful-restart\nbgp graceful-restart preserve-fw-state\nno bgp hard-administrative-reset";
    let parts = [&format!("networks = ['{B}']"), &ebgp(1, &format!("{DIALS}{ON}")), &*ebgp(2, "")];
    let star = lab(&parts, [frr(1, router, &format!("network {A}"))], 1)?;
    let watcher = star.join(2, &external(2))?;
    star.hears(&watcher, &[A, B])?;
    star.frr_shows(1, "neighbors 10.0.1.1", &["N bit: True"])?;
    let before = all_updates(&star, 2, &watcher)?;

    star.router(1).run("vtysh -d bgpd -c 'clear bgp 10.0.1.1'")?;
    star.blames(1, "reset")?;
    star.says("show neighbors", &["10.0.1.2 64601 established ", "!stale"])?;
    star.hears(&watcher, &[A, B])?;
    assert_eq!(all_updates(&star, 2, &watcher)?, before);

    star.frr_shows(1, "ipv4 unicast", &[B])?;
    star.weir().run("weir neighbor 10.0.1.2 down")?;
    star.frr_shows(1, "ipv4 unicast", &[A, &format!("!{B}")])?;
    star.hears(&watcher, &[B])?;

    star.weir().run("weir neighbor 10.0.1.2 up")?;
    star.hears(&watcher, &[A, B])?;
    Frr.reload(star.router(1), "router bgp 64601\nneighbor 10.0.1.1 shutdown\n")?;
    star.hears(&watcher, &[B])
}

#[test]
fn an_expired_hold_timer_leaves_routes_standing_only_where_both_ends_have_rfc_8538() -> Result<()> {
    let star = Star::up(2, &[&ebgp(1, ON), &ebgp(2, ON)])?;
    let mut silent = Vec::new();
    for (link, flags, prefix) in [(1, NOTIFICATION, A), (2, 0, B)] {
        let mut connection = star.dial(link)?;
        connection.establish(&Open { hold_seconds: 3, ..restartable(external(link), flags, 200) })?;
        connection.send(&via(link, &[]).announce(&[(prefix.parse()?, None)]))?;
        silent.push(connection);
    }
    for connection in &mut silent {
        assert_eq!(connection.notification()?, [4, 0]);
    }
    star.forwards(&[(A, &[1])])?;
    // Weir forwarded all along. If it did not say so, the neighbor would now drop what it has kept (RFC 8538 §4.1).
    same(flags(&star.join(1, &restartable(external(1), NOTIFICATION, 200))?)?, (NOTIFICATION, FORWARDING))
}

#[test]
fn after_a_restart_nothing_is_sent_until_every_neighbor_has_sent_its_table() -> Result<()> {
    let star = Star::up(2, &[&ebgp(1, ON), &ebgp(2, ON)])?;
    let join = |link| star.join(link, &restartable(external(link), 0, 200));
    let source = join(1)?;
    assert_eq!(flags(&source)?, (NOTIFICATION, 0), "a cold start");
    [A, B].iter().try_for_each(|prefix| source.announce(prefix, &via(1, &[])))?;
    star.forwards(&[(A, &[1]), (B, &[1])])?;

    star.weir().stop(Signal::KILL)?;
    star.weir().start()?;
    let helper = join(2)?;
    assert_eq!(flags(&helper)?, (RESTARTING | NOTIFICATION, FORWARDING));
    end_of_rib(&helper)?;
    let source = join(1)?;
    source.announce(A, &via(1, &[]))?;
    star.says("show routes", &[A])?;
    star.weir().run("weir reload")?;
    star.says("show status", &["waiting for the neighbors' routes"])?;
    same(&star.neighbor(2)?["session"]["updates_sent"], 0)?;
    assert_eq!((updates(&helper), star.kernel()?.len()), (0, 2));

    end_of_rib(&source)?;
    star.hears(&helper, &[A])?;
    assert_eq!(all_updates(&star, 2, &helper)?, 2);
    let last = helper.heard().messages.iter().rfind(|message| message.0 == kind::UPDATE).map(|message| message.1);
    assert_eq!(last, Some(23), "End-of-RIB comes after the route");
    star.forwards(&[(A, &[1])])
}

#[test]
fn the_routes_of_a_neighbor_from_a_range_go_when_its_times_are_up() -> Result<()> {
    let range = "[[neighbor]]\nrange = '10.0.0.0/16'\nasn = 'external'\ngroup = 'lab'\n\
                 graceful-restart = { long-lived = '1s' }";
    let star = Star::up(2, &[range])?;
    let plain = star.join(1, &restartable(external(1), 0, 1))?;
    // It asks for 18 hours, and is granted a second.
    let lasting = star.join(2, &restartable(external(2), 0, 1).with(LONG_LIVED, [0, 1, 1, FORWARDING, 1, 0, 0]))?;
    plain.announce(A, &via(1, &[]))?;
    lasting.announce(B, &via(2, &[]))?;
    star.holds(&[A, B])?;
    drop((plain, lasting));
    star.holds(&[])?;
    let phrases = ["keeping the routes of 10.0.1.2", "of 10.0.2.2 are now a last resort", "!10.0.1.2 are now"];
    super::has(&star.weir().log(), &phrases)?;
    star.forwards(&[])
}

#[test]
fn every_stale_path_of_a_prefix_is_swept() -> Result<()> {
    let keys = format!("{ON}add-path = {{ receive = true, send = 'all' }}");
    let star = Star::up(2, &[&ebgp(1, &keys), &ebgp(2, &keys)])?;
    let join = || star.join(1, &restartable(external(1).with_add_path(), 0, 200));
    let (source, watcher) = (join()?, star.join(2, &external(2).with_add_path())?);
    for id in 1..=3 {
        [A, B].iter().try_for_each(|prefix| source.announce(&format!("{prefix}#{id}"), &via(1, &[id])))?;
    }
    star.hears(&watcher, &[A, A, A, B, B, B])?;
    drop(source);
    star.says("show neighbors", &[",stale"])?;

    let source = join()?;
    source.announce(&format!("{B}#2"), &via(1, &[2]))?;
    star.hears(&watcher, &[A, A, A, B, B, B])?;
    end_of_rib(&source)?;
    star.holds(&[B])?;
    star.hears(&watcher, &[B])
}

#[test]
fn kept_routes_follow_a_new_policy_and_do_not_count_against_the_prefix_limit() -> Result<()> {
    let keys = format!("{ON}max-prefixes = 2\n");
    let star = Star::up(1, &[&ebgp(1, &keys)])?;
    let join = || star.join(1, &restartable(external(1), 0, 200));
    let source = join()?;
    [A, B].iter().try_for_each(|prefix| source.announce(prefix, &via(1, &[])))?;
    star.holds(&[A, B])?;
    drop(source);
    star.says("show neighbors", &[",stale"])?;
    star.reload(&[&ebgp(1, &format!("{keys}import = 'reject'"))])?;
    star.forwards(&[])?;
    star.reload(&[&ebgp(1, &keys)])?;
    star.says("show routes", &[&format!("{A} best,stale")])?;

    let source = join()?;
    source.announce(C, &via(1, &[]))?;
    star.holds(&[A, B, C])?;
    end_of_rib(&source)?;
    star.holds(&[C])
}

#[test]
fn internal_neighbors_are_not_offered_graceful_restart_while_egress_is_steered() -> Result<()> {
    let neighbors = ibgp(1, ON) + &ebgp(2, ON);
    let star = Star::up(2, &[&neighbors])?;
    let inner = star.join(1, &restartable(internal(1), NOTIFICATION, 200))?;
    flags(&inner)?;

    let link = |link| format!("[[link]]\nname = 'l{link}'\nnext-hops = ['10.0.{link}.2']\ncapacity = '1Gbps'\n");
    star.reload(&[&neighbors, &link(2), &link(3), "[te.egress]"])?;
    assert_eq!(star.ends(&inner)?[0][..2], [6, 9], "a hard reset, so that the old promise ends too");
    assert_eq!(star.join(1, &restartable(internal(1), NOTIFICATION, 200))?.theirs.capability(GRACEFUL_RESTART), None);
    flags(&star.join(2, &external(2))?).map(drop)
}
