use std::process::Command;
use std::sync::mpsc;

use fib_sync::{
    Change, Error, Fib, FibConfig, Gateway, Group, GroupId, Protocol, RouteKind, Sysctls, TableId, Target, lookup,
};

use crate::isolated;
use crate::namespace::{add_link, eventually, gateway, ip, nth_prefix, route};
use crate::observe::{json, net, nexthops, overruns, routes, settles, sysctl};

const NONE: [&str; 0] = [];
const HASH_POLICY: &str = "ipv4/fib_multipath_hash_policy";

pub(crate) fn start() -> Fib {
    Fib::spawn(FibConfig::default(), || {}).unwrap()
}

pub(crate) fn apply(fib: &Fib, changes: Vec<Change>) {
    fib.apply(changes);
    eventually("the batch is done", || fib.status().idle);
}

fn group(id: u32, gateways: &[(&str, u32)]) -> Change {
    Change::Group(GroupId(id), Group::hashed(gateways.iter().map(|(address, link)| gateway(address, *link))))
}

fn to(prefix: &str, group: u32) -> Change {
    route(net(prefix), Some(group))
}

fn ours() -> Vec<String> {
    routes(179)
}

/// The ids of the group that 192.0.2.0/24 uses, and of its first member.
fn group_and_member() -> (u64, u64) {
    let id = json(&[], "route show 192.0.2.0/24 proto 179")[0]["nhid"].as_u64().unwrap();
    (id, json(&[], &format!("nexthop get id {id}"))[0]["group"][0]["id"].as_u64().unwrap())
}

const BOTH: [&str; 2] = ["192.0.2.0/24 10.0.1.2", "2001:db8:f::/48 2001:db8:1::2"];

fn install_both(fib: &Fib) {
    let groups = [group(4, &[("10.0.1.2", 1)]), group(6, &[("2001:db8:1::2", 1)])];
    apply(fib, [groups, [to("192.0.2.0/24", 4), to("2001:db8:f::/48", 6)]].concat());
}

#[test]
fn installs_changes_and_removes() {
    isolated(|| {
        let fib = Fib::spawn(FibConfig { tables: vec![TableId::MAIN, TableId(1000)], ..FibConfig::default() }, || {});
        let fib = fib.unwrap();
        install_both(&fib);
        assert_eq!(ours(), BOTH);
        let elsewhere =
            Change::Route { table: TableId(1000), prefix: net("0.0.0.0/0"), target: Some(Target::Group(GroupId(1))) };
        let link_local = group(1, &[("fe80::2", 1), ("fe80::2", 2)]);
        apply(&fib, vec![link_local, to("192.0.2.77/24", 1), route(net("2001:db8:f::/48"), None), elsewhere]);
        assert_eq!(ours(), ["192.0.2.0/24 fe80::2 fe80::2", "default fe80::2 fe80::2"]);
        assert_eq!(json(&[], "route show table 1000").len(), 1);
        let status = fib.status();
        assert_eq!((status.desired, status.installed, status.groups, status.errors), (2, 2, 3, 0));
        apply(&fib, vec![Change::RemoveGroup(GroupId(4)), Change::RemoveGroup(GroupId(6))]);
        assert_eq!(nexthops().len(), 3);
        fib.stop().unwrap();
        assert_eq!((ours().len(), nexthops().len()), (0, 0));
    });
}

#[test]
fn replaces_a_group_in_place() {
    isolated(|| {
        let fib = start();
        install_both(&fib);
        let id = group_and_member().0;
        let weighted = |address, link, weight| Gateway { weight, ..gateway(address, link) };
        let heavy = weighted("10.0.1.3", 1, 500);
        let gateways = vec![heavy, weighted("10.0.2.2", 2, 250), heavy, weighted("10.0.2.9", 2, 0)];
        apply(&fib, vec![Change::Group(GroupId(4), Group::hashed(gateways))]);
        assert_eq!(ours()[0], "192.0.2.0/24 10.0.1.3*255 10.0.2.2*64");
        assert_eq!((group_and_member().0, nexthops().len()), (id, 5));
    });
}

#[test]
fn routes_wait_for_a_gateway_and_its_interface() {
    isolated(|| {
        let fib = start();
        apply(&fib, vec![to("192.0.2.0/24", 1)]);
        assert_eq!((fib.status().desired, fib.status().installed), (1, 0));
        apply(&fib, vec![group(1, &[("10.0.3.2", 3)])]);
        assert!(fib.status().last_error.unwrap().contains("gateway 10.0.3.2 on interface 13"));
        add_link(3);
        settles(ours, ["192.0.2.0/24 10.0.3.2"]);
        apply(&fib, vec![group(1, &[])]);
        assert_eq!((ours().len(), nexthops().len(), fib.status().installed), (0, 0, 0));
        apply(&fib, vec![group(1, &[("10.0.1.2", 1)])]);
        assert_eq!(ours(), ["192.0.2.0/24 10.0.1.2"]);
    });
}

