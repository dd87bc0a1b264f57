//! Policies from the configuration file, acting on routes between real sessions.

use anyhow::{Context, Result};
use weir_lab::peer::{Attributes, code, octets};

use crate::star::{A, B, C, LOCAL_AS, SIX, Star, asn, community, ebgp, ibgp, internal, ip, same, via};

/// The route target 64512:VALUE.
fn target(value: u32) -> [u32; 2] {
    [0x0002_0000 | LOCAL_AS, value]
}

/// The route target [2001:db8::1]:VALUE.
fn ipv6_target(value: u8) -> Vec<u8> {
    [vec![0, 2], octets(ip("2001:db8::1")), vec![0, value]].concat()
}

#[test]
fn external_sessions_exchange_nothing_without_a_policy() -> Result<()> {
    let bare = |link| format!("[[neighbor]]\naddress = '10.0.{link}.2'\nasn = {}\npassive = true", asn(link));
    let star = Star::up(2, &[&bare(1), &ebgp(2, "")])?;
    let [closed, open] = star.externals()?;
    closed.announce(A, &via(1, &[]))?;
    open.announce(B, &via(2, &[]))?;
    star.wait("the rejected route", || same(&star.neighbor(1)?["received"], 1))?;
    star.holds(&[B])?;
    star.hears(&closed, &[])?;
    star.hears(&open, &[])
}

#[test]
fn each_kind_of_match_picks_its_routes() -> Result<()> {
    const HALF: &str = "192.0.2.128/25";
    let star = Star::up(1, &[&ebgp(1, "")])?;
    let [source] = star.externals()?;
    let routes = [
        (A, via(1, &[7, 8]).with_words(code::COMMUNITIES, &[community(64601, 1), community(64601, 2)])),
        (HALF, via(1, &[77]).with(code::ORIGIN, [2]).with_words(code::EXTENDED_COMMUNITIES, &target(1))),
        (B, Attributes::new(&[asn(1), 8, 7], ip("10.0.1.9")).with_words(code::LARGE_COMMUNITIES, &[64601, 1, 2])),
        (SIX, Attributes::new(&[asn(1)], ip("2001:db8:1::2")).with(code::IPV6_EXTENDED_COMMUNITIES, ipv6_target(1))),
    ];
    routes.iter().try_for_each(|(prefix, route)| source.announce(prefix, route))?;
    star.holds(&[A, HALF, B, SIX])?;

    // No two cases in a row pick the same, so none can pass on the outcome of the one before.
    let cases: [(&str, &[&str]); 16] = [
        ("prefix = '192.0.2.0/24'", &[A]),
        ("prefix = ['192.0.2.0/24 le 32']", &[A, HALF]),
        ("prefix = ['0.0.0.0/0 ge 25', '2001:db8::/32 ge 40 le 48']", &[HALF, SIX]),
        ("prefix-set = 'docs'", &[A, B]),
        ("as-path = '_7$'", &[B]),
        ("as-path = '_7_'", &[A, B]),
        ("as-path = ['^64601$', '^64601_7+$']", &[HALF, SIX]),
        ("community = ['64601:2', '64601:3']", &[A]),
        ("extended-community = 'rt:64512:1'", &[HALF]),
        ("ipv6-extended-community = 'rt:[2001:db8::1]:1'", &[SIX]),
        ("large-community = '64601:1:2'", &[B]),
        ("next-hop = '10.0.1.2'", &[A, HALF]),
        ("next-hop = ['10.0.1.8/29', '2001:db8:1::/64']", &[B, SIX]),
        ("origin = 'incomplete'", &[HALF]),
        ("origin = 'igp', as-path = '_8_', next-hop = '10.0.1.2'", &[A]),
        ("community = '64601:3'", &[]),
    ];
    for (condition, picked) in cases {
        let policy = format!("[[policy.pick]]\nmatch = {{ {condition} }}\naction = 'accept'");
        let sets = "[prefix-set]\ndocs = ['192.0.0.0/8 le 24', '198.51.100.0/24']";
        star.reload(&[sets, &ebgp(1, "import = 'pick'"), &policy])?;
        star.holds(picked).context(condition)?;
    }
    Ok(())
}

