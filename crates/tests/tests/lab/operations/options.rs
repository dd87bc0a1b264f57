//! The everyday options of a neighbor and of a policy.

use anyhow::Result;
use weir_lab::router::{Frr, Router};

use super::{BirdPeer, DIALS, frr_config, lab};
use crate::star::{A, B, C, LOCAL_AS, SIX, asn, ebgp, ibgp, same};

const DEFAULT: &str = "0.0.0.0/0";

#[test]
fn aggregates_follow_their_parts_and_a_default_route_ignores_the_policy() -> Result<()> {
    let [open, part, summary, hidden] = ["10.1.0.0/16", "10.1.1.0/24", "10.2.0.0/16", "10.2.1.0/24"];
    let aggregates = format!(
        "[[aggregate]]\nprefix = '{open}'\ndiscard = false\n[[aggregate]]\nprefix = '{summary}'\nsummary-only = true\n\
         [[aggregate]]\nprefix = '10.3.0.0/16'"
    );
    let source = BirdPeer::on(1).route(part, &[]).route(hidden, &[]);
    let nodes = [source, BirdPeer::on(2), BirdPeer::on(3).asn(LOCAL_AS), BirdPeer::on(4)];
    let rest = [ebgp(1, ""), ebgp(2, ""), ibgp(3, ""), aggregates].concat();
    let star = lab(&[&rest, &ebgp(4, "export = 'reject'\ndefault-originate = true")], nodes.map(|it| it.spec()), 0)?;
    star.across_a_reload(|| {
        star.bird_holds(2, &[open, part, summary])?;
        star.bird_has(2, summary, &["BGP.as_path: 64512 BGP", "BGP.atomic_aggr", "BGP.aggregator: 10.0.0.1 AS64512"])?;
        star.bird_holds(3, &[open, part, summary, hidden])?;
        star.bird_holds(4, &[DEFAULT])?;
        star.prints(star.weir(), "ip route", &[&format!("blackhole {summary}"), &format!("!{open}")])?;
        star.says(&format!("explain {summary}"), &["Path from aggregate", "forwards nothing"])?;
        star.says(&format!("explain {hidden}"), &["10.0.2.2 not sent", summary])?;
        star.says("show routes --advertised 10.0.4.2", &[DEFAULT])?;
        star.says(&format!("explain {DEFAULT}"), &["10.0.4.2 sent"])
    })?;
    star.reload(&[&rest.replace("summary-only = true", ""), &ebgp(4, "export = 'reject'")])?;
    star.bird_holds(2, &[open, part, summary, hidden])?;
    star.bird_holds(4, &[])?;
    star.router(1).run("birdc disable own")?;
    star.bird_holds(2, &[])?;
    star.forwards(&[])
}

#[test]
fn as_paths_are_let_in_and_rewritten_as_each_neighbor_is_set_up() -> Result<()> {
    const TWICE: &str = "10.1.0.0/16";
    let source = BirdPeer::on(1).asn(100).route(A, &[LOCAL_AS, 7]).route(TWICE, &[LOCAL_AS, 7, LOCAL_AS]);
    let source = source.route(B, &[asn(3), 7]).route(C, &[65000, 7, 4_200_000_000]);
    let nodes = [source, BirdPeer::on(2).neighbor("10.0.2.1 as 200"), BirdPeer::on(3), BirdPeer::on(4)];
    let parts = |keys: [&str; 3]| {
        let first = ebgp(1, keys[0]).replace("64601", "100");
        [first, ebgp(2, "local-as = 200"), ebgp(3, keys[1]), ebgp(4, keys[2])].concat()
    };
    let keys = ["allowas-in = true", "as-override = true", "remove-private-as = true"];
    let star = lab(&[&parts(keys)], nodes.map(|it| it.spec()), 0)?;
    let sent = |link: u8, prefix, path: &str| {
        star.bird_has(link, prefix, &[&format!("BGP.as_path: {path} BGP")])?;
        star.says(&format!("show routes {prefix} --advertised 10.0.{link}.2"), &[&format!("igp {path}")])
    };
    star.across_a_reload(|| {
        star.holds(&[A, B, C])?;
        star.says(&format!("explain {TWICE}"), &["contains our own AS"])?;
        sent(2, B, "200 100 64603 7")?;
        sent(3, B, "64512 100 64512 7")?;
        sent(4, C, "64512 100 7")
    })?;

    let connections = star.connections()?;
    star.reload(&[&parts(["allowas-in = 2", "", ""])])?;
    star.bird_holds(3, &[A, C, TWICE])?;
    sent(4, C, "64512 100 65000 7 4200000000")?;
    same(star.connections()?, connections)
}

