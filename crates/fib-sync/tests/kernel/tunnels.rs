//! Real packets through every kind of tunnel: a client, a head-end, a tail-end and a server, in a row.
//!
//! No ordinary route leads from the head-end to the server, so what arrives has come through the tunnel.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::net::{IpAddr, SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::os::fd::AsRawFd;
use std::process::Command;
use std::time::Duration;

use fib_sync::{
    Admission, Change, Delivery, Family, Fib, Gateway, Group, GroupId, IfIndex, Member, Protocol, TableId, Target,
    Tunnel, TunnelKind, Tunnels,
};

use crate::isolated;
use crate::namespace::{eventually, ip, route};
use crate::observe::{json, net, settles};
use crate::writing::{apply, start};

/// The first is not the address that routing would choose.
const HEAD: [&str; 2] = ["10.2.0.9", "2001:db8:b::1"];
const TAIL: [&str; 2] = ["10.2.0.2", "2001:db8:b::2"];
const SERVER: [&str; 2] = ["10.3.0.2", "2001:db8:c::2"];
/// On the server too, and the tail-end has a route to it, but it is not listed.
const UNLISTED: [&str; 2] = ["10.3.0.3", "2001:db8:c::3"];
/// The tail-end's own.
const BEHIND: [&str; 2] = ["10.3.0.1", "2001:db8:c::1"];

fn address(text: &str) -> IpAddr {
    text.parse().unwrap()
}

/// A network namespace that the test's thread can step into.
struct Host(File);

#[allow(unsafe_code)]
impl Host {
    fn new() -> Self {
        // SAFETY: the call takes no pointer.
        assert_eq!(unsafe { libc::unshare(libc::CLONE_NEWNET) }, 0);
        ip("link set lo up");
        for (name, value) in
            [("ipv4/ip_forward", "1"), ("ipv6/conf/all/forwarding", "1"), ("ipv6/conf/default/accept_dad", "0")]
        {
            fs::write(format!("/proc/sys/net/{name}"), value).unwrap();
        }
        Self(File::open("/proc/thread-self/ns/net").unwrap())
    }

    fn with<T>(&self, action: impl FnOnce() -> T) -> T {
        // SAFETY: the descriptor is open.
        assert_eq!(unsafe { libc::setns(self.0.as_raw_fd(), libc::CLONE_NEWNET) }, 0);
        action()
    }

    fn ip(&self, commands: &str) -> String {
        self.with(|| ip(commands))
    }
}

struct Row {
    client: Host,
    head: Host,
    tail: Host,
    server: Host,
}

impl Row {
    fn new() -> Self {
        let row = Self { client: Host::new(), head: Host::new(), tail: Host::new(), server: Host::new() };
        let Self { client, head, tail, server } = &row;
        for (n, hex, left, right) in [(1, 'a', client, head), (2, 'b', head, tail), (3, 'c', tail, server)] {
            let far = format!("/proc/{}/fd/{}", std::process::id(), right.0.as_raw_fd());
            left.ip(&format!("link add e{n} index 10{n} type veth peer name e{n} index 20{n} netns {far}"));
            for (end, host) in [(1, left), (2, right)] {
                host.ip(&format!(
                    "address add 10.{n}.0.{end}/24 dev e{n}\naddress add 2001:db8:{hex}::{end}/64 dev e{n}\nlink set e{n} up"
                ));
            }
            eventually("the link is up", || {
                [left, right].iter().all(|end| end.ip(&format!("link show e{n}")).contains("state UP"))
            });
        }
        client.ip("route add default via 10.1.0.2\nroute add default via 2001:db8:a::2");
        head.ip("address add 10.2.0.9/24 dev e2");
        tail.ip("route add default via 10.2.0.1\nroute add default via 2001:db8:b::1");
        server.ip("route add default via 10.3.0.1\nroute add default via 2001:db8:c::1");
        server.ip("address add 10.3.0.3/24 dev e3\naddress add 2001:db8:c::3/64 dev e3");
        row
    }

