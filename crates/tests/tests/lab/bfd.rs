//! BFD with BIRD, with FRR, and with packets written by hand.

use std::fs::File;
use std::net::UdpSocket;

use anyhow::{Result, ensure};
use serde_json::json;
use socket2::Type;
use weir_lab::router::{Bird, Frr, Router, Weir};
use weir_lab::{Lab, NodeSpec, Topology};

use crate::star::{Star, config, ebgp, same};

/// Single-hop on link 1 and multihop on link 2, in both families.
const ADDRESSES: [(&str, &str, bool); 4] = [
    ("10.0.1.1", "10.0.1.2", false),
    ("2001:db8:1::1", "2001:db8:1::2", false),
    ("10.0.2.1", "10.0.2.2", true),
    ("2001:db8:2::1", "2001:db8:2::2", true),
];

fn weir(bfd: &str) -> String {
    let neighbor = |(_, theirs, multihop)| {
        format!(
            "[[neighbor]]\naddress = '{theirs}'\nasn = 64601\nconnect-retry = '200ms'\nmultihop = {multihop}\nbfd = {bfd}\n"
        )
    };
    config(&[&ADDRESSES.map(neighbor).concat()])
}

/// `up` counts the sessions that the other daemon calls up.
fn interoperate(other: NodeSpec, up: impl Fn(&Lab) -> Result<usize>) -> Result<()> {
    let nodes = Topology::new("bfd")
        .node("weir", Weir.spec(&weir("{ interval = '400ms' }")))
        .node("other", other.after_links());
    let lab = Lab::up(nodes.link(1, "weir", "other").link(2, "weir", "other"))?;
    let all = |what, check: &dyn Fn(serde_json::Value) -> Result<()>| {
        lab.wait(what, || ADDRESSES.iter().try_for_each(|(_, theirs, _)| check(Weir.neighbor(&lab["weir"], theirs)?)))
    };
    let detects_in = |time: f64| {
        all("BFD to be up", &|it| {
            same((&it["bfd"]["state"], &it["bfd"]["detection_time_milliseconds"]), (&json!("up"), &json!(time)))
        })?;
        lab.wait("the other end", || same(up(&lab)?, ADDRESSES.len()))
    };
    detects_in(1200.0)?;
    Weir.reload(&lab["weir"], &weir("{ interval = '500ms' }"))?;
    detects_in(1500.0)?;

    ensure!(!lab["weir"].log().contains("session down"), "{}", lab["weir"].log());

    // TCP still passes, so only BFD can end the sessions. The other end is not told, or it might end them first.
    let not_up = "udp dport { 3784, 4784 } @th,72,2 != 3";
    lab["other"].run(&format!(
        "nft 'table inet cut {{ chain in {{ type filter hook input priority 0; {not_up} drop; }}; }}'"
    ))?;
    lab["weir"]
        .run("nft 'table inet cut { chain in { type filter hook input priority 0; meta l4proto udp drop; }; }'")?;
    all("the failure", &|it| {
        ensure!(it["bfd"]["failures"] == 1 && it["last_error"].to_string().contains("BFD down"), "{it}");
        Ok(())
    })
}

#[test]
fn with_bird() -> Result<()> {
    let session = |(weir, own, multihop): (&str, &str, bool)| {
        let (distance, family) = (if multihop { "multihop" } else { "direct" }, if own.contains(':') { 6 } else { 4 });
        format!(
            "protocol bgp {{ local {own} as 64601; neighbor {weir} as 64512; {distance}; passive; bfd; \
             ipv{family} {{ import none; export none; }}; }}\n"
        )
    };
    let head = "router id 10.0.1.2;\nlog stderr all;\nprotocol device {}\n\
                protocol bfd { interface \"*\" { interval 300 ms; multiplier 3; }; multihop { interval 300 ms; multiplier 3; }; }\n";
    let bird = Bird.spec(&(head.to_owned() + &ADDRESSES.map(session).concat()));
    interoperate(bird, |lab| Ok(lab["other"].run("birdc show bfd sessions")?.matches(" Up ").count()))
}

