//! The command line against a running daemon: what it prints, and how it exits.

use std::io::{BufReader, Read};
use std::process::Stdio;

use anyhow::{Result, ensure};
use serde_json::{Value, json};
use weir_lab::Signal;
use weir_lab::peer::{Peer, code, kind};

use crate::star::{A, B, C, LOCAL_AS, SIX, Star, community, ebgp, host, same, via};

/// Both peers offer A, and the second has the shorter path. The first also offers B, and C, which is rejected.
fn with_routes() -> Result<(Star, [Peer; 2])> {
    let policy = format!(
        "[[policy.not-c]]\nmatch = {{ prefix = '{C}' }}\naction = 'reject'\n[[policy.not-c]]\naction = 'accept'"
    );
    let star = Star::up(2, &[&ebgp(1, "import = 'not-c'"), &ebgp(2, ""), &ebgp(3, ""), &policy])?;
    let [first, second] = star.externals()?;
    first.announce(C, &via(1, &[]))?;
    first.announce(A, &via(1, &[7]))?;
    first
        .announce(B, &via(1, &[8]).with_words(code::MED, &[5]).with_words(code::COMMUNITIES, &[community(64601, 1)]))?;
    second.announce(A, &via(2, &[]))?;
    star.holds(&[A, A, B])?;
    star.hears(&first, &[A])?;
    star.hears(&second, &[B])?;
    Ok((star, [first, second]))
}

/// Fails unless `whole` has every member of `part`.
fn contains(whole: &Value, part: &Value) -> Result<()> {
    part.as_object().into_iter().flatten().try_for_each(|(key, value)| same((key, &whole[key]), (key, value)))
}

fn mentions(text: &str, words: &[&str]) -> Result<()> {
    for word in words {
        ensure!(text.to_lowercase().contains(word), "no `{word}` in:\n{text}");
    }
    Ok(())
}

#[test]
fn neighbors_are_shown_as_json_and_as_an_aligned_table() -> Result<()> {
    let (star, _peers) = with_routes()?;
    let counts = json!({"asn": 64601, "state": "established", "received": 3, "accepted": 2, "advertised": 1});
    contains(&star.neighbor(1)?, &counts)?;
    contains(&star.neighbor(3)?, &json!({"received": 0, "accepted": 0, "advertised": 0}))?;
    assert_ne!(star.neighbor(3)?["state"], "established");

    let table = star.weir().run("weir show neighbors")?;
    let columns: Vec<_> = table.lines().filter_map(|row| row.find("6460")).collect();
    assert_eq!(columns, [columns[0]; 3], "{table}");
    mentions(&table, &["10.0.1.2", "10.0.3.2", "established"])
}

#[test]
fn routes_are_shown_by_prefix_address_and_filter() -> Result<()> {
    let (star, _peers) = with_routes()?;
    let path = json!({
        "neighbor": "10.0.1.2", "best": true, "next_hop": "10.0.1.2", "as_path": [64601, 8], "origin": "igp",
        "med": 5, "communities": ["64601:1"],
    });
    contains(&star.show(&format!("routes {B}"))?[0]["paths"][0], &path)?;

    let cases: [(&str, &[(&str, usize)]); 7] = [
        ("", &[(A, 2), (B, 1)]),
        (A, &[(A, 2)]),
        ("198.51.100.77", &[(B, 1)]),
        ("--neighbor 10.0.2.2", &[(A, 1)]),
        ("--advertised 10.0.2.2", &[(B, 1)]),
        ("--rejected", &[(C, 1)]),
        ("--community 64601:1", &[(B, 1)]),
    ];
    for (filter, wanted) in cases {
        let routes: Vec<Value> = star.weir().json(&format!("weir --json show routes {filter}"))?;
        let found =
            routes.iter().filter_map(|route| Some((route["prefix"].as_str()?, route["paths"].as_array()?.len())));
        assert_eq!(found.collect::<Vec<_>>(), wanted, "{filter}");
        mentions(&star.weir().run(&format!("weir show routes {filter}"))?, &[wanted[0].0])?;
    }
    Ok(())
}

#[test]
fn explain_names_the_paths_the_deciding_step_the_policy_and_the_kernel() -> Result<()> {
    let (star, _peers) = with_routes()?;
    star.forwards(&[(A, &[2]), (B, &[1])])?;
    mentions(&star.weir().run("weir explain 192.0.2.9")?, &[A, "10.0.1.2", "10.0.2.2", "as path", "kernel", "eth2"])?;
    mentions(&star.weir().run(&format!("weir explain {C}"))?, &["not-c", "term 1", "reject"])?;
    contains(&star.weir().json(&format!("weir --json explain {A}"))?, &json!({"prefix": A}))
}

