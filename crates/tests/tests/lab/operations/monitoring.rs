//! BMP to pmacct, BMP from FRR, and MRT archives for bgpdump.

use std::collections::BTreeMap;
use std::fs;
use std::io::{Read, Write};
use std::os::unix::net::UnixStream;

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};
use weir_lab::peer::{Attributes, Peer};
use weir_lab::router::{Frr, Router, Weir};
use weir_lab::{NodeSpec, Signal};

use super::{BirdPeer, DIALS, around, frr_config, has, lab};
use crate::data::{bgpdump, files};
use crate::star::{A, B, C, LOCAL_AS, SIX, Star, config, ebgp, external, ibgp, ip, same, via, weir_on};

const MESSAGES: &str = "/run/bmp.json";

fn messages(star: &Star) -> Result<Vec<Value>> {
    let log = fs::read_to_string(star.router(2).path(MESSAGES)?)?;
    log.lines().map(|line| Ok(serde_json::from_str(line)?)).collect()
}

/// Waits until pmacct's log adds up to these routes, each as `VIEW PEER PREFIX PATH`.
fn station_holds(star: &Star, routes: &[String]) -> Result<()> {
    let mut wanted = routes.to_vec();
    wanted.sort();
    star.wait("the station's routes", || {
        let mut table = BTreeMap::new();
        for message in messages(star)? {
            let text = |key| message[key].as_str().unwrap_or_default().to_owned();
            let view = match ["is_loc", "is_out", "is_post"].map(|flag| message[flag] == 1) {
                [true, ..] => "best",
                [_, true, _] => "out",
                [_, _, true] => "post",
                _ => "pre",
            };
            let key = (view, text("peer_ip"), text("ip_prefix"));
            match (&*text("bmp_msg_type"), &*text("log_type")) {
                ("route_monitor", "update") => drop(table.insert(key, text("as_path"))),
                ("route_monitor", _) => drop(table.remove(&key)),
                ("peer_down", _) => table.retain(|other, _| other.1 != key.1),
                _ => {}
            }
        }
        same(
            table
                .iter()
                .map(|((view, peer, prefix), path)| format!("{view} {peer} {prefix} {path}"))
                .collect::<Vec<_>>(),
            &wanted[..],
        )
    })
}

#[test]
fn pmacct_is_told_all_four_views_as_they_change_and_again_when_it_returns() -> Result<()> {
    let settings = format!("bmp_daemon_ip: 0.0.0.0\nbmp_daemon_port: 1790\nbmp_daemon_msglog_file: {MESSAGES}\n");
    let station = NodeSpec::host().file("/etc/pmbmpd.conf", settings).cmd("pmbmpd -f /etc/pmbmpd.conf");
    let rest = format!(
        "[[bmp]]\nstation = '10.0.2.2:1790'\nmonitor = ['pre-policy', 'post-policy', 'advertised', 'loc-rib']\n\
         [[policy.in]]\nmatch = {{ prefix = '{A}' }}\nset = {{ prepend = [9] }}\naction = 'accept'\n{}",
        ebgp(3, "")
    );
    let bird = BirdPeer::on(1).route(A, &[]).route(B, &[]);
    let star = lab(&[&rest, &ebgp(1, "import = 'in'")], [bird.spec(), station], 1)?;
    let peer = star.join(3, &external(3))?;
    peer.announce(SIX, &Attributes::new(&[64603], ip("2001:db8:3::2")))?;
    let six = ["pre 10.0.3.2", "post 10.0.3.2", "best 0.0.0.0"].map(|view| format!("{view} {SIX} 64603"));
    let received = [A, B].map(|prefix| format!("pre 10.0.1.2 {prefix} 64601"));
    let accepted = |prefix: &str, path: &str| {
        [
            format!("post 10.0.1.2 {prefix} {path}"),
            format!("best 0.0.0.0 {prefix} {path}"),
            format!("out 10.0.3.2 {prefix} 64512 {path}"),
        ]
    };
    star.across_a_reload(|| {
        station_holds(&star, &[&six[..], &received, &accepted(A, "9 64601")].concat())?;
        star.says("show monitoring", &["BMP out 10.0.2.2:1790 up to date"])
    })?;

    star.reload(&[&rest, &ebgp(1, "")])?;
    let all = [&six[..], &received, &accepted(A, "64601"), &accepted(B, "64601")].concat();
    station_holds(&star, &all)?;
    star.router(2).stop(Signal::KILL)?;
    fs::remove_file(star.router(2).path(MESSAGES)?)?;
    star.router(2).start()?;
    station_holds(&star, &all)?;

    star.router(1).run("birdc disable weir")?;
    station_holds(&star, &six)?;
    let down = messages(&star)?.into_iter().find(|message| message["bmp_msg_type"] == "peer_down");
    same(&down.context("no Peer Down")?["reason_type"], 3)?;
    has(&star.router(2).log(), &["!discarded", "!failed"])
}

fn post_traffic(star: &Star, traffic: &Value) -> Result<()> {
    let (mut api, body) = (UnixStream::connect(star.weir().path("/run/weir/weir.sock")?)?, traffic.to_string());
    write!(api, "POST /v1/traffic HTTP/1.0\r\nContent-Length: {}\r\n\r\n{body}", body.len())?;
    let mut answer = String::new();
    api.read_to_string(&mut answer)?;
    has(&answer, &["HTTP/1.0 20"])
}

