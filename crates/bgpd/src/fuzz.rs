//! Feeds any bytes to the parsers that are private to this crate: for the targets in `fuzz/`, and for a seeded test.

use std::path::Path;

use crate::config::{Config, prefix_file};
use crate::offline::csv;
use crate::offline::simulate::zoo::Zoo;

fn text(bytes: &[u8]) -> String {
    crate::text::read_all("".as_ref(), bytes, 1 << 20).unwrap_or_default()
}

/// Each of these says whether the input was accepted.
pub fn config(bytes: &[u8]) -> bool {
    // It would go on to read whatever file the input names.
    Some(text(bytes))
        .filter(|text| !text.contains("file"))
        .is_some_and(|text| Config::parse(Path::new("f"), &text).is_ok())
}

pub fn prefix_file(bytes: &[u8]) -> bool {
    prefix_file::parse(&text(bytes)).is_ok()
}

pub fn gml(bytes: &[u8]) -> bool {
    Zoo::parse(&text(bytes)).is_ok()
}

pub fn csv(bytes: &[u8]) -> bool {
    let row = |[time, prefix, amount]: [csv::Cell<'_>; 3]| {
        assert!(amount.amount().into_iter().all(|amount| amount.is_finite() && amount >= 0.0));
        time.time().and(prefix.prefix()).and(amount.bytes()).map(drop)
    };
    csv::read(Path::new("f"), bytes, ["time", "prefix", "bytes"], row).is_ok()
}

pub fn mrt(bytes: &[u8]) -> bool {
    crate::mrt::read(bytes, &[], |_| Ok(())).is_ok()
}

pub fn rtr(mut bytes: &[u8]) -> bool {
    use crate::net::rtr::pdu::Pdu;
    let mut any = false;
    while let Some(Ok(pdu)) = futures_util::FutureExt::now_or_never(Pdu::read(&mut bytes)) {
        assert!(
            pdu.roa().is_none_or(|(roa, _)| roa.prefix == roa.prefix.trunc() && roa.max_len >= roa.prefix.prefix_len())
        );
        any |= pdu.roa().is_some() | pdu.aspa().is_some() | pdu.error_text().is_some();
    }
    any
}

pub fn hop_by_hop(bytes: &[u8]) -> bool {
    use crate::engine::te::hop_by_hop::channel::{decode, encode};
    decode(bytes).inspect(|(counter, message)| assert_eq!(decode(&encode(*counter, message)), decode(bytes))).is_some()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The share of mutants that pass shows that the damage does not hide the parser behind its first check.
    fn survives(name: &str, parser: fn(&[u8]) -> bool, seed: &[u8]) {
        assert!(parser(seed), "{name} refuses its seed");
        let mut rng = fastrand::Rng::with_seed(1);
        let mutant = |_: &u32| {
            let mut bytes = seed.to_vec();
            for _ in 0..rng.u8(1..4) {
                let (at, from) = (rng.usize(..=bytes.len()), rng.usize(..seed.len()));
                let patch = [&seed[from..seed.len().min(from + 9)], &[rng.u8(..)], b"99999999999", "é".as_bytes(), &[]];
                let patch = patch[rng.usize(..patch.len())].to_vec();
                bytes.splice(at..bytes.len().min(at + rng.usize(..3)), patch);
            }
            parser(&bytes)
        };
        assert!((10..590).contains(&(0..600).filter(mutant).count()), "{name}");
    }

    #[test]
    fn damaged_files_and_datagrams_cause_no_panic() {
        survives("config", config, include_bytes!("../../../labs/virtual-peering/requester.toml"));
        survives("csv", csv, include_bytes!("../../../fuzz/seeds/csv/semicolons.csv"));
        survives("gml", gml, include_bytes!("../../../fuzz/seeds/gml/triangle.gml"));
        survives("prefix_file", prefix_file, include_bytes!("../../../fuzz/seeds/prefix_file/mixed.txt"));
        survives("rtr", rtr, &[2, 4, 0, 0, 0, 0, 0, 20, 1, 24, 24, 0, 192, 0, 2, 0, 0, 0, 251, 244]);
        survives("mrt", mrt, &[0, 0, 0, 0, 0, 13, 0, 1, 0, 0, 0, 8, 192, 0, 2, 1, 0, 0, 0, 0]);
        survives("hop_by_hop", hop_by_hop, &[1; 29]);
    }
}
