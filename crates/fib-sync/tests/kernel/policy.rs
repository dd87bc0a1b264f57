//! Rules, further tables, targets without a nexthop, resilient groups, the hash seed, and queues.

use std::net::UdpSocket;
use std::process::Command;

use fib_sync::{
    Change, Family, Fuse, Gateway, Group, GroupId, IfIndex, Limit, Mark, Protocol, Queue, Queues, Rule, RuleAction,
    TableId, Target,
};

use crate::isolated;
use crate::namespace::{eventually, gateway, ip, route, try_ip};
use crate::observe::{json, net, routes, settles, sysctl};
use crate::writing::{apply, start};

fn table() -> TableId {
    TableId::private(Protocol::WEIR, 7)
}

fn set(prefix: &str, target: Target) -> Change {
    Change::Route { table: table(), prefix: net(prefix), target: Some(target) }
}

fn rules() -> Vec<String> {
    let listed = ["-4", "-6"].map(|family| try_ip(&["-N", "-d", family], "rule show").1).concat();
    let ours = listed.lines().filter_map(|line| line.trim().strip_suffix(" proto 179"));
    ours.map(|line| line.replace(&table().0.to_string(), "T").replace('\t', " ")).collect()
}

/// The gateway that the kernel picks, or its complaint.
fn fate(address: &str) -> String {
    let (_, answer) = try_ip(&[], &format!("route get {address}"));
    let gateway = answer.split_once(" via ").and_then(|(_, rest)| rest.split(' ').next());
    gateway.unwrap_or_else(|| answer.lines().next().unwrap().trim_start_matches("RTNETLINK answers: ")).into()
}

fn auxiliary() -> Vec<Change> {
    let mut changes = Vec::new();
    for (family, base, [regular, other], [wide, narrow, dark, closed]) in [
        (Family::V4, 0, ["10.0.1.2", "10.0.2.2"], ["16.0.0.0/8", "16.1.0.0/16", "16.2.0.0/16", "16.3.0.0/16"]),
        (Family::V6, 2, ["2001:db8:1::2", "2001:db8:2::2"], ["3fff::/20", "3fff:1::/32", "3fff:2::/32", "3fff:3::/32"]),
    ] {
        changes.extend([
            Change::Group(GroupId(base), Group::hashed([gateway(regular, 1)])),
            Change::Group(GroupId(base + 1), Group::hashed([gateway(other, 2)])),
            route(net(wide), Some(base)),
            set(wide, Target::Group(GroupId(base + 1))),
            set(narrow, Target::Throw),
            set(dark, Target::Blackhole),
            set(closed, Target::Unreachable),
            Change::AddRule(Rule::new(family, 3000, RuleAction::Lookup(table()))),
        ]);
    }
    changes
}

fn fates() -> Vec<String> {
    ["16.0.0.1", "16.1.0.1", "16.2.0.1", "16.3.0.1", "3fff::1", "3fff:1::1", "3fff:2::1", "3fff:3::1"].map(fate).into()
}

const DARK: &str = "Invalid argument";
const CLOSED: &str = "No route to host";
const FATES: [&str; 8] = ["10.0.2.2", "10.0.1.2", DARK, CLOSED, "2001:db8:2::2", "2001:db8:1::2", DARK, CLOSED];

#[test]
fn a_further_table_is_consulted_healed_adopted_and_removed() {
    isolated(|| {
        ip("rule add pref 3000 from 192.0.2.0/24 lookup 7");
        let fib = start();
        apply(&fib, [auxiliary(), vec![Change::Sweep]].concat());
        assert_eq!(fates(), FATES);

        let t = table().0;
        ip(&format!(
            "rule del pref 3000 protocol 179\nroute del throw 16.1.0.0/16 table {t}\nroute del 3fff:2::/32 table {t}"
        ));
        ip(&format!("route replace throw 16.2.0.0/16 table {t} metric 1790 proto 179"));
        ip("rule add pref 9 ipproto tcp lookup 9 protocol 179");
        settles(fates, FATES);
        settles(rules, ["3000: from all lookup T"; 2]);

        apply(&fib, vec![set("16.1.0.0/16", Target::Blackhole), set("3fff:1::/32", Target::Blackhole)]);
        assert_eq!([fate("16.1.0.1"), fate("3fff:1::1")], [DARK; 2]);
        apply(
            &fib,
            vec![Change::AddRule(Rule::new(Family::V4, 4000, RuleAction::Nop)), set("17.0.0.0/8", Target::Throw)],
        );
        assert_eq!(fib.status().errors, 0);
        drop(fib);

        let fib = start();
        apply(&fib, auxiliary());
        assert_eq!((fates(), rules().len(), routes(179).len()), (FATES.map(String::from).into(), 3, 11));
        apply(&fib, vec![Change::Sweep]);
        assert_eq!((fates(), rules().len(), routes(179).len()), (FATES.map(String::from).into(), 2, 10));
        assert_eq!(fib.status().errors, 0);

        fib.stop().unwrap();
        assert_eq!((rules().len(), routes(179).len()), (0, 0));
        assert!(ip("rule show pref 3000").contains("192.0.2.0/24"));
    });
}

