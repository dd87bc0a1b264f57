use std::sync::{Arc, Mutex, mpsc};

use fib_sync::{
    Change, Changed, Event, Group, GroupId, IfIndex, Kernel, Monitor, MonitorConfig, Protocol, Source, TableId,
};

use crate::isolated;
use crate::namespace::{add_link, eventually, gateway, ip, nth_prefix, route};
use crate::observe::{net, overruns, settles};
use crate::writing::{apply, start};

struct View {
    kernel: Kernel,
    events: mpsc::Receiver<Vec<Event>>,
    changes: Vec<Changed>,
    /// While this is held, the monitor cannot deliver.
    gate: Arc<Mutex<()>>,
    _monitor: Monitor,
}

impl View {
    fn new(table: TableId) -> Self {
        let (sender, events) = mpsc::channel();
        let gate = Arc::new(Mutex::new(()));
        let theirs = gate.clone();
        let report = move |batch| {
            let _open = theirs.lock();
            sender.send(batch).ok();
        };
        let (_monitor, kernel) = Monitor::spawn(MonitorConfig { table, ..MonitorConfig::default() }, report).unwrap();
        Self { kernel, events, changes: Vec::new(), gate, _monitor }
    }

    fn now(&mut self) -> &Kernel {
        self.changes.extend(self.events.try_iter().flatten().map(|event| self.kernel.apply(event)));
        &self.kernel
    }

    fn describe(&mut self, address: &str, link: Option<u32>) -> String {
        let scope = link.map(|link| IfIndex(10 + link));
        let Some(found) = self.now().resolve(address.parse().unwrap(), scope, false) else { return "none".into() };
        let gateways = found.gateways.iter().map(|g| format!(" {}%e{}*{}", g.address, g.interface.0 - 10, g.weight));
        let how = if found.connected { "connected".into() } else { found.metric.to_string() };
        how + &gateways.collect::<String>()
    }

    #[track_caller]
    fn expect(&mut self, address: &str, resolution: &str) {
        settles(|| self.describe(address, None), resolution);
    }
}

