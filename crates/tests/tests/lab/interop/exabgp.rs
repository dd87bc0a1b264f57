//! ExaBGP passes no routes on, so it stands at the end of the line: it announces its own, and writes down Weir's.

use std::fs;

use anyhow::{Context, Result};
use serde_json::{Value, json};
use weir_lab::peer::{Attributes, code};
use weir_lab::router::{Router, Weir};
use weir_lab::{NodeSpec, Signal, Topology};

use super::WIDE;
use crate::star::{A, B, LOCAL_AS, SIX, Star, address, community, config, ebgp, external, ip, neighbor, same, via};

const BACK: &str = "2001:db8:b000::/48";
const HEARD: &str = "/run/heard.json";

fn exchange(asn: u32, path: &str) -> Result<()> {
    let settings = format!(
        "process log {{ run /bin/sh /etc/log.sh; encoder json; }}\n\
         neighbor 10.0.2.1 {{\nrouter-id 10.0.2.2;\nlocal-address 10.0.2.2;\nlocal-as {asn};\npeer-as {LOCAL_AS};\n\
         family {{ ipv4 unicast; ipv6 unicast; }}\napi {{ processes [ log ]; receive {{ parsed; update; }} }}\n\
         static {{\nroute {B} next-hop self as-path [ {path} {WIDE} ] community [ 7:1 ] large-community [ {WIDE}:3:4 ];\n\
         route {BACK} next-hop 2001:db8:2::2 as-path [ {path} 7 ];\n}}\n}}\n"
    );
    let other =
        NodeSpec::host().file("/etc/exabgp.conf", settings).file("/etc/log.sh", format!("cat >{HEARD}\nexit\n"));
    let other = other.cmd("env exabgp_daemon_user=root exabgp_api_cli=false exabgp /etc/exabgp.conf");
    let weir = Weir.spec(&config(&[&ebgp(1, ""), &neighbor(address(2), asn, "next-hop-self = true")]));
    let nodes = Topology::new("exabgp").node("weir", weir).node("other", other).node("peers", NodeSpec::host());
    let star = Star::of(nodes.link(1, "weir", "peers").link(2, "weir", "other"))?;
    let near = star.join(1, &external(1))?;
    near.announce(A, &via(1, &[WIDE]).with_words(code::COMMUNITIES, &[community(7, 2)]))?;
    near.announce(SIX, &Attributes::new(&[64601], ip("2001:db8:1::2")))?;

    let (out, back) = if asn == LOCAL_AS { (vec![], vec![LOCAL_AS]) } else { (vec![LOCAL_AS], vec![LOCAL_AS, asn]) };
    let route = star.hears_path(&near, B, &[&back[..], &[WIDE]].concat())?;
    assert_eq!(route.words(code::COMMUNITIES), [community(7, 1)]);
    assert_eq!(route.words(code::LARGE_COMMUNITIES), [WIDE, 3, 4]);
    star.forwards(&[(A, &[1]), (SIX, &[1]), (B, &[2]), (BACK, &[2])])?;

    // The attributes of the UPDATE that has a prefix in this place.
    let heard = |place: &str, prefix: &str| {
        star.wait(&format!("{prefix} in {place}"), || {
            let log = fs::read_to_string(star["other"].path(HEARD)?)?;
            let messages = log.lines().filter_map(|line| serde_json::from_str::<Value>(line).ok());
            let mut updates = messages.map(|message| message["neighbor"]["message"]["update"].clone());
            let found = updates.find(|update| update.pointer(place) == Some(&json!([{"nlri": prefix}])));
            Ok(found.with_context(|| log.clone())?["attribute"].clone())
        })
    };
    let attributes = heard("/announce/ipv4 unicast/10.0.2.1", A)?;
    same(&attributes["as-path"], &json!([&out[..], &[64601, WIDE]].concat()))?;
    same(&attributes["community"], &json!([[7, 2]]))?;
    heard("/announce/ipv6 unicast/2001:db8:2::1", SIX)?;
    drop(near);
    heard("/withdraw/ipv4 unicast", A)?;
    heard("/withdraw/ipv6 unicast", SIX)?;
    star["other"].stop(Signal::TERM)?;
    star.forwards(&[])
}

#[test]
fn ebgp_in_both_families() -> Result<()> {
    exchange(64602, "64602")
}

#[test]
fn ibgp_in_both_families() -> Result<()> {
    exchange(LOCAL_AS, "")
}
