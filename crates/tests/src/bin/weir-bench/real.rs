//! Loads from public data: the work of the bart project, Packet Clearing House, RouteViews and RIPE NCC RIS.

use std::path::Path;
use std::process::Command;
use std::sync::Arc;

use anyhow::{Result, ensure};
use bgp_wire::mrt::{Body, Reader};
use bgp_wire::{Asn, AttributeCode, Attributes, Codec, Family, Message, NextHop, Nlri, Origin, UpdateWriter};
use ipnet::IpNet;

use crate::load::{Load, Phase, Role};
use crate::table::{DAEMON_AS, Peer, Table, fingerprint};

/// Times that the recorded updates are played in a row, which makes some three million changes.
const REPEATS: usize = 30;

fn unpack(path: &Path) -> Result<Vec<u8>> {
    let output = Command::new("gzip").arg("-dc").arg(path).output()?;
    ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    Ok(output.stdout)
}

/// What every daemon takes without being told to.
fn is_plain(prefix: &IpNet) -> bool {
    match prefix {
        IpNet::V4(prefix) => prefix.prefix_len() >= 8 && !matches!(prefix.addr().octets()[0], 0 | 10 | 127 | 224..),
        IpNet::V6(prefix) => (16..=112).contains(&prefix.prefix_len()) && prefix.addr().segments()[0] >> 13 == 1,
    }
}

pub(crate) fn prefixes(data: &Path) -> Result<Vec<IpNet>> {
    let text = String::from_utf8(unpack(&data.join("mrt/prefixes/bart-full-table-prefixes.txt.gz"))?)?;
    Ok(text.lines().filter_map(|line| line.parse().ok()).filter(is_plain).collect())
}

/// Prefixes, and the attributes that they now have, if any.
type Change = (Vec<IpNet>, Option<Attributes>);

/// The IPv4 updates of a log, as if all came from the one feeder.
fn changes(path: &Path) -> Result<Vec<Change>> {
    let (bytes, mut changes) = (unpack(path)?, Vec::new());
    for record in Reader::new(&bytes[..]) {
        let Body::Received { message: Message::Update(update), .. } = record?.body else { continue };
        let kept = |list: &bgp_wire::NlriList| {
            list.iter()
                .map(|nlri| nlri.prefix)
                .filter(|prefix| list.family() == Family::IPV4_UNICAST && is_plain(prefix))
                .collect()
        };
        changes.extend(update.withdrawn.iter().map(|list| (kept(list), None)));
        let (mut attributes, path) = (update.attributes.clone(), update.attributes.as_path());
        // Sets and private numbers are where daemons differ.
        if path.segments().all(|it| !it.kind().is_set())
            && !path.asns().any(|asn| asn.is_private() || asn == Asn::TRANS)
        {
            let shared = [
                AttributeCode::ORIGIN,
                AttributeCode::AS_PATH,
                AttributeCode::MULTI_EXIT_DISC,
                AttributeCode::COMMUNITIES,
            ];
            update
                .attributes
                .iter()
                .filter(|raw| !shared.contains(&raw.code))
                .for_each(|raw| attributes.remove(raw.code));
            attributes.retain_communities(|community: &bgp_wire::Community| community.0 >> 16 != 0xffff);
            attributes.prepend(&[Asn(Peer(0).asn())])?;
            changes.extend(update.announced.iter().map(|each| (kept(&each.nlri), Some(attributes.clone()))));
        }
    }
    Ok(changes)
}

/// Encodes changes, and notes what a receiver must then hold.
fn play(changes: &[Change], table: &Table, expected: &mut [u32]) -> Result<Vec<u8>> {
    let (codec, mut bytes) = (Codec::default(), Vec::new());
    for (prefixes, attributes) in changes {
        let mut writer = UpdateWriter::new(&codec, Family::IPV4_UNICAST, &mut bytes);
        let (nlri, mut sent) = (prefixes.iter().map(|&prefix| Nlri::new(prefix, 0)), attributes.clone());
        match attributes {
            Some(attributes) => writer.announce(attributes, &NextHop::new(Peer(0).address().into()), nlri)?,
            None => writer.withdraw(nlri),
        };
        sent.iter_mut().try_for_each(|sent| sent.prepend(&[Asn(DAEMON_AS)]))?;
        let held = sent.as_ref().and_then(|sent| sent.get(AttributeCode::AS_PATH)).map_or(0, fingerprint);
        prefixes
            .iter()
            .filter_map(|prefix| table.prefixes.binary_search(prefix).ok())
            .for_each(|index| expected[index] = held);
    }
    Ok(bytes)
}

pub(crate) fn stream(data: &Path) -> Result<Load> {
    let log = |name: &str| changes(&data.join(format!("mrt/updates/updates.{name}.gz")));
    let (whole, churn) = (log("et-header.2015")?, [log("20070211.0141")?, log("20160811.1600")?].concat());
    // Every repeat ends in the same state, so a last, new prefix tells when the stream is through.
    let mut last = Attributes::new(Origin::Igp);
    last.prepend(&[Asn(Peer(0).asn())])?;
    let last = [(vec!["203.0.113.128/25".parse()?], Some(last))];
    let table = Table::listed(
        [&whole, &churn, &last[..]].into_iter().flatten().flat_map(|(prefixes, _)| prefixes).copied().collect(),
    );

    let mut expected = vec![0; table.prefixes.len()];
    let first = Phase::new("Real table", [(Peer(0), play(&whole, &table, &mut expected)?)], expected.clone());
    let bytes = [play(&churn, &table, &mut expected)?.repeat(REPEATS), play(&last, &table, &mut expected)?].concat();
    let phases = vec![first, Phase::new("Then real updates", [(Peer(0), bytes)], expected)];
    Ok(Load { role: Role::Border, table: Arc::new(table), feeders: 1, receivers: 5, filter: None, phases })
}
