//! How sessions come up, stay up and end.

use std::net::{Ipv4Addr, SocketAddr};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use socket2::{Socket, Type};
use weir_lab::peer::{Connection, Open, PORT, Peer, kind, message};
use weir_lab::router::{Router, Weir};
use weir_lab::{NodeSpec, Signal, Topology};

use crate::mrt::table_dump;
use crate::star::{A, B, C, Star, address, asn, config, ebgp, external, host, neighbor, via, weir_on};

const CEASE: u8 = 6;
const DIALS: &str = "passive = false\nconnect-retry = '1s'";

fn listen(star: &Star, address: SocketAddr) -> Result<Socket> {
    let listener = star["peers"].socket(Type::STREAM, address)?;
    listener.listen(8)?;
    Ok(listener)
}

/// Fails if a connection from the peer on link 1 leads to a session.
fn is_refused(star: &Star) -> Result<()> {
    ensure!(Peer::over(star.dial(1)?, &external(1)).is_err(), "the session came up");
    Ok(())
}

#[test]
fn a_collision_keeps_the_connection_of_the_higher_identifier() -> Result<()> {
    // Weir's identifier is 10.0.0.1.
    for id in [Ipv4Addr::new(9, 0, 0, 1), Ipv4Addr::new(11, 0, 0, 1)] {
        let star = Star::up(1, &[&ebgp(1, DIALS)])?;
        let listener = listen(&star, (address(1), PORT).into())?;
        let (mut from_weir, mut to_weir) = (Connection::accept(&listener)?, star.dial(1)?);
        let open = Open::new(asn(1), id);
        for connection in [&mut from_weir, &mut to_weir] {
            connection.expect(kind::OPEN)?;
        }
        from_weir.send(&open.encode())?;
        to_weir.send(&open.encode())?;

        let (mut kept, mut closed) = if id.octets()[0] < 10 { (from_weir, to_weir) } else { (to_weir, from_weir) };
        assert_eq!(closed.notification()?, [CEASE, 7], "against {id}");
        kept.expect(kind::KEEPALIVE)?;
        kept.send(&[message(kind::KEEPALIVE, &[]), via(1, &[]).announce(&[(A.parse()?, None)])].concat())?;
        star.holds(&[A])?;

        // With both gone, Weir tries again.
        drop((kept, closed));
        star.wait("a new session", || Peer::over(Connection::accept(&listener)?, &open))?;
    }
    Ok(())
}

#[test]
fn unknown_capabilities_are_ignored_however_long_they_make_the_open() -> Result<()> {
    let star = Star::up(2, &[&ebgp(1, ""), &ebgp(2, "")])?;
    let source = star.join(1, &external(1).with(199, [1, 2, 3]).with(240, []))?;
    let watcher = star.join(2, &external(2).with(199, [7; 200]).with(200, [8; 200]))?;
    source.announce(A, &via(1, &[]))?;
    star.hears(&watcher, &[A])
}

#[test]
fn a_wrong_start_gets_the_notification_that_names_it() -> Result<()> {
    let keepalive = message(kind::KEEPALIVE, &[]);
    let cases = [
        (Open::new(65000, address(1)).encode(), [2, 2]),
        (Open::new(asn(2), Ipv4Addr::UNSPECIFIED).encode(), [2, 3]),
        (Open { hold_seconds: 2, ..external(3) }.encode(), [2, 6]),
        ([&[0], &keepalive[1..]].concat(), [1, 1]),
        (message(99, &[]), [1, 3]),
        (keepalive, [5, 1]),
    ];
    let neighbors: String = (1..=6).map(|link| ebgp(link, "")).collect();
    let star = Star::up(6, &[&neighbors])?;
    for (link, (bytes, codes)) in (1..).zip(cases) {
        let mut connection = star.dial(link)?;
        connection.send(&bytes)?;
        assert_eq!(connection.notification()?[..2], codes);
    }
    star.blames(1, "65000")
}

#[test]
fn a_silent_peer_is_dropped_when_the_hold_time_ends() -> Result<()> {
    let star = Star::up(1, &[&ebgp(1, "hold-time = '3s'")])?;
    let (mut connection, start) = (star.dial(1)?, Instant::now());
    assert_eq!(connection.establish(&external(1))?.hold_seconds, 3);
    assert_eq!(connection.notification()?[0], 4);
    assert!(start.elapsed() >= Duration::from_secs(3));
    star.blames(1, "hold timer")
}

