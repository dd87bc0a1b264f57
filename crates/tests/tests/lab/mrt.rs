//! `mrt load` and `mrt dump`, against bgpdump.

use std::fs;

use anyhow::Result;
use ipnet::IpNet;
use weir_lab::peer::{Attributes, code, octets};
use weir_lab::router::{Router, Weir};

use crate::data::bgpdump;
use crate::star::{A, B, SIX, Star, asn, community, ebgp, external, ip, via};

/// A TABLE_DUMP_V2 file in which 10.0.9.2, of AS 64609, has each prefix with these encoded attributes.
pub(crate) fn table_dump(routes: impl IntoIterator<Item = (IpNet, Vec<u8>)>) -> Vec<u8> {
    let record = |subtype: u8, body: &[&[u8]]| {
        let body = body.concat();
        [&[0, 0, 0, 1, 0, 13, 0, subtype][..], &(body.len() as u32).to_be_bytes(), &body].concat()
    };
    let peer = [10, 0, 9, 2];
    let mut file = record(1, &[&[10, 0, 9, 1, 0, 0, 0, 1, 2], &peer, &peer, &asn(9).to_be_bytes()]);
    for (sequence, (prefix, attributes)) in (0_u32..).zip(routes) {
        let address = &octets(prefix.addr())[..prefix.prefix_len().div_ceil(8).into()];
        let entry = [&[0, 1, 0, 0, 0, 0, 0, 1][..], &(attributes.len() as u16).to_be_bytes(), &attributes].concat();
        let subtype = if prefix.addr().is_ipv4() { 2 } else { 4 };
        file.extend(record(subtype, &[&sequence.to_be_bytes(), &[prefix.prefix_len()], address, &entry]));
    }
    file
}

#[test]
fn ipv6_next_hops_are_read_in_both_forms_and_written_in_the_short_one() -> Result<()> {
    const FULL: &str = "2001:db8:b000::/48";
    let star = Star::up(0, &["[kernel]\ninstall = false"])?;
    let short = [vec![16], octets(ip("2001:db8:9::2"))].concat();
    let full = [&[0, 2, 1], &short[..], &[0, 48, 0x20, 0x01, 0x0d, 0xb8, 0xb0, 0]].concat();
    let route = |reach: &[u8]| via(9, &[]).without(code::NEXT_HOP).with(code::MP_REACH, reach).encode();
    star.weir().write("/run/in.mrt", table_dump([(SIX.parse()?, route(&short)), (FULL.parse()?, route(&full))]))?;
    star.weir().run("weir mrt load /run/in.mrt")?;
    star.holds(&[SIX, FULL])?;
    assert!(Weir.paths(star.weir())?.iter().all(|path| path.next_hop == Some(ip("2001:db8:9::2"))));

    star.weir().run("weir mrt dump /run/out.mrt")?;
    let wanted = Attributes::default().with(code::MP_REACH, short).encode();
    let written = fs::read(star.weir().path("/run/out.mrt")?)?;
    assert_eq!(written.windows(wanted.len()).filter(|bytes| *bytes == wanted).count(), 2);
    Ok(())
}

#[test]
fn bgpdump_reads_a_dump_in_each_compression_and_weir_loads_it_again() -> Result<()> {
    let star = Star::up(2, &[&ebgp(1, ""), &ebgp(2, "add-path = { receive = true }")])?;
    let ([first], second) = (star.externals()?, star.join(2, &external(2).with_add_path())?);
    let tagged = via(1, &[4_200_000_001]).with_words(code::MED, &[5]);
    first.announce(A, &tagged.with_words(code::COMMUNITIES, &[community(64601, 1)]))?;
    first.announce(SIX, &Attributes::new(&[asn(1)], ip("2001:db8:1::2")))?;
    for id in [1, 2] {
        second.announce(&format!("{B}#{id}"), &via(2, &[id]))?;
    }
    star.holds(&[A, B, B, SIX])?;

    for (name, magic) in [("/run/rib.mrt", &b""[..]), ("/run/rib.gz", b"\x1f\x8b"), ("/run/rib.bz2", b"BZh")] {
        star.weir().run(&format!("weir mrt dump {name}"))?;
        let file = star.weir().path(name)?;
        assert!(fs::read(&file)?.starts_with(magic), "{name}");
        let read = bgpdump(&file)?;
        assert_eq!(read.lines().count(), 4, "{read}");
        for line in [
            "|10.0.1.2|64601|192.0.2.0/24|64601 4200000001|IGP|10.0.1.2|",
            "|5|64601:1|NAG|",
            "|64601|IGP|2001:db8:1::2|",
            "|64602 1|IGP|10.0.2.2|",
            "|64602 2|IGP|10.0.2.2|",
        ] {
            assert!(read.contains(line), "{name} lacks {line}:\n{read}");
        }

        let copy = Star::up(0, &["[kernel]\ninstall = false"])?;
        copy.weir().write(name, fs::read(&file)?)?;
        copy.weir().run(&format!("weir mrt load {name}"))?;
        copy.holds(&[A, B, B, SIX])?;
    }
    Ok(())
}

#[test]
fn loaded_routes_can_be_given_a_next_hop_that_works_here() -> Result<()> {
    let star = Star::up(2, &[&ebgp(1, "")])?;
    let [watcher] = star.externals()?;
    star.weir().write("/run/in.mrt", table_dump([(A.parse()?, via(9, &[]).encode())]))?;
    star.weir().run("weir mrt load /run/in.mrt --next-hop 10.0.2.2")?;
    star.forwards(&[(A, &[2])])?;
    star.hears_path(&watcher, A, &[64512, asn(9)]).map(drop)
}
