//! Who gets in, what the daemon may do, and what comes out of it.

use std::collections::BTreeSet;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixDatagram;
use std::time::Duration;

use anyhow::{Result, ensure};
use weir_lab::Signal;
use weir_lab::Topology;
use weir_lab::peer::{kind, message};
use weir_lab::router::{Bird, Router, Weir};

use super::{complaint, wrapped};
use crate::http::{API, get, request};
use crate::star::{A, Star, config, ebgp, same, via};

const TOKEN: &str = "0123456789-a-token";

#[test]
fn over_tcp_only_the_token_changes_anything_and_other_sites_read_nothing() -> Result<()> {
    let parts = [API, "token = { file = 'token' }\nhosts = ['weir.example']"];
    let star = wrapped(0, "", &parts, |node| node.file("/etc/weir/token", format!("{TOKEN}\r\n")))?;
    let (announce, bearer) = (format!("PUT /v1/networks/{A}"), format!("Authorization: Bearer {TOKEN}"));
    let browser = "User-Agent: Mozilla/5.0";
    let cases: [(&str, &[&str], u16); 10] = [
        (&announce, &[], 401),
        (&announce, &[&bearer[..bearer.len() - 1]], 401),
        (&format!("{announce}?token={TOKEN}"), &[&format!("Cookie: token={TOKEN}")], 401),
        (&announce, &[&bearer, "Host: 127.0.0.1:8179", "Origin: https://other.example"], 403),
        ("GET /v1/status", &["Host: 127.0.0.1:8179", "Origin: null"], 403),
        ("GET /v1/status", &["Sec-Fetch-Site: cross-site"], 403),
        ("GET /v1/status", &[browser, "Host: rebound.example:8179"], 403),
        ("GET /v1/status", &[browser, "Host: weir.example:8179", "Origin: http://weir.example:8179"], 200),
        ("GET /", &[browser, "Host: [::1]:8179", "Sec-Fetch-Site: cross-site"], 200),
        ("GET /metrics", &["Host: any.example"], 200),
    ];
    for (line, headers, status) in cases {
        assert_eq!(request(star.weir(), line, headers)?.0, status, "{line} with {headers:?}");
    }
    star.holds(&[])?;
    assert_eq!(request(star.weir(), &announce, &[&bearer])?.0, 200);
    star.holds(&[A])?;

    let without = Star::up(0, &[API])?;
    assert_eq!(request(without.weir(), &announce, &["Authorization: Bearer "])?.0, 403);
    without.holds(&[])
}

/// The distinct values of a field of `/proc/PID/status`, over the daemon's threads.
fn of_threads(star: &Star, field: &str) -> Result<BTreeSet<String>> {
    let lines = star.weir().run(&format!("sh -c 'grep -h ^{field}: /proc/$(pgrep -ox weir)/task/*/status'"))?;
    Ok(lines.lines().filter_map(|line| Some(line.split_whitespace().nth(1)?.to_owned())).collect())
}

fn holds_capabilities(star: &Star, bits: u64) -> Result<()> {
    ["CapEff", "CapPrm"]
        .iter()
        .try_for_each(|set| same(of_threads(star, set)?, BTreeSet::from([format!("{bits:016x}")])))
}

const NET_BIND_SERVICE: u64 = 1 << 10;
const NET_ADMIN: u64 = 1 << 12;

#[test]
fn only_the_capabilities_that_the_configuration_needs_are_kept() -> Result<()> {
    let star = Star::up(0, &["user = 'root'\nlisten = '0.0.0.0:1790'\n[kernel]\ninstall = false"])?;
    holds_capabilities(&star, 0)?;
    star.weir().write(Weir::CONFIG, config(&["user = 'root'\n[kernel]\ninstall = false"]))?;
    let said = complaint(star.weir(), "weir reload")?;
    ensure!(said.contains("a port below 1024 needs CAP_NET_BIND_SERVICE"), "{said}");

    // As in a container, where low ports need no capability.
    let open = "sh -c 'sysctl -qw net.ipv4.ip_unprivileged_port_start=0; exec setpriv --bounding-set -net_bind_service \"$@\"' sh";
    wrapped(0, open, &["user = 'root'"], |node| node)?.weir().run("weir reload").map(drop)
}

#[test]
#[cfg_attr(not(as_root), ignore = "needs root, since a lab has only one user without it")]
fn it_routes_as_another_user_and_its_socket_is_closed_to_a_third() -> Result<()> {
    let parts = ["user = 'weir'\n[api]\nsocket = '/run/own/weir.sock'", &ebgp(1, "")];
    let users = "root:x:0:0::/run:/bin/sh\nweir:x:179:179::/run:/bin/false\n";
    let weir = Weir.spec(&config(&parts)).file("/etc/passwd", users).exec("ln -s ../own/weir.sock /run/weir/");
    let nodes = Topology::new("star").node("weir", weir).node("peers", weir_lab::NodeSpec::host());
    let star = Star::of(nodes.link(1, "weir", "peers"))?;
    same(of_threads(&star, "Uid")?, BTreeSet::from(["179".to_owned()]))?;
    holds_capabilities(&star, NET_ADMIN | NET_BIND_SERVICE)?;
    let [peer] = star.externals()?;
    peer.announce(A, &via(1, &[]))?;
    star.forwards(&[(A, &[1])])?;

    let socket = star.weir().path("/run/own/weir.sock")?.metadata()?;
    assert_eq!((socket.uid(), socket.mode() & 0o777), (179, 0o660));
    let said = complaint(star.weir(), "setpriv --reuid 1000 --regid 1000 --clear-groups weir show status")?;
    ensure!(said.contains("ermission"), "{said}");
    star.weir().run("setpriv --reuid 1000 --regid 1000 --groups 179 weir show status")?;
    assert!(star.weir().stop(Signal::TERM)?.success());
    same(star.kernel()?.len(), 0)
}