#[test]
fn survives_link_flaps() {
    isolated(|| {
        let fib = start();
        install_both(&fib);
        apply(&fib, vec![group(2, &[("10.0.1.2", 1), ("10.0.2.2", 2)]), to("198.51.100.0/24", 2)]);
        let all = ours();
        ip("link set p1 down");
        settles(ours, ["198.51.100.0/24 10.0.2.2"]);
        settles(|| fib.status().installed, 1);
        ip("link set p1 up");
        settles(ours, all.clone());
        ip("link set e1 down\n link set e1 up\n address add 2001:db8:1::1/64 dev e1 nodad");
        settles(ours, all);
    });
}

#[test]
fn a_route_to_the_gateway_itself_does_not_block_it() {
    isolated(|| {
        let fib = start();
        let both = |id, near, far| group(id, &[(near, 1), (far, 2)]);
        apply(&fib, vec![both(4, "10.0.1.2", "10.0.2.2"), both(6, "2001:db8:1::2", "2001:db8:2::2")]);
        apply(&fib, vec![to("10.0.1.2/32", 4), to("2001:db8:1::2/128", 6)]);
        apply(
            &fib,
            vec![group(7, &[("2001:db8:1::9", 1)]), to("2001:db8:1::/120", 7), group(8, &[("2001:db8:1::8", 1)])],
        );
        assert_eq!(fib.status().last_error, None);
        let all = ours();
        ip("link set p1 down");
        settles(ours, ["10.0.1.2 10.0.2.2", "2001:db8:1::2 2001:db8:2::2"]);
        ip("link set p1 up");
        settles(ours, all);
    });
}

#[test]
fn undoes_changes_made_by_hand() {
    isolated(|| {
        let fib = start();
        install_both(&fib);
        apply(&fib, vec![Change::Sweep]);
        ip("nexthop add id 9 via 10.0.2.9 dev e2");
        for command in [
            "route del 192.0.2.0/24",
            "route del 2001:db8:f::/48",
            "route replace 192.0.2.0/24 via 10.0.2.2 metric 1790 proto 179",
            "route append 2001:db8:f::/48 via 2001:db8:2::2 metric 1790 proto 179",
            "route add 192.0.2.0/24 via 10.0.2.2 proto 179",
            "route add blackhole 203.0.113.0/24 proto 179",
            "nexthop del id GROUP",
            "nexthop del id MEMBER",
            "nexthop replace id GROUP group 9",
            "nexthop replace id MEMBER via 10.0.2.2 dev e2",
            "nexthop add id 10 via 10.0.2.2 dev e2 proto 179",
            "nexthop flush protocol 179",
        ] {
            let (id, member) = group_and_member();
            ip(&command.replace("GROUP", &id.to_string()).replace("MEMBER", &member.to_string()));
            println!("{command}");
            settles(ours, BOTH);
            settles(|| (json(&[], "nexthop show protocol 179").len(), nexthops().len()), (4, 5));
        }
    });
}

#[test]
fn leaves_the_routes_of_others_alone() {
    isolated(|| {
        let theirs = ["192.0.2.0/24 10.0.2.9", "2001:db8:f::/48 2001:db8:2::9"];
        let write_theirs = |verb| {
            ip(&format!(
                "route {verb} 192.0.2.0/24 via 10.0.2.9 metric 1790 proto 12
                         route {verb} 2001:db8:f::/48 via 2001:db8:2::9 metric 1790 proto 12"
            ))
        };
        write_theirs("add");
        let fib = start();
        install_both(&fib);
        assert_eq!((fib.status().failed, ours().len()), (2, 0));
        assert!(fib.status().last_error.unwrap().contains("2001:db8:f::/48 in table 254: another program's route"));
        apply(&fib, vec![group(1, &[("fe80::2", 1)]), to("192.0.2.0/24", 1), route(net("2001:db8:f::/48"), None)]);
        install_both(&fib);
        assert_eq!(routes(12), theirs);
        write_theirs("del");
        settles(ours, BOTH);
        for verb in ["append", "replace"] {
            write_theirs(verb);
            fib.apply(vec![to("192.0.2.0/24", 1), to("2001:db8:f::/48", 1), Change::Sweep]);
            settles(|| (fib.status().failed, ours().len()), (2, 0));
            assert_eq!(routes(12), theirs);
        }
        fib.stop().unwrap();
        assert_eq!(routes(12), theirs);
    });
}

