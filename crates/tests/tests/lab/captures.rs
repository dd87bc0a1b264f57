//! `bgp-wire` reads real BGP messages as tshark does.

use std::collections::BTreeMap;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, bail, ensure};
use bgp_wire::{
    AddPath, AttributeCode, Capability, Codec, Community, ExtendedCommunity, LargeCommunity, Message, NlriList, Open,
    Update,
};
use ipnet::IpNet;
use serde_json::Value;

use crate::data::{files, output, public};

/// tshark's fields of one message, each with its values. The prefixes are under `prefix`.
#[derive(Default)]
struct Fields(BTreeMap<String, Vec<String>>);

impl Fields {
    fn gather(&mut self, name: &str, value: &Value) {
        match value {
            Value::String(text) => self.0.entry(name.into()).or_default().push(text.clone()),
            Value::Array(values) => values.iter().for_each(|value| self.gather(name, value)),
            Value::Object(members) => {
                if name.parse::<IpNet>().is_ok() {
                    self.gather("prefix", &name.into());
                }
                members.iter().for_each(|(name, value)| self.gather(name, value));
            }
            _ => {}
        }
    }

    fn get(&self, name: &str) -> &[String] {
        self.0.get(name).map_or(&[], |values| values)
    }

    fn attribute(&self, name: &str) -> &[String] {
        self.get(&format!("bgp.update.path_attribute.{name}"))
    }

    /// Fails unless tshark has exactly these values for a field.
    fn are<T: ToString>(&self, name: &str, ours: impl IntoIterator<Item = T>) -> Result<()> {
        agree(name, ours, self.get(&format!("bgp.{name}")))
    }

    fn attribute_is<T: ToString>(&self, name: &str, ours: impl IntoIterator<Item = T>) -> Result<()> {
        agree(name, ours, self.attribute(name))
    }
}

fn agree<T: ToString>(name: &str, ours: impl IntoIterator<Item = T>, theirs: &[String]) -> Result<()> {
    let ours: Vec<_> = ours.into_iter().map(|value| value.to_string()).collect();
    ensure!(ours == theirs, "{name} is {ours:?}, and {theirs:?} to tshark");
    Ok(())
}

/// Each message of a capture, as bytes and as tshark reads it.
fn dissect(capture: &Path) -> Result<Vec<(Vec<u8>, Fields)>> {
    let options = ["-n", "-Y", "bgp", "-T", "json", "-x", "--no-duplicate-keys", "-J", "bgp", "-r"];
    let frames: Vec<Value> = serde_json::from_slice(&output(Command::new("tshark").args(options).arg(capture))?)?;
    let mut messages = Vec::new();
    for layers in frames.iter().map(|frame| &frame["_source"]["layers"]) {
        let mut raw = Fields::default();
        raw.gather("hex", &layers["bgp_raw"]);
        let trees = layers["bgp"].as_array().map_or(std::slice::from_ref(&layers["bgp"]), |trees| trees);
        ensure!(trees.len() == raw.get("hex").len(), "tshark's bytes and fields do not pair up");
        for (hex, tree) in raw.get("hex").iter().zip(trees) {
            let bytes = (0..hex.len()).step_by(2).map(|at| u8::from_str_radix(&hex[at..at + 2], 16));
            let mut fields = Fields::default();
            fields.gather("bgp", tree);
            messages.push((bytes.collect::<Result<_, _>>()?, fields));
        }
    }
    Ok(messages)
}

fn compare_open(open: &Open, fields: &Fields) -> Result<()> {
    fields.are("open.holdtime", [open.hold_time])?;
    fields.are("open.identifier", [open.router_id])?;
    agree("the AS", [open.asn], &[fields.get("bgp.cap.4as"), fields.get("bgp.open.myas")].concat()[..1])?;
    let codes = open.capabilities.iter().map(Capability::code);
    if fields.get("bgp.open.opt.len") == ["255"] && fields.get("bgp.cap.mp.afi").is_empty() {
        // tshark 4.0 cannot read the long form of RFC 9072. These codes are read off that one message's bytes.
        return agree(
            "the capabilities",
            codes,
            &[1, 1, 128, 2, 70, 65, 6, 69, 73, 64, 71].map(|code: u8| code.to_string()),
        );
    }
    fields.are("cap.type", codes)?;
    let (mut families, mut add_paths) = (Vec::new(), Vec::<AddPath>::new());
    for capability in &open.capabilities {
        match capability {
            Capability::Multiprotocol(family) => families.push(family),
            Capability::AddPath(offers) => add_paths.extend(offers),
            _ => {}
        }
    }
    fields.are("cap.mp.afi", families.iter().map(|family| family.afi))?;
    fields.are("cap.mp.safi", families.iter().map(|family| family.safi))?;
    fields.are("cap.ap.afi", add_paths.iter().map(|offer| offer.family.afi))?;
    fields.are("cap.ap.sendreceive", add_paths.iter().map(|offer| u8::from(offer.receive) + 2 * u8::from(offer.send)))
}