#[test]
fn blackholes_are_honoured_where_policy_allows_and_asked_of_others() -> Result<()> {
    let [victim, foreign, own, asked] = ["192.0.2.7/32", "198.51.100.7/32", "203.0.113.7/32", "203.0.113.8/32"];
    let tag = "bgp_community.add((65535, 666));";
    let customer = BirdPeer::on(1).route(A, &[]).route_with(victim, &[], tag).route_with(foreign, &[], tag);
    let policy = format!(
        "[[policy.in]]\nmatch = {{ community = 'blackhole', prefix = '{A} le 32' }}\nset = {{ blackhole = true }}\n\
         action = 'accept'\n[[policy.in]]\nmatch = {{ prefix = '{A}' }}\naction = 'accept'"
    );
    let parts = [&format!("blackholes = ['{own}', '{SIX}']"), &ebgp(1, "import = 'in'"), &ebgp(2, ""), &*policy];
    let star = lab(&parts, [customer.spec(), BirdPeer::on(2).spec()], 0)?;
    star.weir().run(&format!("weir announce {asked} --blackhole"))?;
    star.across_a_reload(|| {
        star.forwards(&[(A, &[1]), (victim, &[]), (own, &[]), (asked, &[]), (SIX, &[])])?;
        star.prints(star.weir(), "ip route", &["blackhole 192.0.2.7", "blackhole 203.0.113.7"])?;
        star.bird_holds(2, &[A, own, asked])?;
        [own, asked].iter().try_for_each(|prefix| star.bird_has(2, prefix, &["(65535,666)"]))?;
        star.says("show routes", &[&format!("{victim} best,blackhole")])?;
        star.says(&format!("explain {victim}"), &["packets are dropped here", "no-export"])
    })?;
    star.weir().run(&format!("weir withdraw {asked}"))?;
    star.router(1).run("birdc disable own")?;
    star.forwards(&[(own, &[]), (SIX, &[])])?;
    star.bird_holds(2, &[own])
}

#[test]
fn a_route_that_bird_flaps_is_set_aside_until_its_penalty_has_decayed() -> Result<()> {
    let damped = |half_life| {
        let keys =
            format!("dampening = {{ half-life = '{half_life}', suppress = 2500, reuse = 750, max-suppress = '1h' }}");
        ebgp(1, &keys) + &ebgp(2, "")
    };
    let star =
        lab(&[&damped("20m")], [BirdPeer::on(1).route(A, &[]).spec(), BirdPeer::on(2).route(A, &[7]).spec()], 0)?;
    for _ in 0..3 {
        star.holds(&[A, A])?;
        star.forwards(&[(A, &[1])])?;
        star.router(1).run("birdc disable own")?;
        star.holds(&[A])?;
        star.router(1).run("birdc enable own")?;
    }
    star.across_a_reload(|| {
        star.says("show routes", &["damped 10.0.1.2"])?;
        star.says(&format!("explain {A}"), &["it has flapped", "Flap penalty"])?;
        star.forwards(&[(A, &[2])])
    })?;
    star.reload(&[&damped("1s")])?;
    star.forwards(&[(A, &[1])])
}

#[test]
fn traffic_is_shared_by_the_bandwidths_that_frr_announces() -> Result<()> {
    let frr = |link, megabits| {
        let map = format!("route-map WIDE permit 1\nset extcommunity bandwidth {megabits}\nexit\n");
        let family = format!("network {A}\nneighbor 10.0.{link}.1 route-map WIDE out");
        Frr.without_zebra(&format!("bgp route-map delay-timer 1\n{map}{}", frr_config(link, asn(link), "", &family)))
    };
    let parts = |keys: &str| {
        ebgp(1, &format!("{DIALS}{keys}")) + &ebgp(2, &format!("{DIALS}{keys}")) + "[decision]\nmax-paths = 2"
    };
    let star = lab(&[&parts("link-bandwidth = true")], [frr(1, 100), frr(2, 300)], 0)?;
    let shared = |ratio: f64| {
        star.wait("the weights in the kernel", || {
            let routes: serde_json::Value = star.weir().json(&format!("weir --json explain {A}"))?;
            let hops = routes["kernel"]["next_hops"].as_array().cloned().unwrap_or_default();
            let weight = |name| hops.iter().find(|hop| hop["interface"] == name).and_then(|hop| hop["weight"].as_f64());
            same(
                weight("eth2").zip(weight("eth1")).map(|(wide, narrow)| (wide / narrow * 10.0).round()),
                Some(ratio * 10.0),
            )
        })
    };
    star.across_a_reload(|| shared(3.0).and_then(|()| star.says(&format!("explain {A}"), &["Link bandwidth 300"])))?;

    // The kernel itself is asked where a thousand flows would go.
    let flows = (0..1000_u32)
        .map(|flow| format!("route get 192.0.2.{} from 10.0.1.{} iif eth1\n", flow % 250 + 1, flow / 250 + 2));
    star.weir().write("/run/flows", flows.collect::<String>())?;
    let wide = star.weir().run("ip -batch /run/flows")?.matches("dev eth2").count();
    assert!((650..850).contains(&wide), "{wide} of 1000 flows take the wide link");

    Frr.reload(star.router(2), "route-map WIDE permit 1\nset extcommunity bandwidth 200\n")?;
    shared(2.0)?;
    star.reload(&[&parts("")])?;
    shared(1.0)
}
