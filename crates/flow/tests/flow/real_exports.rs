//! Exports of real routers, from the public test data.

use std::fs;
use std::path::PathBuf;
use std::sync::LazyLock;

use crate::harness::Rig;
use crate::mutation;
use crate::tshark::{self, Export};

fn files(directory: &str) -> Vec<(String, PathBuf)> {
    let directory = PathBuf::from(std::env::var_os("WEIR_TEST_DATA").unwrap()).join(directory);
    let entries = fs::read_dir(&directory).unwrap_or_else(|error| panic!("{}: {error}", directory.display()));
    let mut files: Vec<_> =
        entries.flatten().map(|file| (file.file_name().into_string().unwrap(), file.path())).collect();
    files.sort();
    files
}

/// The part of a file's name that says which router it is from.
fn router(name: &str) -> &str {
    ["_opttpl", "_tpl", "_data", "."].iter().fold(name, |name, mark| name.split(mark).next().unwrap())
}

/// tshark gives up at a two-byte field from H3C that it takes for an address, so for tshark it is renamed to padding.
fn legible(name: &str, mut datagram: Vec<u8>) -> Vec<u8> {
    if name.contains("h3c") && name.contains("tpl") {
        let at = datagram.windows(4).position(|field| field == [0, 43, 0, 2]).unwrap();
        datagram[at + 1] = 210;
    }
    datagram
}

/// Bare datagrams, each with the name of its file, as one capture.
fn capture_of(bare: Vec<(String, Vec<u8>)>) -> Vec<(String, Export)> {
    let number = |name| bare.iter().position(|(other, _)| router(other) == router(name)).unwrap() as u16;
    let datagrams: Vec<_> = bare.iter().map(|(name, bytes)| (number(name), legible(name, bytes.clone()))).collect();
    let exports = tshark::read_datagrams(&datagrams);
    bare.into_iter().zip(exports).map(|((name, datagram), export)| (name, Export { datagram, ..export })).collect()
}

/// Captures, each a row of exports with the names of their files.
static CAPTURES: LazyLock<Vec<Vec<(String, Export)>>> = LazyLock::new(|| {
    let read = |(name, path): (String, PathBuf)| -> Vec<_> {
        tshark::read_pcap(&path).into_iter().map(|export| (name.clone(), export)).collect()
    };
    let with_bgp = files("bgp-captures/swisscom").into_iter().filter(|(name, _)| name.contains("IPFIX"));
    let mut captures: Vec<_> = files("flows/swisscom").into_iter().chain(with_bgp).map(read).collect();

    let raw = [files("flows/logstash"), files("flows/cistern-sflow")].concat();
    let mut bare: Vec<_> = raw.into_iter().map(|(name, path)| (name, fs::read(path).unwrap())).collect();
    bare.sort_by_key(|(name, _)| !name.contains("tpl"));
    // One of these has NetFlow on sFlow's port, which tshark reads only once it is sent anew.
    bare.extend(files("flows/tcpdump").into_iter().flat_map(read).map(|(name, export)| (name, export.datagram)));
    captures.push(capture_of(bare));
    captures
});

#[test]
#[cfg_attr(not(test_data), ignore = "needs WEIR_TEST_DATA")]
fn every_export_gives_what_tshark_shows() {
    let (mut datagrams, mut records, mut differences) = (0, 0, Vec::new());
    for capture in CAPTURES.iter() {
        let mut rig = Rig::new();
        assert!(!capture.is_empty());
        for (name, export) in capture {
            let ours = export.decode(&mut rig);
            if ours != export.traffic {
                differences.push(format!("{name}:\n  ours   {ours:?}\n  tshark {:?}", export.traffic));
            }
            datagrams += 1;
            records += export.traffic.len();
        }
    }
    assert!(differences.is_empty(), "{}", differences.join("\n"));
    assert!(records >= 733, "tshark shows only {records} records in {datagrams} datagrams");
}

#[test]
#[cfg_attr(not(test_data), ignore = "needs WEIR_TEST_DATA")]
fn damaged_real_exports_cause_no_panic() {
    let seeds: Vec<_> = CAPTURES.iter().flatten().map(|(_, export)| export.datagram.clone()).collect();
    mutation::survive(&seeds, 100_000);
}