#[test]
fn a_password_from_a_file_signs_a_session_and_is_shown_nowhere() -> Result<()> {
    let weir = Weir.spec(&config(&[API, &ebgp(1, "password = { file = 'key' }")])).file("/etc/weir/key", "sesame-1\n");
    let bird = Bird.spec(
        "router id 10.0.1.2; protocol device {}\nprotocol bgp { local as 64601; neighbor 10.0.1.1 as 64512;\n\
         password \"sesame-1\"; connect delay time 1; ipv4 { import all; export none; }; }",
    );
    let star = Star::of(Topology::new("keys").node("weir", weir).node("bird", bird).link(1, "weir", "bird"))?;
    star.wait("the session", || same(&star.neighbor(1)?["state"], "established"))?;
    let weir = star.weir();
    weir.write("/etc/weir/key", "sesame-2\n")?;
    let mut shown = weir.run("weir reload --dry-run")?;
    ensure!(shown.contains("10.0.1.2"), "a new password is no change: {shown}");
    for line in ["weir show neighbors 10.0.1.2", "weir --json show neighbors", "weir check", "weir reload"] {
        shown += &weir.run(line)?;
    }
    weir.write("/etc/weir/key", "sesame-3\nsesame-4\n")?;
    shown += &(complaint(weir, "weir reload")? + &get(weir, "/metrics")? + &weir.log());
    ensure!(shown.contains("must hold one line") && !shown.contains("sesame"), "{shown}");
    Ok(())
}

#[test]
fn text_from_a_peer_or_the_configuration_stays_text() -> Result<()> {
    let star = Star::up(1, &[API, &ebgp(1, r#"description = "a\u001b[2J\nweir_forged 1\"\\\u202e""#)])?;
    let ([peer], weir) = (star.externals()?, star.weir());
    let words = "b\u{1b}[2J\r\nERROR forged\u{9b}\u{202e}";
    peer.send(&message(kind::NOTIFICATION, &[&[6, 2, words.len() as u8], words.as_bytes()].concat()))?;
    star.blames(1, "error forged")?;
    for text in [
        weir.run("weir show neighbors")?,
        weir.run("weir show neighbors 10.0.1.2")?,
        weir.log(),
        get(weir, "/metrics")?,
    ] {
        ensure!(text.contains("forged") && !text.contains(['\u{1b}', '\r', '\u{9b}', '\u{202e}']), "{text:?}");

        ensure!(!text.contains("\nERROR forged") && !text.contains("\nweir_forged"), "{text:?}");
    }
    crate::watching::promtool_accepts_the_metrics(weir)
}

#[test]
fn a_failure_to_start_says_what_to_do() -> Result<()> {
    let star = Star::up(0, &[])?;
    for (wrapper, keys, advice) in [
        ("", "", "another daemon is running on it"),
        ("", "api.socket = '/run/b'\nkernel.install = false", "weir (process"),
        (
            "setpriv --bounding-set -net_bind_service",
            "api.socket = '/run/b'\nlisten = '0.0.0.0:1'\nkernel.install = false",
            "CAP_NET_BIND_SERVICE",
        ),
        ("setpriv --bounding-set -net_admin", "api.socket = '/run/b'\nlisten = []", "CAP_NET_ADMIN"),
        ("", "user = 'absent'", "useradd"),
    ] {
        star.weir().write("/run/second.toml", config(&[keys]))?;
        let said = complaint(star.weir(), &format!("{wrapper} weir run --config /run/second.toml"))?;
        ensure!(said.contains(advice), "no `{advice}` in {said}");
    }
    Ok(())
}

#[test]
fn the_service_manager_hears_of_readiness_life_and_the_end() -> Result<()> {
    let star = wrapped(
        0,
        "env NOTIFY_SOCKET=/run/notify WATCHDOG_USEC=200000 sh -c 'WATCHDOG_PID=$$ exec \"$@\"' sh",
        &[],
        |node| node,
    )?;
    star.weir().stop(Signal::TERM)?;
    let manager = UnixDatagram::bind(star.weir().path("/run/notify")?)?;
    manager.set_read_timeout(Some(Duration::from_secs(1)))?;
    let hears = |word: &str| {
        star.wait(word, || {
            let mut datagram = [0; 256];
            while let Ok(len) = manager.recv(&mut datagram) {
                if String::from_utf8_lossy(&datagram[..len]).contains(word) {
                    return Ok(());
                }
            }
            anyhow::bail!("it has not come")
        })
    };
    star.weir().start()?;
    hears("READY=1")?;
    star.show("status")?;
    (0..3).try_for_each(|_| hears("WATCHDOG=1"))?;
    star.weir().signal(Signal::TERM)?;
    hears("STOPPING=1")
}
