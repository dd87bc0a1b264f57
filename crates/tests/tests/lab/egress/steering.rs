//! What a steering route is, where it goes, and when it ends.

use anyhow::{Context, Result};
use ipnet::IpNet;
use weir_lab::Signal;
use weir_lab::peer::{Attributes, capability, code};

use super::{
    APPLY, MARKER, PREFIXES, Steered, balance, basis, column, controller, decide, hears_steering, is_steering,
    next_hop, offer_all, path, steered,
};
use crate::star::{LOCAL_AS, Star, asn, config, ebgp, external, ibgp, internal, ip, neighbor, same};

const NO_EXPORT: u32 = 0xffff_ff01;

/// The path that a steering route copies, with the marker.
fn marked(prefix: &IpNet, exit: u32) -> Attributes {
    path(&prefix.to_string(), exit).with_words(code::LARGE_COMMUNITIES, &MARKER)
}

#[test]
fn a_steering_route_is_the_real_path_preferred_marked_and_without_its_originator() -> Result<()> {
    let star = Star::up(2, &[&basis("route-reflector-client = true"), &ibgp(2, ""), APPLY])?;
    let (border, other) = (star.join(1, &internal(1).with_add_path())?, star.join(2, &internal(2))?);
    // As if they came through a reflector from the border that they go back to.
    let reflected =
        |route: Attributes| route.with(code::ORIGINATOR_ID, [10, 0, 1, 2]).with_words(code::CLUSTER_LIST, &[7]);
    offer_all(&border, |prefix, exit| reflected(path(prefix, exit)))?;
    star.hears(&other, &PREFIXES)?;

    let routes = balance(&star, &border)?;
    assert_eq!(hears_steering(&star, &other, &[2, 2, 3, 3])?, routes);
    for (prefix, (exit, route)) in routes {
        assert_ne!(route.value(code::ORIGINATOR_ID), [10, 0, 1, 2], "the border would take it for its own");
        let wanted = marked(&prefix, exit).with_words(code::LOCAL_PREF, &[1000]);
        let route = route.without(code::ORIGINATOR_ID).without(code::CLUSTER_LIST);
        assert_eq!(route, wanted.with_words(code::COMMUNITIES, &[exit, NO_EXPORT]));
    }
    assert_eq!(border.theirs.capability(capability::GRACEFUL_RESTART), None, "steering would outlive Weir");
    Ok(())
}

#[test]
fn steering_by_med_keeps_the_preference_and_leaves_paths_that_a_med_cannot_beat() -> Result<()> {
    let (star, border) = controller(&[APPLY, "steer-by = 'med'"])?;
    // Exit 3 loses before the MED is looked at.
    for prefix in PREFIXES {
        border.announce(&format!("{prefix}#3"), &path(prefix, 3).with_words(code::LOCAL_PREF, &[90]))?;
    }
    let last = format!("routes {}", PREFIXES[5]);
    star.finally("the change", || same(&star.show(&last)?[0]["paths"][2]["local_pref"], 90))?;
    decide(star.weir())?;
    for (_, route) in hears_steering(&star, &border, &[2, 2, 2])?.values() {
        assert_eq!([route.words(code::LOCAL_PREF), route.words(code::MED)], [[100], [0]]);
    }
    Ok(())
}

#[test]
fn another_as_hears_only_bgps_own_choice_and_cannot_steer() -> Result<()> {
    let outsider = ebgp(2, "add-path = { send = 'all' }");
    // Without NO_EXPORT, nothing but Weir's own rule keeps the steering in.
    let (star, border) = controller(&[&outsider, &ebgp(3, ""), "[te]\ntransit = true", APPLY])?;
    let (all, best) = (star.join(2, &external(2).with_add_path())?, star.join(3, &external(3))?);
    star.hears_many(&all, 18)?;
    star.hears(&best, &PREFIXES)?;
    let before = [&all, &best].map(|peer| peer.heard().routes.clone());

    for (prefix, (exit, route)) in balance(&star, &border)? {
        assert_eq!(route.words(code::COMMUNITIES), [exit], "{prefix}");
    }
    star.hears(&best, &PREFIXES)?;
    assert_eq!([&all, &best].map(|peer| peer.heard().routes.clone()), before);

    let forged = Attributes::new(&[asn(3)], best.address).with_words(code::LARGE_COMMUNITIES, &MARKER);
    best.announce("192.0.2.0/24", &forged)?;
    assert!(!is_steering(&star.hears_path(&border, "192.0.2.0/24", &[asn(3)])?));
    Ok(())
}