#[test]
fn a_peer_that_stops_reading_is_dropped_and_holds_up_no_other() -> Result<()> {
    const ROUTES: u32 = 4000;
    let star = Star::up(3, &[&ebgp(1, ""), &ebgp(2, ""), &ebgp(3, "hold-time = '6s'\nsend-hold-time = '7s'")])?;
    let [source, healthy] = star.externals()?;
    let socket = Connection::socket(&star["peers"], weir_on(3))?;
    socket.set_recv_buffer_size(4096)?;
    let stalled = Peer::over(Connection::dial(socket, weir_on(3))?, &external(3))?;
    // The peer goes on sending keepalives, but reads nothing while this is held.
    let _not_reading = stalled.heard();

    // 12 MB, which is more than the kernel buffers for a socket.
    for number in 0..ROUTES {
        source.send(&via(1, &[100_000 + number]).with(240, [0; 3000]).announce(&[host(number)]))?;
    }
    star.hears_many(&healthy, ROUTES as usize)?;
    star.blames(3, "send hold")?;
    assert_ne!(star.neighbor(3)?["state"], "established");
    Ok(())
}

#[test]
fn keepalives_go_out_while_a_large_table_is_loaded_listed_and_sent() -> Result<()> {
    const ROUTES: u32 = 300_000;
    let quiet = ebgp(1, "hold-time = '3s'\nexport = 'reject'");
    let star = Star::up(2, &["[kernel]\ninstall = false", &quiet, &ebgp(2, "hold-time = '3s'")])?;
    let routes = (0..ROUTES).map(|number| (host(number).0, via(9, &[100_000 + number / 8]).encode()));
    star.weir().write("/run/table.mrt", table_dump(routes))?;

    let watcher = star.join(1, &external(1))?;
    star.weir().run("weir mrt load /run/table.mrt")?;
    let receiver = star.join(2, &external(2))?;
    star.weir().run("sh -c 'weir --json show routes >/dev/null'")?;
    star.hears_many(&receiver, ROUTES as usize)?;

    let heard = watcher.heard();
    let times: Vec<_> = heard.messages.iter().map(|message| message.2).chain([Instant::now()]).collect();
    let silence = times.windows(2).map(|pair| pair[1] - pair[0]).max();
    assert_eq!(heard.end, None);
    assert!(silence < Some(Duration::from_secs(3)), "the peer's hold timer would have ended: {silence:?}");
    Ok(())
}

/// Goes over a limit of two prefixes, which must bring one Cease.
fn exceed_the_limit(star: &Star) -> Result<Instant> {
    let [source] = star.externals()?;
    [A, B, A].iter().try_for_each(|prefix| source.announce(prefix, &via(1, &[])))?;
    star.holds(&[A, B])?;
    let start = Instant::now();
    source.announce(C, &via(1, &[]))?;
    assert_eq!(star.ends(&source)?.iter().map(|body| &body[..2]).collect::<Vec<_>>(), [[CEASE, 1]]);
    star.holds(&[])?;
    Ok(start)
}

#[test]
fn too_many_prefixes_keep_a_session_down_until_the_operator_allows_it() -> Result<()> {
    let star = Star::up(1, &[&ebgp(1, "max-prefixes = 2\nconnect-retry = '1s'")])?;
    let start = exceed_the_limit(&star)?;
    star.blames(1, "prefixes")?;
    star.wait("two retry intervals of refusals", || {
        is_refused(&star).expect("the limit was forgotten");
        ensure!(start.elapsed() > Duration::from_secs(2));
        Ok(())
    })?;
    star.weir().run("weir neighbor 10.0.1.2 up")?;
    star.externals::<1>().map(drop)
}

#[test]
fn too_many_prefixes_keep_a_session_down_for_the_restart_time() -> Result<()> {
    let star = Star::up(1, &[&ebgp(1, "max-prefixes = { limit = 2, restart = '2s' }")])?;
    let start = exceed_the_limit(&star)?;
    star.externals::<1>()?;
    assert!(start.elapsed() >= Duration::from_secs(2));
    Ok(())
}

#[test]
fn shutdown_messages_are_sent_and_shown() -> Result<()> {
    let star = Star::up(2, &[&ebgp(1, ""), &ebgp(2, "")])?;
    let [first, second] = star.externals()?;
    star.weir().run("weir neighbor 10.0.1.2 down 'back at 5 — promise'")?;
    assert_eq!(star.ends(&first)?, [[&[CEASE, 2, 21], "back at 5 — promise".as_bytes()].concat()]);
    is_refused(&star)?;
    star.weir().run("weir neighbor 10.0.1.2 up")?;
    star.externals::<1>()?;

    second.send(&message(kind::NOTIFICATION, &[&[CEASE, 2, 11], &b"ticket 4711"[..]].concat()))?;
    star.blames(2, "ticket 4711")
}

#[test]
fn sigterm_says_goodbye_and_clears_the_kernel() -> Result<()> {
    let star = Star::up(1, &[&ebgp(1, "")])?;
    let [peer] = star.externals()?;
    peer.announce(A, &via(1, &[]))?;
    star.forwards(&[(A, &[1])])?;
    assert!(star.weir().stop(Signal::TERM)?.success());
    assert_eq!(star.ends(&peer)?[0][..2], [CEASE, 2]);
    assert_eq!(star.kernel()?, [].into());
    assert_eq!(star.weir().run("ip nexthop show")?, "");
    Ok(())
}