#[test]
fn removing_a_rule_spares_a_narrower_one() {
    isolated(|| {
        let wide = Rule::new(Family::V4, 50, RuleAction::Unreachable);
        let narrow = Rule {
            iif: Some("e1".into()),
            oif: Some("e2".into()),
            source: Some(net("192.0.2.9/24")),
            destination: Some(net("198.51.100.0/24")),
            mark: Some(Mark { value: 0, mask: 0xf0 }),
            ..wide.clone()
        };
        let fib = start();
        apply(&fib, vec![Change::AddRule(narrow)]);
        apply(&fib, vec![Change::AddRule(wide.clone())]);
        apply(&fib, vec![Change::RemoveRule(wide)]);
        assert_eq!(rules(), ["50: from 192.0.2.0/24 to 198.51.100.0/24 fwmark 0/0xf0 iif e1 oif e2 7"]);
        assert_eq!(fib.status().errors, 0);
    });
}

fn buckets() -> Vec<u64> {
    json(&[], "nexthop bucket show").iter().map(|entry| entry["bucket"]["nhid"].as_u64().unwrap()).collect()
}

#[test]
fn new_weights_move_only_the_buckets_that_must_move() {
    isolated(|| {
        let weighted = |weights: [u16; 3]| {
            let member = |(n, weight)| Gateway { weight, ..gateway(&format!("10.0.1.{n}"), 1) };
            Change::Group(GroupId(1), Group::resilient((2..).zip(weights).map(member), 100))
        };
        let fib = start();
        apply(
            &fib,
            vec![Change::Group(GroupId(1), Group::hashed([gateway("10.0.1.2", 1)])), route(net("16.0.0.0/8"), Some(1))],
        );
        apply(&fib, vec![weighted([50, 30, 20])]);
        assert_eq!(routes(179), ["16.0.0.0/8 10.0.1.2*50 10.0.1.3*30 10.0.1.4*20"]);
        for (weights, least) in [([45, 30, 25], 5), ([45, 0, 55], 30), ([44, 1, 55], 1)] {
            let before = buckets();
            apply(&fib, vec![weighted(weights)]);
            assert_eq!(before.iter().zip(buckets()).filter(|(old, new)| **old != *new).count(), least);
        }
        assert_eq!(fib.status().errors, 0);
    });
}

#[test]
fn a_backup_gets_no_flow_until_the_kernel_alone_moves_all_to_it() {
    isolated(|| {
        let fates = || (1..=100).map(|n| fate(&format!("16.0.0.{n}"))).collect::<std::collections::BTreeSet<_>>();
        let group =
            Group::protected([gateway("10.0.1.2", 1), gateway("10.0.1.3", 1)], Some(gateway("10.0.2.2", 2).into()));
        let fib = start();
        apply(&fib, vec![Change::Group(GroupId(1), group), route(net("16.0.0.0/8"), Some(1))]);
        assert_eq!(Vec::from_iter(fates()), ["10.0.1.2", "10.0.1.3"]);
        drop(fib);
        ip("link set p1 down");
        settles(|| Vec::from_iter(fates()), ["10.0.2.2"]);
    });
}

#[test]
fn a_blown_fuse_moves_flows_to_the_backup_while_there_is_one() {
    isolated(|| {
        let [primary, backup] = [gateway("10.0.1.2", 1), gateway("10.0.2.2", 2)].map(fib_sync::Member::from);
        let group =
            Group::protected([primary], Some(backup)).fused([(primary, Some(Fuse(1))), (backup, Some(Fuse(2)))]);
        let fib = start();
        apply(&fib, vec![Change::Group(GroupId(1), group), route(net("16.0.0.0/8"), Some(1))]);
        let held = fib_sync::lookup(TableId::MAIN, net("16.0.0.0/8")).unwrap().unwrap();
        assert_eq!(Vec::from_iter(held.hops.iter().map(|hop| (hop.interface.0, hop.weight))), [(11, 255), (12, 0)]);
        fib.breaker().blow(Fuse(1));
        settles(|| fate("16.0.0.1"), "10.0.2.2");
        for (change, taken) in [
            (Change::Blow(Fuse(2)), "10.0.1.2"),
            (Change::Mend(Fuse(2)), "10.0.2.2"),
            (Change::Mend(Fuse(1)), "10.0.1.2"),
        ] {
            apply(&fib, vec![change]);
            assert_eq!(fate("16.0.0.1"), taken);
        }
    });
}

#[test]
fn a_name_can_pass_to_a_group_of_another_kind_within_a_batch() {
    isolated(|| {
        let (prefix, ways) = (net("16.0.0.0/8"), [gateway("10.0.1.2", 1)]);
        let fib = start();
        apply(&fib, [1, 2].map(|name| Change::Group(GroupId(name), Group::hashed(ways))).into());
        apply(&fib, vec![route(prefix, Some(1))]);
        let again = Change::Group(GroupId(1), Group::protected(ways, None));
        apply(&fib, vec![route(prefix, Some(2)), Change::RemoveGroup(GroupId(1)), again, route(prefix, Some(1))]);
        assert_eq!((fate("16.0.0.1"), fib.status().last_error), ("10.0.1.2".into(), None));
    });
}