#[test]
fn with_frr() -> Result<()> {
    let session = |(weir, own, multihop): (&str, &str, bool)| {
        let keys = ["remote-as 64512".into(), "passive".into(), format!("update-source {own}"), "bfd".into()];
        let keys = keys.into_iter().chain(multihop.then(|| "ebgp-multihop".into()));
        let lines: String = keys.map(|key: String| format!(" neighbor {weir} {key}\n")).collect();
        format!("{lines} address-family ipv6 unicast\n  neighbor {weir} activate\n exit-address-family\n")
    };
    let frr = Frr.with_bfd(
        &format!("router bgp 64601\n bgp router-id 10.0.1.2\n{}", ADDRESSES.map(session).concat()),
        300,
        3,
    );
    interoperate(frr, |lab| Ok(lab["other"].run("vtysh -d bfdd -c 'show bfd peers'")?.matches("Status: up").count()))
}

/// The neighbor's end of BFD.
struct ByHand<'a>(&'a Star, UdpSocket);

impl<'a> ByHand<'a> {
    fn new(star: &'a Star) -> Result<Self> {
        let socket = UdpSocket::from(star["peers"].socket(Type::DGRAM, "10.0.1.2:3784".parse()?)?);
        socket.set_nonblocking(true)?;
        Ok(Self(star, socket))
    }

    fn hear(&self, state: u8) -> Result<[u8; 24]> {
        self.0.wait("Weir's packet", || {
            let mut packet = [0; 24];
            let (_, from) = self.1.recv_from(&mut packet)?;
            ensure!(packet[1] >> 6 == state && from.port() >= 49152, "{packet:?} from {from}");
            Ok(packet)
        })
    }

    fn say(&self, state: u8, own: u8, theirs: &[u8], ttl: u32) -> Result<()> {
        self.1.set_ttl(ttl)?;
        let intervals = [60_000_000u32, 1000, 0].map(u32::to_be_bytes).concat();
        self.1.send_to(&[&[0x20, state << 6, 3, 24, 0, 0, 0, own], theirs, &intervals].concat(), "10.0.1.1:3784")?;
        Ok(())
    }
}

#[test]
fn the_deputy_answers_from_another_processor_while_the_first_thread_is_held() -> Result<()> {
    let star = Star::up(1, &[&ebgp(1, "bfd = true")])?;
    let (bfd, weir, _peer) = (ByHand::new(&star)?, &star["weir"], star.externals::<1>()?);
    bfd.hear(1)?;
    let thread = |name: &str| -> Result<String> {
        let path = weir.run(&format!("sh -c 'grep -lx {name} /proc/$(pidof -s weir)/task/*/comm'"))?;
        Ok(path.split('/').nth(4).unwrap_or_default().to_owned())
    };
    let (first, deputy) = (thread("bfd")?, thread("bfd-deputy")?);
    let processors = |thread: &str| -> Result<Vec<usize>> {
        weir.json(&format!("python3 -c 'import os; print(list(os.sched_getaffinity({thread})))'"))
    };
    if processors("0")?.len() > 1 {
        let others = processors(&deputy)?;
        ensure!(processors(&first)?.iter().all(|it| !others.contains(it)), "both may run on one of {others:?}");
    }

    let trace = weir.path("/run/trace")?;
    let mut hold = weir.command(&format!("strace -p {first} -e trace=/epoll -e inject=/epoll:delay_enter=600s"))?;
    let mut strace = hold.stderr(File::create(&trace)?).spawn()?;
    star.wait("the thread to be held", || {
        let text = std::fs::read_to_string(&trace)?;
        ensure!(text.contains("epoll"), "{text}");
        Ok(())
    })?;
    bfd.say(1, 8, &[0; 4], 255)?;
    same(bfd.hear(2)?[11], 8)?;
    same(std::fs::read_to_string(&trace)?.matches("epoll").count(), 1)?;
    strace.kill()?;
    strace.wait().map(drop).map_err(Into::into)
}

#[test]
fn a_packet_that_has_been_forwarded_is_ignored_and_switching_off_is_announced() -> Result<()> {
    let star = Star::up(1, &[&ebgp(1, "bfd = true")])?;
    let (bfd, _peer) = (ByHand::new(&star)?, star.externals::<1>()?);
    // Had it taken the first, it would be up, and then never in the state Init with the second.
    let first = bfd.hear(1)?;
    bfd.say(2, 7, &first[4..8], 254)?;
    bfd.say(1, 8, &[0; 4], 255)?;
    same(bfd.hear(2)?[11], 8)?;
    star.wait("its state", || same(&star.neighbor(1)?["bfd"]["state"], "init"))?;
    same(&star.neighbor(1)?["bfd"]["failures"], 0)?;
    star.reload(&[&ebgp(1, "")])?;
    bfd.hear(0).map(drop)
}
