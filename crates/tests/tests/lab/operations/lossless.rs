//! Weir restarts under traffic.
//!
//! ```text
//! feeder --3-- BIRD --1-- Weir --2-- BIRD
//! ```
//!
//! The first BIRD has the table and the second has one prefix. Neither has any other route to the other, so a packet
//! is lost if Weir's kernel, or either neighbor, lets go of a route for a moment.

use std::net::{Ipv4Addr, UdpSocket};
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use ipnet::Ipv4Net;
use socket2::Type;
use weir_lab::Signal;
use weir_lab::peer::{Nlri, Peer};
use weir_lab::router::{Router, Weir};

use super::{BirdPeer, DIALS, around, has};
use crate::star::{B, Star, config, ebgp, external, same, via, weir_on};

const PATIENCE: Duration = Duration::from_secs(600);
const CLIENT: Ipv4Addr = Ipv4Addr::new(198, 51, 100, 1);
const ECHO: u16 = 7;

/// The table is of /24s from 16.0.0.0 up.
fn network(number: u32) -> u32 {
    (16 << 24) + (number << 8)
}

fn bird(link: u8) -> BirdPeer {
    // The pipe counts what BIRD would pass on. Its kernel gets only the prefixes that packets are sent to.
    BirdPeer::on(link).session("graceful restart on; passive;").rest(&format!(
        "ipv4 table copy; protocol pipe onward {{ table master4; peer table copy; import none; export all; }}\n\
         protocol kernel {{ ipv4 {{ export where proto = \"weir\" && (net.ip.mask(16) = net.ip || net = {B}); }}; }}\n"
    ))
}

/// The withdrawals that a BIRD has passed on.
fn withdrawals(star: &Star, link: u8) -> Result<u32> {
    let counts = star.router(link).run("birdc show protocols all onward")?;
    let after = counts.split_once("Export withdraws:").and_then(|(_, after)| after.split_whitespace().next());
    Ok(after.with_context(|| counts.clone())?.parse()?)
}

fn converged(star: &Star, size: u32) -> Result<()> {
    star.wait_for(PATIENCE, "the table everywhere", || {
        let status = star.show("status")?;
        same([&status["idle"], &status["restarting"]], [true, false])?;
        same([&status["kernel"]["installed"], &status["kernel"]["leftover"]], [size + 1, 0])?;
        for (link, count) in [(1, 1), (2, size)] {
            let session = star.router(link).run("birdc show protocols all weir")?;
            has(&session, &["Established", &format!("Routes: {count} imported"), "!restart active"])?;
        }
        Ok(())
    })
}

/// Sends a packet each way, waiting for each, and returns how many of the two were lost.
fn exchange([client, server]: &[UdpSocket; 2], to: Ipv4Addr) -> u32 {
    let arrives = |from: &UdpSocket, to, at: &UdpSocket| from.send_to(&[0], (to, ECHO)).and_then(|_| at.recv(&mut [0]));
    u32::from(arrives(client, to, server).is_err()) + u32::from(arrives(server, CLIENT, client).is_err())
}

fn restart_under_traffic(size: u32) -> Result<()> {
    let keys = format!("{DIALS}graceful-restart = true");
    let feeder =
        "protocol bgp { local as 64601; neighbor 10.0.3.2 as 64603; passive; ipv4 { import all; export none; }; }";
    let upstream = bird(1).rest(feeder).spec().exec("ip route add local 16.0.0.0/4 dev lo");
    let downstream = bird(2).route(B, &[]).spec().exec(format!("ip address add {CLIENT} dev lo"));
    let weir = Weir.spec(&config(&[&ebgp(1, &keys), &ebgp(2, &keys)]));
    let star = Star::of(around(weir, [upstream, downstream], 0).link(3, "r1", "peers"))?;
    let feeder = Peer::connect(&star, &star["peers"], weir_on(3), &external(3))?;
    let table: Vec<Nlri> = (0..size).map(|it| (Ipv4Net::new_assert(network(it).into(), 24).into(), None)).collect();
    for (prefixes, origin) in table.chunks(8).zip(100_000..) {
        feeder.send(&via(3, &[origin % 97 + 1, origin]).announce(prefixes))?;
    }
    converged(&star, size)?;

    let socket = |link, address: Ipv4Addr| -> Result<UdpSocket> {
        let socket = star.router(link).socket(Type::DGRAM, (address, ECHO).into())?;
        socket.set_read_timeout(Some(Duration::from_secs(2)))?;
        Ok(socket.into())
    };
    let sockets = [socket(2, CLIENT)?, socket(1, Ipv4Addr::UNSPECIFIED)?];
    let targets = (0..size).step_by(256).map(|number| Ipv4Addr::from(network(number) + 1));
    star.wait("packets to pass", || targets.clone().try_for_each(|to| same(exchange(&sockets, to), 0)))?;

    let done = AtomicBool::new(false);
    let restarts = || -> Result<()> {
        for (how, crash) in [("weir stop --graceful", false), ("kill -9", true)] {
            let start = Instant::now();
            if crash {
                star.weir().stop(Signal::KILL)?;
            } else {
                star.weir().run(how)?;
                same(star.weir().await_end()?.code(), Some(0))?;
            }
            for link in [1, 2] {
                star.prints(star.router(link), "birdc show protocols all weir", &["restart active"])?;
            }
            star.weir().start()?;
            converged(&star, size)?;
            println!("{how}: {size} routes are fresh again after {:.1?}", start.elapsed());
        }
        Ok(())
    };
    let (sent, lost) = thread::scope(|scope| {
        let traffic = scope.spawn(|| {
            targets.clone().cycle().take_while(|_| !done.load(Ordering::Relaxed)).fold((0, 0), |(sent, lost), to| {
                thread::sleep(Duration::from_micros(500));
                (sent + 2, lost + exchange(&sockets, to))
            })
        });
        let outcome = restarts();
        done.store(true, Ordering::Relaxed);
        outcome.map(|()| traffic.join().expect("the traffic's thread does not panic"))
    })?;
    println!("{lost} of {sent} packets were lost");
    assert!(lost == 0 && sent > 0, "{lost} of {sent} packets were lost");
    assert_eq!([withdrawals(&star, 1)?, withdrawals(&star, 2)?], [0, 0]);

    // Both measures do notice a stop that is not graceful.
    star.weir().stop(Signal::TERM)?;
    star.wait_for(PATIENCE, "withdrawals", || same([withdrawals(&star, 1)?, withdrawals(&star, 2)?], [1, size]))?;
    same(exchange(&sockets, (network(0) + 1).into()), 2)
}

#[test]
fn a_restart_loses_no_packet_and_no_neighbor_withdraws() -> Result<()> {
    restart_under_traffic(10_000)
}

#[test]
#[ignore = "takes a minute of both cores: see docs/restart.md"]
fn with_a_full_table() -> Result<()> {
    restart_under_traffic(1_000_000)
}