#[test]
fn a_stranger_and_a_disabled_neighbor_get_no_session() -> Result<()> {
    let star = Star::up(1, &[])?;
    is_refused(&star)?;
    star.reload(&[&ebgp(1, "enabled = false")])?;
    is_refused(&star)?;
    star.reload(&[&ebgp(1, "")])?;
    star.externals::<1>().map(drop)
}

#[test]
fn weir_listens_and_dials_where_it_is_told() -> Result<()> {
    let dials = ebgp(2, &format!("{DIALS}\nport = 1179\nlocal-address = '10.0.2.7'"));
    let star = Star::up(2, &["listen = ['0.0.0.0:2179']", &ebgp(1, ""), &dials])?;
    Peer::connect(&star, &star["peers"], "10.0.1.1:2179".parse()?, &external(1))?;
    assert!(star.dial(1).is_err(), "port 179 is open too");

    star.ip("address add 10.0.2.7/24 dev eth2")?;
    let connection = Connection::accept(&listen(&star, "10.0.2.2:1179".parse()?)?)?;
    assert_eq!(connection.stream().peer_addr()?.ip().to_string(), "10.0.2.7");
    Peer::over(connection, &external(2)).map(drop)
}

/// Weir, with an external peer at 10.0.2.2 that is one router away.
fn two_hops(keys: &str) -> Result<Star> {
    let topology = Topology::new("two-hops")
        .node("weir", Weir.spec(&config(&[&ebgp(2, keys)])).exec("ip route add 10.0.2.0/24 via 10.0.1.2"))
        .node("router", NodeSpec::host())
        .node("peers", NodeSpec::host().exec("ip route add 10.0.1.0/24 via 10.0.2.1"));
    Star::of(topology.link(1, "weir", "router").link(2, "router", "peers"))
}

#[test]
fn an_external_peer_behind_a_router_needs_multihop() -> Result<()> {
    let star = two_hops(DIALS)?;
    let listener = listen(&star, (address(2), PORT).into())?;
    star.counts("router", "IcmpOutTimeExcds")?;
    assert_ne!(star.neighbor(2)?["state"], "established");

    star.reload(&[&ebgp(2, &format!("{DIALS}\nmultihop = 2"))])?;
    let peer = star.wait("a session", || Peer::over(Connection::accept(&listener)?, &external(2)))?;
    peer.announce(A, &via(2, &[]))?;
    star.forwards(&[(A, &[1])])
}

#[test]
fn ttl_security_admits_only_packets_from_near_enough() -> Result<()> {
    let star = two_hops("ttl-security = true")?;
    let attempt = |ttl| {
        let socket = Connection::socket(&star["peers"], weir_on(1))?;
        socket.set_ttl_v4(ttl)?;
        let connection = Connection::dial(socket, weir_on(1))?;
        connection.send(&[external(2).encode(), message(kind::KEEPALIVE, &[])].concat())?;
        anyhow::Ok(connection)
    };
    let dropped = || -> Result<u64> {
        let counters: serde_json::Value = star.weir().json("nstat --json --ignore --noupdate --zeros")?;
        counters["kernel"]["TcpExtTCPMinTTLDrop"].as_u64().context("the kernel has no such counter")
    };
    let is_kept_out = |ttl| {
        let before = dropped()?;
        let connection = attempt(ttl);
        star.wait("the kernel to drop a packet, or Weir to hang up", || {
            let Ok(connection) = &connection else { return Ok(()) };
            ensure!(connection.send(&message(kind::KEEPALIVE, &[])).is_err() || dropped()? > before);
            Ok(())
        })?;
        star.settle()?;
        ensure!(star.neighbor(2)?["state"] != "established", "a TTL of {ttl} got in");
        Ok(())
    };
    is_kept_out(255)?;
    star.reload(&[&ebgp(2, "ttl-security = 2")])?;
    is_kept_out(254)?;
    star.wait("a session", || {
        let mut connection = attempt(255)?;
        connection.expect(kind::OPEN)?;
        connection.expect(kind::KEEPALIVE).map(drop)
    })
}

#[test]
fn a_neighbor_with_a_password_cannot_connect_without_it() -> Result<()> {
    let star =
        Star::up(2, &[&ebgp(1, "password = 'secret'"), &neighbor("2001:db8:1::2", asn(1), "password = 'secret'")])?;
    let six = "[2001:db8:1::1]:179".parse()?;
    assert!(star.dial(1).is_err());
    assert!(Connection::dial(Connection::socket(&star["peers"], six)?, six).is_err());
    star.counts("weir", "TcpExtTCPMD5NotFound")?;

    star.reload(&[&ebgp(1, "")])?;
    let [peer] = star.externals()?;
    peer.announce(A, &via(1, &[]))?;
    star.holds(&[A])
}