#[test]
fn resolves_by_longest_match_then_metric() {
    isolated(|| {
        ip("route add 172.16.0.0/12 via 10.0.1.2 metric 20
            route add 172.16.0.0/12 via 10.0.2.2 metric 10
            route add blackhole 172.17.0.0/16
            route add unreachable 2001:db8:bad::/48
            route add 2001:db8::/32 via 2001:db8:1::2
            route add 172.18.0.0/16 dev e1
            route add default via 10.0.1.9");
        let mut view = View::new(TableId::MAIN);
        assert_eq!(view.describe("10.0.1.7", None), "connected 10.0.1.7%e1*1");
        assert_eq!(view.describe("2001:db8:2::7", None), "connected 2001:db8:2::7%e2*1");
        assert_eq!(view.describe("172.16.0.1", None), "10 10.0.2.2%e2*1");
        assert_eq!(view.describe("2001:db8:600d::1", None), "1024 2001:db8:1::2%e1*1");
        for unresolvable in ["172.17.0.1", "2001:db8:bad::1", "192.0.2.1", "10.0.1.1", "0.0.0.0"] {
            assert_eq!(view.describe(unresolvable, None), "none");
        }
        let resolve = |address: &str| view.kernel.resolve(address.parse().unwrap(), None, true).unwrap().gateways;
        assert_eq!(resolve("192.0.2.1"), [gateway("10.0.1.9", 1)]);
        assert!(resolve("172.18.0.1")[0].onlink);
        assert!(view.kernel.is_local("10.0.1.1".parse().unwrap(), None));

        ip("route replace 172.16.0.0/12 via 10.0.2.3 metric 10");
        view.expect("172.16.0.1", "10 10.0.2.3%e2*1");
        assert!(view.changes.contains(&Changed::Prefix(net("172.16.0.0/12"))));
        ip("route prepend 172.16.0.0/12 via 10.0.2.4 metric 10\n route append 172.16.0.0/12 via 10.0.2.5 metric 10");
        view.expect("172.16.0.1", "10 10.0.2.4%e2*1");
        ip("route flush 172.16.0.0/12 metric 10");
        view.expect("172.16.0.1", "20 10.0.1.2%e1*1");
        ip("route replace throw 172.16.0.0/12 metric 20");
        view.expect("172.16.0.1", "none");
    });
}

#[test]
fn prefers_the_configured_table_and_ignores_others() {
    isolated(|| {
        ip("route add 172.16.0.0/16 via 10.0.1.2
            route add 172.16.0.0/16 via 10.0.2.2 table 1000 metric 5
            route add 172.16.0.0/24 via 10.0.1.3 table 7");
        assert_eq!(View::new(TableId(1000)).describe("172.16.0.1", None), "5 10.0.2.2%e2*1");
    });
}

#[test]
fn keeps_one_link_local_address_on_two_links_apart() {
    isolated(|| {
        ip("address add fe80::2/64 dev p1 nodad");
        let mut view = View::new(TableId::MAIN);
        assert_eq!(view.describe("fe80::2", Some(1)), "connected fe80::2%e1*1");
        assert_eq!(view.describe("fe80::2", Some(2)), "connected fe80::2%e2*1");
        assert_eq!(view.describe("fe80::2", None), "none");
        ip("link set p2 down");
        settles(|| view.describe("fe80::2", Some(2)), "none");
        assert_eq!(view.describe("fe80::2", Some(1)), "connected fe80::2%e1*1");
    });
}

#[test]
fn never_resolves_through_our_own_route() {
    isolated(|| {
        ip("route add 172.16.0.0/16 via 10.0.1.2");
        let mut view = View::new(TableId::MAIN);
        let fib = start();
        apply(
            &fib,
            vec![
                Change::Group(GroupId(1), Group::hashed([gateway("10.0.2.2", 2)])),
                route(net("172.16.0.1/32"), Some(1)),
            ],
        );
        ip("route add 192.0.2.0/24 via 10.0.1.2");
        view.expect("192.0.2.1", "0 10.0.1.2%e1*1");
        for view in [&mut view, &mut View::new(TableId::MAIN)] {
            assert_eq!(view.describe("172.16.0.1", None), "0 10.0.1.2%e1*1");
        }
    });
}

#[test]
fn follows_multipath_routes() {
    isolated(|| {
        let mut view = View::new(TableId::MAIN);
        ip("route add 172.16.0.0/16 nexthop via 10.0.1.2 weight 3 nexthop via inet6 fe80::2 dev e2
            route add 2001:db8:f::/48 nexthop via 2001:db8:1::2 weight 2 nexthop via 2001:db8:2::2
            route append 2001:db8:f::/48 via 2001:db8:2::3");
        view.expect("172.16.0.1", "0 10.0.1.2%e1*3 fe80::2%e2*1");
        view.expect("2001:db8:f::1", "1024 2001:db8:1::2%e1*2 2001:db8:2::2%e2*1 2001:db8:2::3%e2*1");
        ip("route del 2001:db8:f::/48 via 2001:db8:1::2");
        view.expect("2001:db8:f::1", "1024 2001:db8:2::2%e2*1 2001:db8:2::3%e2*1");
        ip("route replace 2001:db8:f::/48 via 2001:db8:1::4");
        view.expect("2001:db8:f::1", "1024 2001:db8:1::4%e1*1");
        ip("link set p2 down");
        view.expect("172.16.0.1", "0 10.0.1.2%e1*3");
        ip("link set p2 up");
        view.expect("172.16.0.1", "0 10.0.1.2%e1*3 fe80::2%e2*1");
    });
}

#[test]
fn follows_nexthop_objects_without_compatibility_mode() {
    isolated(|| {
        std::fs::write("/proc/sys/net/ipv4/nexthop_compat_mode", "0").unwrap();
        ip("nexthop add id 1 via 10.0.1.2 dev e1
            nexthop add id 2 via 10.0.2.2 dev e2
            nexthop add id 3 group 1,5/2
            route add 172.16.0.0/16 nhid 3");
        let mut view = View::new(TableId::MAIN);
        view.expect("172.16.0.1", "0 10.0.1.2%e1*5 10.0.2.2%e2*1");
        ip("nexthop replace id 2 via 10.0.2.9 dev e2");
        view.expect("172.16.0.1", "0 10.0.1.2%e1*5 10.0.2.9%e2*1");
        ip("nexthop del id 3\n nexthop add id 3 group 1\n route add 172.0.0.0/8 nhid 2");
        view.expect("172.16.0.1", "0 10.0.2.9%e2*1");
    });
}

#[test]
fn notices_routes_that_vanish_silently() {
    isolated(|| {
        ip("route add 172.16.0.0/16 via 10.0.1.2\n route add 172.17.0.0/16 via 10.0.2.2 proto 42");
        let mut view = View::new(TableId::MAIN);
        ip("link set e1 down\n link set e1 up\n address del 10.0.2.1/24 dev e2\n route add 192.0.2.0/24 via 10.0.1.2");
        view.expect("192.0.2.1", "0 10.0.1.2%e1*1");
        view.expect("172.16.0.1", "none");
        view.expect("172.17.0.1", "none");
    });
}

#[test]
fn recovers_from_an_overrun() {
    isolated(|| {
        const COUNT: u32 = 20_000;
        ip("route add 172.16.0.0/16 via 10.0.1.2");
        let mut view = View::new(TableId::MAIN);
        let gate = view.gate.clone();
        let closed = gate.lock();
        ip(&(0..COUNT).map(|n| format!("route add {} via 10.0.1.2 proto 12\n", nth_prefix(n))).collect::<String>());
        ip("route del 172.16.0.0/16\n route add 172.17.0.0/16 via 10.0.2.2 proto 42");
        assert!(overruns() > 0);
        drop(closed);
        view.expect("172.16.0.1", "none");
        view.expect("172.17.0.1", "0 10.0.2.2%e2*1");
        let bird = Source::Route { protocol: Protocol(12), metric: 0 };
        assert_eq!(view.now().all_sources().filter(|(_, source)| *source == bird).count(), COUNT as usize);
    });
}

#[test]
fn our_own_routes_reach_no_socket() {
    isolated(|| {
        let view = View::new(TableId::MAIN);
        let _closed = view.gate.lock();
        ip("route add 172.16.0.0/16 via 10.0.1.2");
        let fib = start();
        apply(&fib, vec![Change::Group(GroupId(1), Group::hashed([gateway("10.0.1.2", 1)]))]);
        apply(&fib, (0..30_000).map(|n| route(nth_prefix(n), Some(1))).collect());
        assert_eq!((fib.status().installed, overruns()), (30_000, 0));
    });
}

#[test]
fn skips_attributes_it_does_not_use() {
    isolated(|| {
        ip("route add 172.16.0.0/16 via 10.0.1.2 src 10.0.1.1 mtu lock 1400 initcwnd 20 realm 5
            route add 172.16.0.0/24 tos 0x10 via 10.0.2.2
            route add 2001:db8:f::/48 via 2001:db8:1::2 pref high expires 900 hoplimit 9");
        let mut view = View::new(TableId::MAIN);
        assert_eq!(view.describe("172.16.0.1", None), "0 10.0.1.2%e1*1");
        assert_eq!(view.describe("2001:db8:f::1", None), "1024 2001:db8:1::2%e1*1");
    });
}

#[test]
fn reports_interfaces_and_sources() {
    isolated(|| {
        let mut view = View::new(TableId::MAIN);
        add_link(3);
        ip("address add 192.0.2.1/32 dev lo\n route add blackhole 198.51.100.0/24 proto static metric 7");
        settles(|| view.now().sources(net("198.51.100.0/24")), [Source::Route { protocol: Protocol(4), metric: 7 }]);
        settles(|| view.now().sources(net("192.0.2.1/32")), [Source::Connected(IfIndex(1))]);
        eventually("e3 has a link-local address", || view.now().interface_named("e3").unwrap().link_local().is_some());
        let e3 = view.now().interface_with("10.0.3.1".parse().unwrap()).unwrap();
        let global: Vec<_> = e3.global_addresses().map(|address| address.local.to_string()).collect();
        assert_eq!((e3.index, global.join(" ")), (IfIndex(13), "10.0.3.1 2001:db8:3::1".into()));

        // A bridge announces a port's departure with the message that otherwise means that a link is gone.
        ip("link add br0 type bridge\n link set e1 master br0\n link set e1 nomaster\n link set p2 down\n link del e3");
        let all = |kernel: &Kernel| kernel.all_sources().map(|(prefix, _)| prefix.to_string()).collect::<Vec<_>>();
        settles(|| all(view.now()), ["192.0.2.1/32", "10.0.1.0/24", "2001:db8:1::/64", "198.51.100.0/24"]);
        assert_eq!(view.now().interface(IfIndex(13)), None);
    });
}