#[test]
fn steering_follows_its_path_and_ends_with_it_even_when_it_is_sent_back() -> Result<()> {
    let (star, border) = controller(&[APPLY])?;
    let routes = balance(&star, &border)?;
    let (prefix, (exit, route)) = routes.iter().find(|(_, (exit, _))| *exit == 2).context("none is on b")?;
    let name = prefix.to_string();

    border.announce(&format!("{name}#{exit}"), &path(&name, *exit).with(code::ORIGIN, [2]))?;
    star.hears_that(&border, &name, |route| same(route.value(code::ORIGIN), [2]))?;

    // The next decision is minutes away, so only the withdrawal can end it.
    border.announce(&format!("{name}#9"), route)?;
    border.withdraw(&format!("{name}#{exit}"))?;
    assert!(!hears_steering(&star, &border, &[2, 3, 3])?.contains_key(prefix));
    Ok(())
}

#[test]
fn steering_ends_with_the_session_that_brought_the_paths_or_the_policy_that_let_them_in() -> Result<()> {
    let (star, first) = controller(&[&ibgp(2, ""), APPLY])?;
    let watcher = star.join(2, &internal(2))?;
    balance(&star, &watcher)?;
    let not_b =
        "[[policy.not-b]]\nmatch = { community = '0:2' }\naction = 'reject'\n[[policy.not-b]]\naction = 'accept'";
    star.reload(&[&basis("import = 'not-b'"), &ibgp(2, ""), not_b, APPLY])?;
    hears_steering(&star, &watcher, &[3, 3])?;
    drop(first);
    star.hears(&watcher, &[])
}

#[test]
fn paths_can_come_from_the_providers_by_multihop_ebgp() -> Result<()> {
    let providers: String = (2..=4).map(|link| ebgp(link, "multihop = true\nexport = 'reject'")).collect();
    let star = Star::up(4, &[&basis(""), &providers, APPLY])?;
    let border = star.join(1, &internal(1))?;
    let mut sessions = Vec::new();
    for (link, exit) in (2..=4).zip(1..) {
        let provider = star.join(link, &external(link))?;
        for prefix in PREFIXES {
            provider
                .announce(prefix, &Attributes::new(&vec![asn(link); exit as usize], ip(&next_hop(prefix, exit))))?;
        }
        sessions.push(provider);
    }
    star.finally("the providers' paths", || same(&star.show("status")?["paths"], 18))?;
    for (exit, route) in balance(&star, &border)?.values() {
        assert_eq!(route.as_path()?, vec![asn(*exit as u8 + 1); *exit as usize]);
    }
    Ok(())
}

#[test]
fn a_standby_repeats_the_first_one_step_lower_adds_nothing_and_takes_over() -> Result<()> {
    let standby = config(&[&basis(""), &ibgp(3, ""), APPLY, "standby-for = '10.0.3.2'"]);
    let to_standby = neighbor("10.0.3.1", LOCAL_AS, "passive = false\nconnect-retry = '1s'");
    let first = config(&[&basis("").replace("10.0.1.2", "10.0.2.2"), &to_standby, APPLY, "max-updates = 2"]);
    let (star, of_standby, of_first) = super::pair(&standby, &first)?;

    decide(&star["first"])?;
    let repeated = hears_steering(&star, &of_standby, &[2, 3])?;
    let lowered =
        |(prefix, (exit, route)): (_, (u32, Attributes))| (prefix, (exit, route.with_words(code::LOCAL_PREF, &[999])));
    star.wait("the same routes", || {
        same(&steered(&of_first).into_iter().map(lowered).collect::<Steered>(), &repeated)
    })?;
    assert_eq!(column(&decide(star.weir())?["prefixes"], "prefix").len(), 2, "the standby added a move");

    star["first"].stop(Signal::KILL)?;
    star.finally("the standby to take over", || same(&star.show("steering")?["egress"]["standing_by"], false))?;
    assert_eq!(hears_steering(&star, &of_standby, &[2, 3])?, repeated);
    assert_eq!(of_standby.heard().withdrawals, 0, "the steering had a gap");
    balance(&star, &of_standby).map(drop)
}