    /// Sends a mebibyte, in segments as large as the client's link takes.
    fn transfer(&self, to: &str) {
        let listener = self.server.with(|| TcpListener::bind((to, 0)).unwrap());
        self.client.ip("route flush cache");
        let connect = || TcpStream::connect_timeout(&listener.local_addr().unwrap(), Duration::from_secs(20));
        let mut sender = self.client.with(connect).unwrap();
        let mut receiver = listener.accept().unwrap().0;
        receiver.set_read_timeout(Some(Duration::from_secs(20))).unwrap();
        std::thread::spawn(move || sender.write_all(&vec![7; 1 << 20]));
        assert_eq!(receiver.read_to_end(&mut Vec::new()).unwrap(), 1 << 20);
    }

    /// Whether a datagram from the client arrives. One that must arrive is sent behind it, so nothing is timed.
    fn delivers(&self, host: &Host, to: &str, behind: &str) -> bool {
        let [tested, witness] =
            [(host, to), (&self.server, behind)].map(|(host, at)| host.with(|| UdpSocket::bind((at, 0)).unwrap()));
        let any: SocketAddr = if address(to).is_ipv4() { "0.0.0.0:0" } else { "[::]:0" }.parse().unwrap();
        let sender = self.client.with(|| UdpSocket::bind(any).unwrap());
        witness.set_read_timeout(Some(Duration::from_millis(200))).unwrap();
        tested.set_nonblocking(true).unwrap();
        for _ in 0..3 {
            eventually("the witness arrives", || {
                [&tested, &witness].iter().for_each(|socket| drop(sender.send_to(b"x", socket.local_addr().unwrap())));
                witness.recv(&mut [0]).is_ok()
            });
        }
        tested.recv(&mut [0]).is_ok()
    }
}

fn ends(kinds: &[TunnelKind], addresses: &[&str], admissions: Vec<Admission>) -> Change {
    let addresses = addresses.iter().map(|text| address(text)).collect();
    Change::Tunnels(Tunnels { kinds: kinds.into(), addresses, mtu: 1500, admissions })
}

fn admit(delivery: Delivery) -> Vec<Admission> {
    vec![Admission { head_ends: HEAD.map(address).into(), delivery }]
}

fn send_through(head: &Fib, group: u32, to: &str, tunnel: Tunnel) {
    let member = Member::Tunnel { tunnel, carries: Family::of(address(to)), weight: 1 };
    apply(
        head,
        vec![Change::Group(GroupId(group), Group::resilient([member], 8)), route(address(to).into(), Some(group))],
    );
}

fn device_names() -> Vec<String> {
    let names = json(&[], "link show").into_iter().map(|link| link["ifname"].as_str().unwrap().to_owned());
    names.filter(|name| name.starts_with("w179-")).collect()
}

fn nft(command: &str) -> String {
    let output = Command::new("nft").arg(command).output().expect("nft, from nftables, is needed");
    assert!(output.status.success());
    String::from_utf8(output.stdout).unwrap()
}

fn carry(kinds: &[TunnelKind]) {
    assert!(kinds.iter().all(|kind| kind.is_available()));
    let row = Row::new();
    row.tail.with(|| fs::write("/proc/sys/net/ipv4/conf/all/rp_filter", "1").unwrap());
    let (head, tail) = (row.head.with(start), row.tail.with(start));
    apply(&head, vec![ends(kinds, &HEAD, Vec::new()), Change::Sweep]);
    let table = TableId::private(Protocol::WEIR, 1);
    for (group, server) in (0..).zip(SERVER.map(address)) {
        let gateway = Gateway { address: server, interface: IfIndex(103), weight: 1, onlink: false };
        let exit = Change::Route { table, prefix: server.into(), target: Some(Target::Group(GroupId(group))) };
        apply(&tail, vec![Change::Group(GroupId(group), Group::hashed([gateway])), exit]);
    }
    let listed = Delivery::Prefixes(SERVER.map(|server| address(server).into()).into());
    for (&kind, outer) in kinds.iter().flat_map(|kind| [(kind, 0), (kind, 1)]) {
        for inner in 0..2 {
            println!("{kind} from {} to {}", HEAD[outer], SERVER[inner]);
            let (delivery, key) = if outer == inner {
                (Delivery::Table(table), None)
            } else {
                (listed.clone(), Some(7).filter(|_| kind != TunnelKind::Gre))
            };
            apply(&tail, vec![ends(kinds, &TAIL, admit(delivery)), Change::Sweep]);
            let known = Tunnel { kind, source: address(HEAD[outer]), tail_end: address(TAIL[outer]), key };
            let (server, unlisted, own, group) = (SERVER[inner], UNLISTED[inner], BEHIND[inner], inner as u32 * 10);
            send_through(&head, group, server, known);
            send_through(&head, group + 1, unlisted, known);
            send_through(&head, group + 2, own, known);
            row.transfer(server);
            assert!(!row.delivers(&row.server, unlisted, server));
            eventually("the tail-end itself is reached", || row.delivers(&row.tail, own, server));

            // The head-end stays known by its other address alone.
            let other = Tunnel { source: address(HEAD[1 - outer]), tail_end: address(TAIL[1 - outer]), ..known };
            let admission = Admission { head_ends: vec![other.source], delivery: listed.clone() };
            apply(&tail, vec![ends(kinds, &TAIL, vec![admission])]);
            send_through(&head, group, server, other);
            assert!(!row.delivers(&row.tail, own, server));
        }
    }
    assert!(
        !row.head
            .with(|| fs::read_to_string("/proc/thread-self/net/snmp6").unwrap())
            .lines()
            .any(|line| { line.starts_with("Ip6FragCreates") && !line.ends_with("\t0") })
    );
    for (host, fib) in [(&row.head, head), (&row.tail, tail)] {
        assert_eq!(fib.status().last_error, None);
        fib.stop().unwrap();
        assert_eq!(host.with(|| device_names().len()), 0);
        assert!(kinds != [TunnelKind::VxlanGpe] || host.with(|| nft("list ruleset")).is_empty());
        assert_eq!(host.ip("rule show").lines().count(), 3);
    }
}