#[test]
fn each_kind_of_set_changes_its_attribute_and_no_other() -> Result<()> {
    let star = Star::up(2, &[&ebgp(1, ""), &ibgp(2, "")])?;
    let ([source], watcher) = (star.externals()?, star.join(2, &internal(2))?);
    let sent = via(1, &[])
        .with_words(code::COMMUNITIES, &[community(LOCAL_AS, 1)])
        .with_words(code::EXTENDED_COMMUNITIES, &target(1))
        .with(code::IPV6_EXTENDED_COMMUNITIES, ipv6_target(1))
        .with_words(code::LARGE_COMMUNITIES, &[LOCAL_AS, 0, 1]);
    source.announce(A, &sent)?;
    let plain = || sent.clone().with_words(code::LOCAL_PREF, &[100]);
    let path = |path: &[u32]| Attributes::new(path, source.address).value(code::AS_PATH).to_vec();
    let cases = [
        ("local-pref = 200", plain().with_words(code::LOCAL_PREF, &[200])),
        ("med = 30", plain().with_words(code::MED, &[30])),
        ("prepend = [64601, 7]", plain().with(code::AS_PATH, path(&[64601, 7, 64601]))),
        ("next-hop = '10.0.1.9'", plain().with(code::NEXT_HOP, [10, 0, 1, 9])),
        ("add-community = ['64512:1', '64512:2']", plain().with_words(code::COMMUNITIES, &[0xfc00_0001, 0xfc00_0002])),
        ("remove-community = ['64512:1']", plain().without(code::COMMUNITIES)),
        (
            "add-extended-community = ['rt:64512:2']",
            plain().with_words(code::EXTENDED_COMMUNITIES, &[target(1), target(2)].concat()),
        ),
        ("remove-extended-community = ['rt:64512:1']", plain().without(code::EXTENDED_COMMUNITIES)),
        (
            "add-ipv6-extended-community = ['rt:[2001:db8::1]:2']",
            plain().with(code::IPV6_EXTENDED_COMMUNITIES, [ipv6_target(1), ipv6_target(2)].concat()),
        ),
        ("remove-ipv6-extended-community = ['rt:[2001:db8::1]:1']", plain().without(code::IPV6_EXTENDED_COMMUNITIES)),
        (
            "add-large-community = ['64512:0:2']",
            plain().with_words(code::LARGE_COMMUNITIES, &[LOCAL_AS, 0, 1, LOCAL_AS, 0, 2]),
        ),
        ("remove-large-community = ['64512:0:1']", plain().without(code::LARGE_COMMUNITIES)),
    ];
    let change = |[import, export]: [&str; 2], set: &str, wanted: &Attributes| {
        let policy = format!("[[policy.change]]\nset = {{ {set} }}\naction = 'accept'");
        star.reload(&[&ebgp(1, import), &ibgp(2, export), &policy])?;
        star.hears_that(&watcher, A, |route| same(route, wanted)).with_context(|| format!("{set} on {import}{export}"))
    };
    for direction in [["import = 'change'", ""], ["", "export = 'change'"]] {
        for (set, wanted) in &cases {
            change(direction, set, wanted)?;
        }
    }
    change(["", "export = 'change'"], "next-hop = 'self'", &plain().with(code::NEXT_HOP, [10, 0, 2, 1])).map(drop)
}

#[test]
fn terms_run_in_order_until_one_has_an_action_and_the_end_rejects() -> Result<()> {
    let policy = format!(
        "[[policy.out]]\nset = {{ med = 5 }}\n\
         [[policy.out]]\nmatch = {{ prefix = '{A}' }}\naction = 'reject'\n\
         [[policy.out]]\nmatch = {{ prefix = ['{A}', '{B}'] }}\naction = 'accept'\n\
         [[policy.out]]\nset = {{ med = 6 }}"
    );
    let star = Star::up(2, &[&ebgp(1, ""), &ebgp(2, "export = 'out'"), &policy])?;
    let [source, watcher] = star.externals()?;
    [A, C, B].iter().try_for_each(|prefix| source.announce(prefix, &via(1, &[])))?;
    star.hears(&watcher, &[B])?;
    star.hears_that(&watcher, B, |route| same(route.words(code::MED), [5])).map(drop)
}

#[test]
fn connected_and_chosen_kernel_routes_are_redistributed_as_they_come_and_go() -> Result<()> {
    let redistribute = "[[redistribute]]\nfrom = 'connected'\npolicy = 'lan'\n\
                        [[redistribute]]\nfrom = 'kernel'\nprotocols = ['static']\n\
                        [[policy.lan]]\nmatch = { prefix = '172.16.0.0/12 le 24' }\nset = { med = 9 }\naction = 'accept'";
    let star = Star::up(2, &[redistribute, &ebgp(1, "")])?;
    let [watcher] = star.externals()?;
    star.ip(&format!(
        "route add {B} via 10.0.2.2 proto bird\nroute add {A} via 10.0.2.2 proto static\n\
         route add {SIX} via 2001:db8:2::2 proto static\naddress add 172.16.5.1/24 dev eth2"
    ))?;
    star.hears(&watcher, &[A, SIX, "172.16.5.0/24"])?;
    let lan = star.hears_path(&watcher, "172.16.5.0/24", &[LOCAL_AS])?;
    assert_eq!((lan.next_hop(), lan.words(code::MED)), (Some(ip("10.0.1.1")), vec![9]));
    star.forwards(&[])?;

    star.ip(&format!("route del {SIX}"))?;
    star.hears(&watcher, &[A, "172.16.5.0/24"])?;
    // The kernel drops the IPv4 routes of a link without a word.
    star.ip("link set eth2 down")?;
    star.hears(&watcher, &[])
}
