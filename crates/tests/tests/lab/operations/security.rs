//! Roles, the first AS, large prefix sets, and the example of a border.

use std::fmt::Write;
use std::fs;
use std::net::Ipv4Addr;

use anyhow::Result;
use weir_lab::router::{Bird, Router, Weir};

use super::rpki::{records, stayrtr};
use super::{BirdPeer, DIALS, around, frr, has, lab};
use crate::data::repository;
use crate::star::{A, B, C, Star, config, ebgp, external, via};

const ONLY_TO_CUSTOMER: u8 = 35;

#[test]
fn roles_agree_with_bird_and_frr_and_keep_routes_from_leaking() -> Result<()> {
    const LEAK: &str = "10.4.0.0/16";
    let provider = BirdPeer::on(1).session("local role provider; require roles;").route(A, &[]);
    let peer = frr(2, "neighbor 10.0.2.1 local-role peer strict-mode", &format!("network {B}"));
    let customer = BirdPeer::on(3).session("local role customer; require roles;").route(C, &[]);
    let role = |link, role: &str, keys: &str| ebgp(link, &format!("role = '{role}'\n{keys}"));
    let strict = "require-role = true";
    let rest = role(1, "provider", strict) + &role(2, "peer", DIALS) + &role(3, "customer", strict);
    let star = lab(&[&rest, &role(4, "customer", "")], [provider.spec(), peer, customer.spec()], 1)?;
    let leaker = star.join(4, &external(4))?;
    leaker.announce(LEAK, &via(4, &[9]).with_words(ONLY_TO_CUSTOMER, &[9]))?;
    star.across_a_reload(|| {
        star.bird_holds(3, &[A, B])?;
        star.bird_has(3, A, &["BGP.otc: 64601"])?;
        star.bird_has(3, B, &["BGP.otc: 64602"])?;
        star.bird_holds(1, &[C])?;
        star.bird_has(1, C, &["!BGP.otc"])?;
        star.frr_shows(2, &format!("ipv4 unicast {C}"), &["otc 64512"])?;
        star.frr_shows(2, "ipv4 unicast", &[C, &format!("!{A}")])?;
        star.says("show neighbors 10.0.1.2", &["Role provider"])?;
        star.says(&format!("explain {A}"), &["marked by AS 64601", "10.0.2.2 not sent"])?;
        star.says("show routes --rejected", &[LEAK, "has leaked it"])
    })?;

    star.reload(&[&rest.replace("'provider'", "'peer'"), &role(4, "customer", strict)])?;
    star.blames(1, "role")?;
    star.ends(&leaker)?;
    let refusal = star.wait("a refusal", || {
        let mut connection = star.dial(4)?;
        connection.open(&external(4))?;
        connection.notification()
    })?;
    assert_eq!(refusal[..2], [2, 11], "role mismatch");
    star.bird_holds(3, &[B])
}

#[test]
fn a_path_must_start_with_the_neighbors_as_where_that_is_checked() -> Result<()> {
    let server = BirdPeer::on(1).session("rs client;").route(A, &[64601, 7]).route(B, &[7, 64601]);
    let star = lab(&[&ebgp(1, "check-first-as = true")], [server.spec()], 0)?;
    star.across_a_reload(|| {
        star.says(&format!("explain {B}"), &["does not start with the neighbor's AS"])?;
        star.holds(&[A])
    })?;
    star.reload(&[&ebgp(1, "")])?;
    star.holds(&[A, B])
}

#[test]
fn a_set_of_300_000_prefixes_is_read_from_its_file_at_each_reload() -> Result<()> {
    const FILE: &str = "/etc/weir/customer.txt";
    let [first, gap, last, longer] = ["16.0.0.0/24", "16.0.1.0/24", "25.39.190.0/24", "25.39.190.128/25"];
    let mut list = "no ip prefix-list NN\n".to_owned();
    for number in 0..300_000 {
        writeln!(list, "ip prefix-list NN permit {}/24", Ipv4Addr::from((16 << 24) + (number << 9)))?;
    }
    let policy = "[prefix-set]\ncustomer = { file = 'customer.txt' }\n\
                  [[policy.in]]\nmatch = { prefix-set = 'customer' }\naction = 'accept'";
    let bird = [first, gap, last, longer].iter().fold(BirdPeer::on(1), |bird, prefix| bird.route(prefix, &[]));
    let weir = Weir.spec(&config(&[&ebgp(1, "import = 'in'"), policy])).file(FILE, list.clone());
    let star = Star::of(around(weir, [bird.spec()], 0))?;
    star.across_a_reload(|| {
        star.holds(&[first, last])?;
        star.says(&format!("explain {gap}"), &["rejected"])
    })?;

    star.weir().write(FILE, list.clone() + "ERROR: the connection was lost\n")?;
    has(&String::from_utf8(star.weir().output("weir reload")?.stderr)?, &["customer.txt", "line 300002"])?;
    star.holds(&[first, last])?;
    star.weir().write(FILE, list.replace(first, gap).replace(last, &format!("{last} le 25")))?;
    has(&star.weir().run("weir reload")?, &["keeps its session"])?;
    star.holds(&[gap, last, longer])
}