/// FRR sends Weir only its best paths over BGP, and those are all from the provider on link 2.
#[test]
fn the_optimiser_steers_frr_onto_a_path_that_it_knows_only_by_bmp() -> Result<()> {
    let router = "neighbor 10.0.2.2 remote-as 64602\nneighbor 10.0.3.2 remote-as 64603";
    let targets = "router bgp 64512\nbmp targets weir\nbmp monitor ipv4 unicast post-policy\n\
                   bmp connect 10.0.1.1 port 1790 min-retry 100 max-retry 500\n";
    let border = Frr.spec(&(frr_config(1, LOCAL_AS, router, "") + targets));
    let border = border.cmd("/usr/lib/frr/bgpd --log stdout --no_zebra -M bmp");
    let link = |link| format!("[[link]]\nname = 'l{link}'\nnext-hops = ['10.0.{link}.2']\ncapacity = '1Gbps'\n");
    let tables = "[kernel]\ninstall = false\n[bmp-in]\nlisten = '0.0.0.0:1790'\nrouters = ['10.0.1.2']\n\
                  [te.egress]\nmode = 'apply'\ninterval = '24h'";
    let weir = Weir.spec(&config(&[tables, &ibgp(1, DIALS), &link(2), &link(3)]));
    let star = Star::of(around(weir, [border], 0).link(2, "r1", "peers").link(3, "r1", "peers"))?;
    let provider = |link, path| -> Result<Peer> {
        let peer = Peer::connect(&star, &star["peers"], weir_on(link), &external(link))?;
        [A, B].iter().try_for_each(|prefix| peer.announce(prefix, &via(link, path))).map(|()| peer)
    };
    let (_near, far) = (provider(2, &[7])?, provider(3, &[8, 7])?);
    star.across_a_reload(|| {
        star.says("show monitoring", &["BMP in 10.0.1.2", "4 paths from 2 peers, 0 malformed"])?;
        star.says(&format!("explain {A}"), &["(ibgp)", "(bmp)", "Next hop 10.0.3.2 AS path 64603 8 7"])
    })?;

    let outbound = [A, B].map(|prefix| json!({"prefix": prefix, "bytes": 1_000_000}));
    post_traffic(&star, &json!({"outbound": outbound}))?;
    star.weir().run("weir te run")?;
    let exits = |wanted: [&str; 2]| {
        star.finally("FRR's best paths", || {
            let best = Frr.paths(star.router(1))?.into_iter().filter(|path| path.best);
            let mut exits: Vec<_> = best.filter_map(|path| path.next_hop).collect();
            exits.sort();
            same(exits, wanted.map(ip))
        })
    };
    star.across_a_reload(|| exits(["10.0.2.2", "10.0.3.2"]))?;

    drop(far);
    exits(["10.0.2.2"; 2])?;
    star.says("show monitoring", &["2 paths from 1 peers"])?;
    star.router(1).stop(Signal::KILL)?;
    star.holds(&[])
}

#[test]
fn bgpdump_reads_the_rotated_logs_and_dumps_and_old_ones_are_removed() -> Result<()> {
    const DIRECTORY: &str = "/var/lib/weir/mrt";
    let archive = |keep| format!("[mrt]\ndirectory = '{DIRECTORY}'\nupdates = '1s'\ntables = '1s'\nkeep = '{keep}'");
    let neighbors = ebgp(1, "") + &ebgp(2, "add-path = { receive = true }");
    let star = lab(&[&archive("1h"), &neighbors], [BirdPeer::on(1).route(A, &[7]).spec()], 1)?;
    let peer = star.join(2, &external(2).with_add_path())?;
    peer.announce(&format!("{SIX}#5"), &Attributes::new(&[64602], ip("2001:db8:2::2")))?;
    let named = |kind: &str| -> Result<Vec<_>> {
        let mut found = files(&star.weir().path(DIRECTORY)?)?;
        found.retain(|file| file.file_name().is_some_and(|name| name.to_string_lossy().starts_with(kind)));
        Ok(found)
    };
    let last_dump = |phrases: &[&str]| {
        star.wait("a dump", || {
            let file = star.show("monitoring")?["mrt"]["table"].as_str().map(str::to_owned).context("there is none")?;
            has(&bgpdump(&star.weir().path(&file)?)?, phrases)
        })
    };
    star.across_a_reload(|| last_dump(&[&format!("|B|10.0.1.2|64601|{A}|64601 7|IGP|10.0.1.2|"), SIX]))?;
    peer.announce(C, &via(2, &[]))?;
    star.router(1).run("birdc disable own")?;
    last_dump(&[C, &format!("!{A}")])?;
    star.router(1).run("birdc disable weir")?;
    let wanted = [
        "|STATE|10.0.1.2|64601|5|6",
        &format!("|A|10.0.1.2|64601|{A}|64601 7|IGP|10.0.1.2|"),
        &format!("|A|10.0.2.2|64602|{SIX}|5|64602|"),
        &format!("|W|10.0.1.2|64601|{A}"),
        "|STATE|10.0.1.2|64601|6|1",
    ];
    star.wait("the logs", || {
        has(&named("updates.")?.iter().map(|it| bgpdump(it)).collect::<Result<String>>()?, &wanted)
    })?;
    let (logs, dumps) = (named("updates.")?, named("rib.")?);
    assert!(logs.len() > 1 && dumps.len() > 1, "{logs:?} {dumps:?}");
    star.says("show monitoring", &["MRT", "updates.", "rib."])?;

    star.weir().write(&format!("{DIRECTORY}/notes"), "")?;
    star.reload(&[&archive("2s"), &neighbors])?;
    star.wait("old files to go", || {
        ensure!(!logs.iter().chain(&dumps).any(|file| file.exists()), "some are left");
        Ok(())
    })?;
    same(named("notes")?.len(), 1)
}