/// Returns whether the routes were compared too, which they are not in a family that Weir does not carry.
fn compare_update(update: &Update, fields: &Fields) -> Result<bool> {
    ensure!(update.faults.is_empty(), "{:?}", update.faults);
    compare_attributes(update, fields)?;
    let announced = || update.announced.iter().map(|announcement| &announcement.nlri);
    let families: Vec<_> =
        announced().chain(&update.withdrawn).map(NlriList::family).chain(update.end_of_rib).collect();
    for name in ["mp_reach_nlri", "mp_unreach_nlri"] {
        for pair in fields.attribute(&format!("{name}.afi")).iter().zip(fields.attribute(&format!("{name}.safi"))) {
            let found = families.iter().any(|family| (&family.afi.to_string(), &family.safi.to_string()) == pair);
            ensure!(found, "the family {pair:?} is not among {families:?}");
        }
    }
    if families.iter().any(|family| !family.is_known()) {
        return Ok(false);
    }

    let lists = announced().chain(&update.withdrawn);
    let mut ours: Vec<_> = lists.flat_map(NlriList::iter).map(|nlri| nlri.prefix.to_string()).collect();
    let mut theirs = fields.get("prefix").to_vec();
    ours.sort();
    theirs.sort();
    agree("the prefixes", ours, &theirs)?;
    let withdrawn = update.withdrawn.iter().flat_map(NlriList::iter).count();
    agree("the withdrawn", [withdrawn], &[fields.get("bgp.withdrawn_prefix").len().to_string()])?;
    for next_hop in update.announced.iter().map(|announcement| announcement.next_hop) {
        let next_hop = next_hop.context("no next hop")?;
        let name = if next_hop.address().is_ipv4() { "next_hop" } else { "mp_reach_nlri.next_hop.ipv6" };
        fields.attribute_is(name, [next_hop.address()])?;
        fields.attribute_is("mp_reach_nlri.next_hop.ipv6.link_local", next_hop.link_local())?;
    }
    Ok(true)
}

fn compare_attributes(Update { attributes, .. }: &Update, fields: &Fields) -> Result<()> {
    // The wide numbers of AS4_PATH replace the end of a narrow path (RFC 6793 §4.2.3).
    let (narrow, wide) = (fields.attribute("as_path_segment.as2"), fields.attribute("as_path_segment.as4"));
    agree(
        "the path",
        attributes.as_path().asns(),
        &[&narrow[..narrow.len().saturating_sub(wide.len())], wide].concat(),
    )?;
    fields.attribute_is("origin", attributes.get(AttributeCode::ORIGIN).map(|_| attributes.origin() as u8))?;
    fields.attribute_is("multi_exit_disc", attributes.med())?;
    fields.attribute_is("local_pref", attributes.local_pref())?;
    fields.attribute_is("aggregator_as", attributes.aggregator().map(|by| by.asn))?;
    fields.attribute_is("aggregator_origin", attributes.aggregator().map(|by| by.address))?;
    fields.attribute_is("originator_id", attributes.originator_id())?;
    fields.are("path_attribute.cluster_id", attributes.cluster_list())?;
    fields.attribute_is("community_as", attributes.communities().map(|Community(value)| value >> 16))?;
    fields.attribute_is("community_value", attributes.communities().map(|Community(value)| value & 0xffff))?;
    for (part, name) in ["ga", "ldp1", "ldp2"].iter().enumerate() {
        let ours = attributes.communities().map(|LargeCommunity(parts)| parts[part]);
        fields.are(&format!("large_communities.{name}"), ours)?;
    }
    let hex = |ExtendedCommunity(octets)| format!("{:016x}", u64::from_be_bytes(octets));
    fields.are("ext_community_raw", attributes.communities().map(hex))
}

/// Returns what kind of message it was.
fn compare(bytes: Vec<u8>, fields: &Fields) -> Result<&'static str> {
    // Most captures lack an OPEN, so tshark's choice stands in for what was negotiated.
    let mut codec = Codec::default();
    codec.four_octet_as = fields.attribute("as_path_segment.as2").is_empty();
    let (number, kind) = match Message::decode(bytes.into(), &codec)? {
        Message::Open(open) => (1, compare_open(&open, fields).map(|()| "OPEN")?),
        Message::Update(update) => {
            (2, if compare_update(&update, fields)? { "UPDATE" } else { "UPDATE, other family" })
        }
        Message::Notification(notification) => {
            fields.are("notify.major_error", [notification.kind.code])?;
            fields.are("notify.minor_error_cease", [notification.kind.subcode])?;
            fields.are("notify.communication", notification.communication())?;
            (3, "NOTIFICATION")
        }
        Message::Keepalive => (4, "KEEPALIVE"),
        Message::RouteRefresh(refresh) => {
            fields.are("route_refresh.afi", [refresh.family.afi])?;
            fields.are("route_refresh.safi", [refresh.family.safi])?;
            fields.are("route_refresh.subtype", [refresh.subtype])?;
            (5, "ROUTE-REFRESH")
        }
        other => bail!("{other:?}"),
    };
    fields.are("type", [number]).map(|()| kind)
}

#[test]
#[cfg_attr(not(test_data), ignore = "needs WEIR_TEST_DATA")]
fn every_captured_message_reads_as_in_tshark() -> Result<()> {
    let (mut kinds, mut differences) = (BTreeMap::<_, usize>::new(), Vec::new());
    for capture in files(&public("bgp-captures")?)? {
        for (number, (bytes, fields)) in (1..).zip(dissect(&capture)?) {
            match compare(bytes, &fields) {
                Ok(kind) => *kinds.entry(kind).or_default() += 1,
                Err(error) => differences.push(format!("{}, message {number}: {error:#}", capture.display())),
            }
        }
    }
    assert!(differences.is_empty(), "{}", differences.join("\n"));
    let counted = [
        ("OPEN", 28),
        ("UPDATE", 40),
        ("UPDATE, other family", 244),
        ("NOTIFICATION", 6),
        ("KEEPALIVE", 36),
        ("ROUTE-REFRESH", 3),
    ];
    assert_eq!(kinds, counted.into());
    Ok(())
}
