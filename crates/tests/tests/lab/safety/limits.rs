//! Too much of each thing, given to a Weir that has little memory.

use std::io::Write;

use anyhow::{Result, ensure};
use weir_lab::peer::Nlri;

use super::{complaint, wrapped};
use crate::http::{API, connect, exchange, get, request};
use crate::star::{A, Star, ebgp, host, same, via};

/// 200 MB of heap and stacks. Passing that ends the process.
const CAP: &str = "prlimit --data=200000000";
const TOKEN: &str = "0123456789abcdef";

fn capped(links: u8, parts: &[&str]) -> Result<Star> {
    wrapped(links, CAP, parts, |node| node)
}

#[test]
fn the_api_refuses_crowds_and_long_requests_and_the_socket_still_answers() -> Result<()> {
    let star = capped(0, &[API, &format!("token = '{TOKEN}'")])?;
    let weir = star.weir();
    assert_eq!(request(weir, "GET /v1/status", &[&format!("X: {}", "x".repeat(300_000))])?.0, 431);
    let head =
        format!("POST /v1/traffic HTTP/1.0\r\nAuthorization: Bearer {TOKEN}\r\nContent-Length: 1000000000\r\n\r\n");
    let (status, body) = exchange(connect(weir)?, &[head.as_bytes(), &vec![b' '; 17 << 20]].concat())?;
    ensure!(status == 413 && body.starts_with("{\"error\""), "{status} {body}");

    let crowd = star.wait("a refusal", || {
        let mut crowd = (0..256).map(|_| connect(weir)).collect::<Result<Vec<_>>>()?;
        crowd.iter_mut().try_for_each(|stream| stream.write_all(&[b"GET /?".as_slice(), &[b'x'; 60_000]].concat()))?;
        same(request(weir, "GET /v1/status", &[])?.0, 503).map(|()| crowd)
    })?;
    star.show("status")?;
    drop(crowd);
    star.wait("room", || get(weir, "/v1/status")).map(drop)
}

#[test]
fn strangers_and_a_neighbor_with_too_many_prefixes_harm_no_other_session() -> Result<()> {
    let star = capped(3, &["[kernel]\ninstall = false", &ebgp(1, ""), &ebgp(2, "max-prefixes = 50000")])?;
    let [quiet, greedy] = star.externals()?;
    quiet.announce(A, &via(1, &[]))?;
    let strangers = (0..300).map(|_| star.dial(3)).collect::<Result<Vec<_>>>()?;
    let routes =
        |batch: u32| via(2, &[batch + 1]).announce(&(0..500).map(|at| host(500 * batch + at)).collect::<Vec<Nlri>>());
    // Four million would not fit.
    let _ = (0..8000).try_for_each(|batch| greedy.send(&routes(batch)));
    super::logs(&star, "sent more than 50000 ipv4 prefixes")?;
    drop(strangers);
    star.holds(&[A])?;
    same(&quiet.heard().end, &None)
}

#[test]
fn a_file_without_end_is_refused_near_its_start() -> Result<()> {
    let star = capped(1, &["[kernel]\ninstall = false", &ebgp(1, "")])?;
    let weir = star.weir();
    let [peer] = star.externals()?;
    peer.announce(A, &via(1, &[]))?;
    star.holds(&[A])?;
    weir.run("weir mrt dump /run/bomb.gz")?;
    peer.withdraw(A)?;
    star.holds(&[])?;
    // A gigabyte in a megabyte, after one route.
    weir.run("sh -c 'head -c 10M /dev/zero | gzip >/run/z; for n in $(seq 100); do cat /run/z; done >>/run/bomb.gz'")?;
    weir.write(
        "/run/t.gml",
        "graph [ node [ id 0 label \"A\" ] node [ id 1 label \"B\" ] edge [ source 0 target 1 ] ]",
    )?;
    weir.run("sh -c 'yes | head -c 1M >/run/long; truncate -s 5G /run/long'")?;
    for (line, cause) in [
        ("check --config /run/long", "larger than 256 MiB"),
        ("te simulate --topology /run/t.gml --demands /run/long", "larger than 4096 MiB"),
        ("mrt load /run/bomb.gz", "of no type that holds BGP routes"),
        ("check --config /dev/zero", "not a text file"),
        ("te simulate --topology /dev/zero --pairs 1", "not a text file"),
        ("te simulate --topology /run/t.gml --demands /dev/zero", "not a text file"),
    ] {
        let said = complaint(weir, &format!("{CAP} weir {line}"))?;
        ensure!(said.contains(cause), "{line}: {said}");
    }
    let said = complaint(weir, "sh -c 'yes | prlimit --data=700000000 weir check --config /dev/stdin'")?;
    ensure!(said.contains("larger than 256 MiB"), "{said}");
    star.holds(&[A])
}