#[test]
fn vxlan_gpe_carries_both_families_over_both() {
    if weir_lab::kernel_with(&["vxlan"]).unwrap() {
        isolated(|| carry(&[TunnelKind::VxlanGpe]));
    }
}

#[test]
fn ip_in_ip_and_gre_carry_both_families_over_both() {
    if weir_lab::kernel_with(weir_lab::TUNNEL_DRIVERS).unwrap() {
        isolated(|| carry(&[TunnelKind::IpInIp, TunnelKind::Gre]));
    }
}

#[test]
fn the_probe_agrees_with_iproute2() {
    isolated(|| {
        let (_, complaint) = crate::namespace::try_ip(&[], "link add type ip6gre");
        assert_eq!(TunnelKind::Gre.is_available(), !complaint.contains("Unknown device type"));
    });
}

#[test]
fn devices_and_their_filter_are_healed_adopted_and_swept() {
    isolated(|| {
        let wanted = || ends(&[TunnelKind::VxlanGpe], &HEAD, admit(Delivery::Prefixes(vec![net("192.0.2.0/24")])));
        let tunnel =
            Tunnel { kind: TunnelKind::VxlanGpe, source: address(HEAD[0]), tail_end: address(TAIL[0]), key: None };
        let state = || {
            let device = json(&[], "link show up").into_iter().find(|link| link["ifname"] == "w179-vxlan");
            (
                device.map(|link| link["mtu"].clone()),
                ip("route show proto 179").contains("dst 10.2.0.2"),
                nft("list ruleset"),
            )
        };
        nft("add table inet theirs");
        let fib = start();
        apply(&fib, vec![wanted(), Change::Sweep]);
        send_through(&fib, 1, SERVER[0], tunnel);
        let right = state();
        assert!(right.0 == Some(1444.into()) && right.1 && right.2.contains("ip saddr 10.2.0.9"), "{right:?}");
        for damage in ["link del w179-vxlan", "link set w179-vxlan down", "link set w179-vxlan mtu 1300"] {
            ip(damage);
            settles(state, right.clone());
        }
        for damage in ["delete table inet weir179", "flush chain inet weir179 inner"] {
            nft(damage);
            settles(state, right.clone());
        }
        let index = || json(&[], "link show w179-vxlan")[0]["ifindex"].clone();
        let before = index();
        drop(fib);

        let fib = start();
        apply(&fib, vec![wanted(), Change::Sweep]);
        assert_eq!(index(), before);
        drop(fib);

        let fib = start();
        apply(&fib, Vec::new());
        assert_eq!(device_names(), ["w179-vxlan"]);
        apply(&fib, vec![Change::Sweep]);
        assert_eq!((device_names().len(), nft("list tables")), (0, "table inet theirs\n".into()));
    });
}