#[test]
fn the_example_of_a_border_does_what_its_comments_say() -> Result<()> {
    // A prefix and a path that must be rejected for each reason, and those at the other side of each boundary.
    let prefixes = [
        "0.0.0.0/0",
        "10.1.0.0/16",
        "100.127.0.0/16",
        "169.254.1.0/24",
        "172.31.0.0/16",
        "192.0.0.0/24",
        A,
        "192.88.99.0/24",
        "192.168.1.0/24",
        "198.19.0.0/16",
        B,
        C,
        "203.0.113.0/25",
        "240.0.0.0/8",
        "16.0.0.0/7",
        "16.0.0.0/25",
        "17.0.1.0/24",
    ];
    let bad = [23456, 64496, 64511, 65535, 65536, 99999, 100_000, 131_071, 4_200_000_000, 4_294_967_295];
    let good = [23455, 64495, 131_072, 4_199_999_999, 6449, 42];
    let mut bird = BirdPeer::on(1).asn(64500).neighbor("198.51.100.2 as 64512");
    bird = bird.session("ttl security on; local role provider; require roles;");
    bird = prefixes.iter().fold(bird, |bird, prefix| bird.route(prefix, &[7]));
    let mut accepted = ["16.0.0.0/8", "17.0.0.0/24", "100.128.0.0/16", "172.32.0.0/16"].map(String::from).to_vec();
    let tags = "bgp_community.add((64512, 1)); bgp_community.add((7, 1)); bgp_large_community.add((64512, 1, 1));";
    bird = accepted.iter().fold(bird, |bird, prefix| bird.route_with(prefix, &[7], tags));
    let mut paths: Vec<_> = bad.iter().flat_map(|&asn| [(vec![asn], false), (vec![7, asn, 8], false)]).collect();
    paths.extend(good.map(|asn| (vec![asn], true)));
    paths.extend([(vec![7; 63], true), (vec![7; 64], false), (vec![3, 1], false)]);
    for (number, (path, sane)) in paths.iter().enumerate() {
        bird = bird.route(&format!("18.0.{number}.0/24"), path);
        accepted.extend(sane.then(|| format!("18.0.{number}.0/24")));
    }

    let records = records(&[("17.0.0.0/24", 24, 7), ("17.0.1.0/24", 24, 8)], &[(1, &[2]), (3, &[4]), (64500, &[9])]);
    let weir = Weir.spec(&fs::read_to_string(repository("etc/transit-border.toml"))?);
    let weir = weir.exec("ip address add 198.51.100.2/24 dev eth1").exec("ip address add 192.0.2.1/24 dev eth2");
    let provider = bird.spec().exec("ip address add 198.51.100.1/24 dev eth1");
    let star =
        Star::of(around(weir, [provider, stayrtr(2, &records).exec("ip address add 192.0.2.9/24 dev eth2")], 0))?;
    accepted.push(C.into());
    star.across_a_reload(|| {
        star.holds(&accepted.iter().map(String::as_str).collect::<Vec<_>>())?;
        let counts = format!("{} received", prefixes.len() + 4 + paths.len());
        star.says("show neighbors 198.51.100.1", &[&counts, "1 advertised"])?;
        star.says("explain 17.0.0.0/24", &["origin valid", "7:1", "!64512:1"])?;
        star.bird_has(1, C, &["BGP.as_path: 64512 BGP"])
    })?;
    assert_eq!(Bird.paths(star.router(1))?.len(), 1);
    Ok(())
}
