//! `bgp-wire` reads real MRT archives as bgpdump does.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::fs;
use std::net::Ipv6Addr;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use bgp_wire::mrt::{Body, Peer, Reader};
use bgp_wire::{AttributeCode, Attributes, Community, Message, NextHop, Nlri, NlriList, Update};
use ipnet::IpNet;

use crate::data::{bgpdump, files, public, records, unpacked};

/// What an archive holds, in the words of `bgpdump -m`, and what was skipped in it.
#[derive(Default)]
struct Reading {
    lines: Vec<String>,
    skipped: BTreeMap<String, usize>,
}

impl Reading {
    fn of(archive: &[u8]) -> Result<Self> {
        let mut reading = Self::default();
        for record in Reader::new(archive) {
            let record = record?;
            let head = |event: &str, peer: &Peer| format!("{}|{event}|{}|{}", record.time, peer.address, peer.asn);
            match &record.body {
                Body::Rib(rib) => {
                    for entry in &rib.entries {
                        let id = entry.path_id.map(|id| format!("|{id}")).unwrap_or_default();
                        let path = columns(&entry.attributes, entry.next_hop);
                        reading.lines.push(format!("{}|{}{id}|{path}", head("B", &entry.peer), rib.prefix));
                    }
                }
                Body::Received { peer, message: Message::Update(update) } => {
                    reading.update(&head("W", peer), &head("A", peer), update);
                }
                Body::StateChange { peer, old, new } => {
                    reading.lines.push(format!("{}|{old}|{new}", head("STATE", peer)))
                }
                Body::Unsupported { kind, subtype } => reading.skip(format!("record {kind}/{subtype}")),
                _ => {}
            }
        }
        Ok(reading)
    }

    fn skip(&mut self, what: String) {
        *self.skipped.entry(what).or_default() += 1;
    }

    fn update(&mut self, withdrawn: &str, announced: &str, update: &Update) {
        for list in &update.withdrawn {
            self.list(withdrawn, list, "");
        }
        for announcement in &update.announced {
            let path = format!("|{}", columns(&update.attributes, announcement.next_hop));
            self.list(announced, &announcement.nlri, &path);
        }
    }

    fn list(&mut self, head: &str, list: &NlriList, tail: &str) {
        let family = list.family();
        if !family.is_known() {
            self.skip(format!("family {}/{}", family.afi, family.safi));
        }
        for Nlri { prefix, path_id, .. } in list.iter() {
            let id = if path_id == 0 { String::new() } else { format!("|{path_id}") };
            self.lines.push(format!("{head}|{prefix}{id}{tail}"));
        }
    }
}

/// The columns of a path, with the values that bgpdump prints for what is absent.
fn columns(attributes: &Attributes, next_hop: Option<NextHop>) -> String {
    let has_origin = attributes.get(AttributeCode::ORIGIN).is_some();
    let community = |community: Community| match community {
        Community::NO_EXPORT => "no-export".into(),
        Community::NO_ADVERTISE => "no-advertise".into(),
        Community::NO_EXPORT_SUBCONFED => "local-AS".into(),
        Community(value) => format!("{}:{}", value >> 16, value & 0xffff),
    };
    format!(
        "{}|{}|{}|{}|{}|{}|{}|{}|",
        attributes.as_path(),
        if has_origin { attributes.origin().to_string().to_uppercase() } else { "INCOMPLETE".into() },
        next_hop.map_or("255.255.255.255".into(), |next_hop| next_hop.address().to_string()),
        attributes.local_pref().unwrap_or(0),
        attributes.med().unwrap_or(0),
        attributes.communities().map(community).collect::<Vec<String>>().join(" "),
        if attributes.atomic_aggregate() { "AG" } else { "NAG" },
        attributes.aggregator().map(|by| format!("{} {}", by.asn, by.address)).unwrap_or_default(),
    )
}

/// bgpdump's reading of a file.
fn reference(file: &Path, archive: &[u8]) -> Result<Vec<String>> {
    let text = if file.ends_with("bird_bgp") || file.ends_with("bird6_bgp") {
        // These have path identifiers under the plain subtype, which bgpdump misreads. It gets a copy that says so.
        let relabel =
            |record: &[u8]| [&record[..7], &[if record[7] == 4 { 9 } else { record[7] }], &record[8..]].concat();
        let copy = tempfile::NamedTempFile::new()?;
        fs::write(&copy, records(archive).flat_map(relabel).collect::<Vec<_>>())?;
        bgpdump(copy.path())?
    } else {
        bgpdump(file)?
    };
    text.lines().map(|line| normalise(line).with_context(|| line.to_owned())).collect()
}

/// A line of bgpdump without the record type and the microseconds, and as RFC 5952 and RFC 7607 want it.
pub(crate) fn normalise(line: &str) -> Option<String> {
    let mut columns: Vec<&str> = line.split('|').skip(1).collect();
    columns[0] = columns[0].split('.').next()?;
    // AS 0 spoils an aggregator, which is dropped, and a path, which withdraws the route.
    if let [_, event, _, _, _, .., path, _, _, _, _, _, _, aggregator, _] = &mut columns[..] {
        if aggregator.starts_with("0 ") {
            *aggregator = "";
        }
        if *event == "A" && path.split(' ').any(|asn| asn == "0") {
            *event = "W";
            columns.truncate(5);
        }
    }
    Some(columns.into_iter().map(canonical).collect::<Option<Vec<_>>>()?.join("|"))
}

/// bgpdump keeps bits past the length of a prefix, and shortens a single zero group of an IPv6 address.
fn canonical(column: &str) -> Option<Cow<'_, str>> {
    Some(if column.contains('/') {
        column.parse::<IpNet>().ok()?.trunc().to_string().into()
    } else if column.contains("::") {
        column.parse::<Ipv6Addr>().ok()?.to_string().into()
    } else {
        column.into()
    })
}

#[test]
#[cfg_attr(not(test_data), ignore = "needs WEIR_TEST_DATA")]
fn every_archive_reads_as_in_bgpdump() -> Result<()> {
    let (mut lines, mut skipped) = (0, Vec::new());
    for file in files(&public("mrt")?)? {
        let (name, archive) = (file.file_name().context("no name")?.display(), unpacked(&file)?);
        if file.parent().is_some_and(|directory| directory.ends_with("prefixes")) {
            ensure!(Reading::of(&archive).is_err(), "{name} is a list in plain text, and passed for MRT");
            continue;
        }
        let mut ours = Reading::of(&archive).with_context(|| name.to_string())?;
        let mut theirs = reference(&file, &archive)?;
        // Within one UPDATE the two order the families differently.
        ours.lines.sort_unstable();
        theirs.sort_unstable();
        assert_eq!(ours.lines.iter().zip(&theirs).find(|(ours, theirs)| ours != theirs), None, "{name}");
        assert_eq!(ours.lines.len(), theirs.len(), "{name}");
        lines += theirs.len();
        skipped.extend(ours.skipped.iter().map(|(what, count)| format!("{name}: {count} of {what}")));
    }
    assert_eq!(lines, 1_219_521);
    // VPN routes, and the BGP4MP_ENTRY records that bgpdump does not read either.
    let not_carried = [
        "openbgpd_bgp: 6 of family 1/128",
        "openbgpd_rib_table-mp: 31 of record 16/2",
        "openbgpd_rib_table-v2: 2 of record 13/6",
        "quagga_bgp: 4 of family 1/128",
    ];
    assert_eq!(skipped, not_carried);
    Ok(())
}