#[test]
fn leaves_the_nexthops_of_others_alone() {
    isolated(|| {
        let first_id = (1 << 30) + (179 << 22) + 1;
        ip(&format!("nexthop add id 1 via 10.0.2.9 dev e2 proto 11\n nexthop add id {first_id} group 1 proto 11"));
        let second =
            Fib::spawn(FibConfig { protocol: Protocol(180), metric: 1800, ..FibConfig::default() }, || {}).unwrap();
        let fib = start();
        for fib in [&second, &fib] {
            install_both(fib);
            apply(fib, vec![Change::Sweep]);
        }
        let (id, member) = group_and_member();
        ip(&format!(
            "nexthop replace id {member} via 10.0.2.8 dev e2 proto 11
             nexthop del id {id}
             nexthop add id {id} group 1 proto 11"
        ));
        let theirs = json(&[], "nexthop show protocol 11");
        settles(ours, BOTH);
        fib.stop().unwrap();
        assert_eq!((json(&[], "nexthop show protocol 11"), nexthops().len()), (theirs, 4 + 4));
        assert_eq!(routes(180), BOTH);
    });
}

#[test]
fn keeps_leftovers_until_the_sweep() {
    isolated(|| {
        let earlier = start();
        install_both(&earlier);
        apply(&earlier, vec![to("198.51.100.0/24", 4)]);
        drop(earlier);
        ip("route add 203.0.113.0/24 via 10.0.1.9 proto 179 metric 1790
            route add 203.0.113.0/25 via 10.0.1.9 proto 179 metric 1790
            route add 192.0.2.0/24 via 10.0.1.9 proto 179 metric 5000");
        let fib = start();
        assert_eq!(fib.status().leftover, 5);
        apply(&fib, vec![group(1, &[("10.0.2.2", 2)]), to("192.0.2.0/24", 1), to("203.0.113.0/24", 1)]);
        let (first, second) = ("192.0.2.0/24 10.0.2.2", "203.0.113.0/24 10.0.2.2");
        let mixed =
            ["192.0.2.0/24 10.0.1.9", first, "198.51.100.0/24 10.0.1.2", BOTH[1], second, "203.0.113.0/25 10.0.1.9"];
        assert_eq!(ours(), mixed);
        apply(&fib, vec![Change::Sweep]);
        assert_eq!(ours(), [first, second]);
        let status = fib.status();
        assert_eq!((nexthops().len(), status.leftover, status.installed, status.errors), (2, 0, 2, 0));
        drop(fib);
        start().stop().unwrap();
        assert_eq!((ours().len(), nexthops().len()), (0, 0));
    });
}

#[test]
fn recovers_from_an_overrun() {
    isolated(|| {
        const COUNT: u32 = 20_000;
        // The thread cannot read its socket while it waits in the callback.
        let (release, held) = mpsc::channel::<()>();
        let fib = Fib::spawn(FibConfig::default(), move || _ = held.recv()).unwrap();
        let many = (0..COUNT).map(|n| route(nth_prefix(n), Some(4)));
        let few = [group(4, &[("10.0.1.2", 1)]), group(6, &[("2001:db8:1::2", 1)]), to("2001:db8:f::/48", 6)];
        apply(&fib, few.into_iter().chain(many).collect());
        let all = ours();
        ip(&(100..COUNT).map(|n| format!("route del {} proto 179\n", nth_prefix(n))).collect::<String>());
        ip("route del 2001:db8:f::/48\n route add 192.0.2.0/24 via 10.0.1.2 proto 179 metric 1790");
        assert!(overruns() > 0);
        drop(release);
        settles(|| ours() == all, true);
        assert_eq!((all.len(), fib.status().errors), (COUNT as usize + 1, 0));
    });
}

#[test]
fn matches_refusals_to_their_routes() {
    isolated(|| {
        let (progress, batches) = mpsc::channel();
        let fib = Fib::spawn(FibConfig::default(), move || progress.send(()).unwrap()).unwrap();
        let pair = |n| [route(nth_prefix(n), Some(1)), to(&format!("2001:db8:f:{n:x}::/64"), 1)];
        fib.apply(vec![group(1, &[("10.0.1.2", 1)])]);
        apply(&fib, (0..3000).flat_map(pair).collect());
        settles(|| (fib.status().installed, fib.status().failed), (3000, 3000));
        assert!(fib.status().last_error.unwrap().contains("cannot install 2001:db8:f:"));
        fib.apply(vec![group(1, &[("fe80::2", 1)])]);
        settles(|| ours().len(), 6000);
        apply(&fib, vec![Change::Route { table: TableId(7), prefix: net("192.0.2.0/24"), target: None }]);
        assert!(fib.status().last_error.unwrap().contains("table 7"));
        fib.stop().unwrap();
        assert_eq!(batches.iter().count(), 4);
        assert_eq!(ours(), NONE);
    });
}

#[test]
fn sets_sysctls_only_when_allowed_and_restores_them() {
    isolated(|| {
        for (sysctls, policy) in [(Sysctls::Forbidden, "0"), (Sysctls::Allowed, "1")] {
            let fib = Fib::spawn(FibConfig { sysctls, ..FibConfig::default() }, || {}).unwrap();
            apply(&fib, vec![group(1, &[("10.0.1.2", 1)])]);
            apply(&fib, (0..10_000).map(|n| route(nth_prefix(n), Some(1))).collect());
            assert_eq!(sysctl(HASH_POLICY), "0");
            apply(&fib, vec![group(1, &[("10.0.1.2", 1), ("10.0.2.2", 2)])]);
            assert_eq!([sysctl(HASH_POLICY), sysctl("ipv4/nexthop_compat_mode")], [policy, "1"]);
            fib.stop().unwrap();
            assert_eq!(sysctl(HASH_POLICY), "0");
        }
    });
}

#[test]
fn looks_up_exactly_one_prefix() {
    isolated(|| {
        let fib = start();
        install_both(&fib);
        let hidden = [to("198.51.100.0/24", 4), to("198.51.100.0/25", 4), to("198.51.100.128/25", 4)];
        apply(&fib, [&hidden[..], &[to("192.0.2.0/26", 4), to("0.0.0.0/0", 4), to("::/0", 6)]].concat());
        ip("route add blackhole 203.0.113.0/24\n route add 192.0.2.0/24 via 10.0.2.9 table 7");
        let find = |table, prefix| lookup(TableId(table), net(prefix)).unwrap();
        let via = |table, prefix| find(table, prefix).map(|found| found.hops[0].gateway.unwrap().to_string());
        for prefix in ["192.0.2.0/24", "198.51.100.0/24", "0.0.0.0/0"] {
            assert_eq!(via(254, prefix).unwrap(), "10.0.1.2");
        }
        for prefix in ["2001:db8:f::/48", "::/0"] {
            assert_eq!(via(254, prefix).unwrap(), "2001:db8:1::2");
        }
        assert_eq!(via(7, "192.0.2.0/24").unwrap(), "10.0.2.9");
        assert_eq!(find(254, "192.0.2.0/24").map(|found| (found.protocol, found.metric)), Some((Protocol::WEIR, 1790)));
        assert_eq!(find(254, "203.0.113.0/24").unwrap().kind, RouteKind::Discard);
        assert_eq!(find(254, "10.0.1.0/24").unwrap().hops[0].gateway, None);
        for (table, prefix) in [(254, "192.0.2.0/25"), (254, "192.0.0.0/16"), (254, "2001:db8::/32"), (8, "0.0.0.0/0")]
        {
            assert_eq!(find(table, prefix), None);
        }
    });
}

#[test]
fn refuses_settings_that_would_harm_others() {
    isolated(|| {
        let spawn = |config| Fib::spawn(config, || {}).err().unwrap();
        assert!(matches!(
            spawn(FibConfig { protocol: Protocol(2), ..FibConfig::default() }),
            Error::ReservedProtocol(2)
        ));
        assert!(matches!(spawn(FibConfig { metric: 0, ..FibConfig::default() }), Error::ZeroMetric));
        assert!(matches!(
            spawn(FibConfig { tables: vec![TableId(255)], ..FibConfig::default() }),
            Error::ReservedTable(255)
        ));
    });
}

#[test]
fn reads_but_does_not_write_without_the_capability() {
    const DROPPED: &str = "FIB_SYNC_CAPABILITY_DROPPED";
    let arguments = ["--exact", "writing::reads_but_does_not_write_without_the_capability"];
    if std::env::var_os(DROPPED).is_some() {
        let error = Fib::spawn(FibConfig::default(), || {}).err().unwrap();
        assert!(error.to_string().contains("CAP_NET_ADMIN"));
        let (_, kernel) = fib_sync::Monitor::spawn(Default::default(), drop).unwrap();
        assert!(kernel.interface_named("e1").unwrap().up);
        assert!(lookup(TableId::MAIN, net("10.0.1.0/24")).unwrap().is_some());
    } else if crate::namespace::enter(&arguments) {
        let mut command = Command::new("setpriv");
        command.args(["--bounding-set=-net_admin", "--inh-caps=-net_admin"]).arg(std::env::current_exe().unwrap());
        assert!(command.args(arguments).env(DROPPED, "1").status().unwrap().success());
    }
}
