use bgp_wire::mrt::*;
use bgp_wire::{Asn, Attributes, NextHop, Origin};

pub(crate) fn dump() -> (Vec<u8>, Vec<RibEntry>) {
    let peer = Peer { address: "2001:db8::1".parse().unwrap(), asn: Asn(4200000000), router_id: [1, 1, 1, 1].into() };
    let hop = NextHop::with_link_local("2001:db8::1".parse().unwrap(), "fe80::1".parse().unwrap());
    let mut entries = vec![RibEntry::new(peer, 7, Some(hop), Attributes::new(Origin::Egp)); 2];
    entries[1].path_id = Some(9);
    let mut bytes = Vec::new();
    let mut writer = TableWriter::new(&mut bytes, 1, [9, 9, 9, 9].into(), &[peer]).unwrap();
    writer.write("2001:db8::/32".parse().unwrap(), &entries).unwrap();
    (bytes, entries)
}

#[test]
fn a_dump_reads_back() {
    let (bytes, entries) = dump();
    let read = Reader::new(&bytes[..]).flat_map(|record| match record.unwrap().body {
        Body::Rib(rib) => rib.entries,
        _ => Vec::new(),
    });
    assert_eq!(read.collect::<Vec<_>>(), entries);
}

#[test]
fn a_cut_off_file_says_where_it_ends() {
    let (bytes, _) = dump();
    let records: Vec<_> = Reader::new(&bytes[..60]).collect();
    let [Ok(_), Err(error)] = &records[..] else { panic!("{records:?}") };
    assert_eq!(error.to_string(), "record 2 at byte 45: the file ends after 15 of the record's 74 bytes");
    assert!(error.is_fatal());
}

#[test]
fn text_is_not_taken_for_mrt() {
    let error = Reader::new(&b"prefix,link\n10.0.0.0/8,a\n"[..]).next().unwrap().unwrap_err();
    assert_eq!(error.to_string(), "record 1 at byte 0: this is not an MRT record");
}