#[test]
fn announce_and_withdraw_reach_the_peers() -> Result<()> {
    let star = Star::up(1, &[&ebgp(1, "")])?;
    let [watcher] = star.externals()?;
    for prefix in [A, SIX] {
        star.weir().run(&format!("weir announce {prefix}"))?;
        star.hears_path(&watcher, prefix, &[LOCAL_AS])?;
    }
    star.weir().run(&format!("weir withdraw {A}"))?;
    star.hears(&watcher, &[SIX])
}

#[test]
fn a_neighbor_can_be_refreshed_and_reset() -> Result<()> {
    let (star, [first, second]) = with_routes()?;
    star.weir().run("weir neighbor 10.0.1.2 refresh")?;
    star.wait("a ROUTE-REFRESH for each family", || same(first.heard().count(kind::ROUTE_REFRESH), 2))?;
    star.weir().run("weir neighbor 10.0.1.2 reset")?;
    assert_eq!(star.ends(&first)?[0][..2], [6, 4], "Cease: administrative reset");
    star.hears(&second, &[])?;
    star.hears(&star.externals::<1>()?[0], &[A])
}

#[test]
fn failure_exits_with_1_and_wrong_usage_with_2_and_both_say_why() -> Result<()> {
    let star = Star::up(1, &[&ebgp(1, "")])?;
    star.weir().write("/run/typo.toml", "asn = 64512\nrouter-id = '10.0.0.1'\nnetwroks = []\n")?;
    star.weir().write("/run/junk.mrt", "this is no MRT file at all")?;
    let fails = |command: &str, status, words: &[&str]| {
        let output = star.weir().output(&format!("weir {command}"))?;
        same((command, output.status.code(), &*String::from_utf8(output.stdout)?), (command, Some(status), ""))?;
        mentions(&String::from_utf8(output.stderr)?, words)
    };
    star.weir().run("weir check --config /etc/weir/weir.toml")?;
    fails("check --config /run/typo.toml", 1, &["typo.toml:3", "netwroks = []", "networks"])?;
    fails("check --config /run/absent.toml", 1, &["absent.toml"])?;
    fails("run --config /run/typo.toml", 1, &["networks"])?;
    fails("run --config /etc/weir/weir.toml", 1, &[])?;
    fails("neighbor 10.9.9.9 down", 1, &["10.9.9.9"])?;
    fails("show routes --neighbor 10.9.9.9", 1, &["10.9.9.9"])?;
    fails(&format!("withdraw {A}"), 1, &[A])?;
    fails("mrt load /run/absent.mrt", 1, &["absent.mrt"])?;
    fails("mrt load /run/junk.mrt", 1, &["junk.mrt"])?;
    fails("mrt dump /run/absent/table.mrt", 1, &["table.mrt"])?;
    fails("--socket /run/absent.sock show neighbors", 1, &["absent.sock"])?;
    fails("frobnicate", 2, &["frobnicate"])?;
    fails("show routes 192.0.2.0/33", 2, &["192.0.2.0/33"])?;
    fails("announce nonsense", 2, &["nonsense"])?;
    fails("neighbor 10.0.1.2 sideways", 2, &["sideways"])?;

    // The second daemon did not take the first one's socket.
    star.neighbor(1)?;
    star.weir().stop(Signal::TERM)?;
    fails("show neighbors", 1, &["weir.sock"])
}

#[test]
fn a_reader_that_stops_or_leaves_in_the_middle_of_a_long_answer_harms_nothing() -> Result<()> {
    let star = Star::up(2, &["[kernel]\ninstall = false", &ebgp(1, ""), &ebgp(2, "")])?;
    let [source, watcher] = star.externals()?;
    let hosts: Vec<_> = (0..30_000).map(host).collect();
    hosts.chunks(500).try_for_each(|prefixes| source.send(&via(1, &[]).announce(prefixes)))?;
    star.hears_many(&watcher, hosts.len())?;

    let head = star.weir().output("sh -c 'weir show routes | head -n 2'")?;
    assert_eq!((String::from_utf8(head.stdout)?.lines().count(), &*String::from_utf8(head.stderr)?), (2, ""));

    let mut stalled = star.weir().command("weir --json show routes")?.stdout(Stdio::piped()).spawn()?;
    let mut answer = stalled.stdout.take().expect("it is piped");
    let mut start = [0];
    answer.read_exact(&mut start)?;
    source.announce(A, &via(1, &[]))?;
    star.hears_that(&watcher, A, |_| Ok(()))?;
    let routes: Vec<Value> = serde_json::from_reader(BufReader::new(start.chain(answer)))?;
    assert!(stalled.wait()?.success() && routes.len() >= hosts.len());
    Ok(())
}