#[test]
fn the_hash_seed_is_set_and_restored() {
    isolated(|| {
        if !std::path::Path::new("/proc/sys/net/ipv4/fib_multipath_hash_seed").exists() {
            return eprintln!("skipped: the hash seed needs Linux 6.11");
        }
        let fib = start();
        for seed in [7, 8] {
            apply(&fib, vec![Change::HashSeed(std::num::NonZeroU32::new(seed))]);
            assert_eq!(sysctl("ipv4/fib_multipath_hash_seed"), seed.to_string());
        }
        fib.stop().unwrap();
        assert_eq!(sysctl("ipv4/fib_multipath_hash_seed"), "0");
    });
}

fn tc(arguments: &str) -> Vec<u8> {
    let output = Command::new("tc").args(arguments.split(' ')).output().unwrap();
    assert!(output.status.success(), "tc {arguments}: {}", String::from_utf8_lossy(&output.stderr));
    output.stdout
}

/// Overfills a queue on `e1` that sends next to nothing, and checks the reading against what `tc` shows.
fn overfill(queues: &mut Queues, commands: &[&str]) -> Queue {
    ip("neighbour replace 10.0.1.2 lladdr 02:00:00:00:00:02 dev e1");
    std::fs::write("/proc/sys/net/ipv6/conf/e1/disable_ipv6", "1").unwrap();
    let mut read = || queues.read(&[IfIndex(99), IfIndex(11)]).unwrap()[0].queue;
    let before = read();
    commands.iter().for_each(|command| drop(tc(command)));
    let socket = UdpSocket::bind("10.0.1.1:0").unwrap();
    (0..40).for_each(|_| drop(socket.send_to(&[0; 958], "10.0.1.2:9")));
    let queue = read();
    let shown: serde_json::Value = serde_json::from_slice(&tc("-j -s qdisc show dev e1 root")).unwrap();
    assert_eq!(shown[0]["drops"], queue.drops - before.drops);
    assert_eq!(shown[0]["backlog"], queue.backlog_bytes);
    assert!(queue.drops > before.drops && queue.backlog_packets * 1000 == queue.backlog_bytes);
    tc("qdisc del dev e1 root");
    queue
}

const TBF: &str = "qdisc add dev e1 root handle 1: tbf rate 80bit burst 2000 limit 10000";

#[test]
fn queues_read_as_tc_shows_them() {
    isolated(|| {
        let mut queues = Queues::open().unwrap();
        let htb =
            ["qdisc add dev e1 root handle 1: htb default 1", "class add dev e1 parent 1: classid 1:1 htb rate 80bit"];
        let pfifo = "qdisc add dev e1 parent 1:1 pfifo limit 7";
        ip("link set e1 txqueuelen 12");
        for (commands, limit) in [
            (&[TBF][..], Limit::Bytes(10_000)),
            (&[TBF, pfifo], Limit::Packets(7)),
            (&htb, Limit::Packets(12)),
            (&[htb[0], htb[1], pfifo], Limit::Packets(7)),
        ] {
            let queue = overfill(&mut queues, commands);
            assert_eq!((queue.limit, queue.fill), (Some(limit), Some(1.0)), "{commands:?}");
        }
        let sample = queues.read(&[IfIndex(11)]).unwrap()[0];
        assert_eq!(json(&["-s"], "link show e1")[0]["stats64"]["tx"]["bytes"], sample.sent_bytes);
        assert_eq!((sample.queue.backlog_bytes, sample.queue.fill), (0, None));
    });
}

#[test]
fn fq_codel_gives_its_limit_and_its_marks() {
    if !weir_lab::kernel_with(&["sch_fq_codel"]).unwrap() {
        return;
    }
    isolated(|| {
        let mut queues = Queues::open().unwrap();
        let child = "qdisc add dev e1 parent 1:1 fq_codel limit 20 ecn";
        assert_eq!(overfill(&mut queues, &[TBF, child]).limit, Some(Limit::Packets(20)));

        tc("qdisc add dev e1 root handle 1: tbf rate 400kbit burst 2000 limit 10000");
        tc(child);
        let socket = socket2::Socket::from(UdpSocket::bind("10.0.1.1:0").unwrap());
        socket.set_tos_v4(2).unwrap();
        let socket = UdpSocket::from(socket);
        let mut read = || queues.read(&[IfIndex(11)]).unwrap()[0].queue;
        eventually("packets are marked", || socket.send_to(&[0; 958], "10.0.1.2:9").is_ok() && read().marks > 2);
        eventually("the queue is empty", || read().backlog_packets == 0);
        let shown: serde_json::Value = serde_json::from_slice(&tc("-j -s qdisc show dev e1")).unwrap();
        assert_eq!(shown[1]["ecn_mark"], read().marks);
    });
}
