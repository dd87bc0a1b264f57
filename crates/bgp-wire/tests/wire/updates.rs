use bgp_wire::tunnel::*;
use bgp_wire::*;

use crate::{codec, hex, update, update_frame, updates};

const BASE: &str = "40 01 01 00  40 02 06 0201 0000fbf4  40 03 04 c0000201";
const PREFIX: &str = "18 cb0071";

fn with(extra: &str, codec: &Codec) -> Result<Update, Notification> {
    update(&format!("{BASE} {extra}"), PREFIX, codec)
}

fn written(codec: &Codec, family: Family, attributes: &Attributes, hop: &str, nlri: &[Nlri]) -> Vec<u8> {
    let (mut out, hop) = (Vec::new(), NextHop::new(hop.parse().unwrap()));
    UpdateWriter::new(codec, family, &mut out).announce(attributes, &hop, nlri.iter().copied()).unwrap();
    out
}

fn nlri(prefix: &str) -> Nlri {
    Nlri::new(prefix.parse().unwrap(), 0)
}

#[test]
fn a_plain_update_is_written_as_it_was_read() {
    let read = with("", &Codec::default()).unwrap();
    let out =
        written(&Codec::default(), Family::IPV4_UNICAST, &read.attributes, "192.0.2.1", &[nlri("203.0.113.0/24")]);
    assert_eq!(out, update_frame(BASE, PREFIX));
}

#[test]
fn malformed_attributes_withdraw_their_routes() {
    let hop = "40 03 04 c0000201";
    let broken = [
        format!("40 01 01 03  40 02 00 {hop}"),
        format!("c0 01 01 00  40 02 00 {hop}"),
        format!("40 01 01 00  40 02 06 0201 00000000 {hop}"),
        format!("40 01 01 00  40 02 02 0200 {hop}"),
        format!("40 01 01 00  40 02 06 0202 00000001 {hop}"),
        format!("40 01 01 00  40 02 06 0501 00000001 {hop}"),
        format!("40 01 01 00 {hop}"),
        "40 01 01 00  40 02 00".to_owned(),
    ];
    let extra =
        ["80 04 02 0001", "40 05 00", "c0 08 00", "c0 10 04 00000000", "c0 20 04 00000000", "c0 08 08 00", "c0"];
    for attributes in broken.into_iter().chain(extra.map(|extra| format!("{BASE} {extra}"))) {
        let update = update(&attributes, PREFIX, &Codec::default()).unwrap();
        assert!(update.announced.is_empty(), "{attributes}");
        assert_eq!(update.withdrawn[0].iter().collect::<Vec<_>>(), [nlri("203.0.113.0/24")]);
        assert_eq!(update.faults[0].handling, Handling::TreatAsWithdraw);
    }
}

#[test]
fn harmless_faults_cost_only_the_attribute() {
    let clean = with("", &Codec::default()).unwrap().attributes;
    for extra in ["40 06 01 00", "c0 07 06 0001 c0000201", "c0 07 08 00000000 c0000201", "40 01 01 02"] {
        let update = with(extra, &Codec::default()).unwrap();
        assert_eq!((update.attributes, update.faults[0].handling), (clean.clone(), Handling::AttributeDiscard));
    }
    let external = codec(|codec| (codec.peering, codec.tunnels) = (Peering::External, false));
    for extra in ["40 05 01 00", "80 09 04 01010101", "80 0a 04 01010101", "c0 17 01 00", "c0 10 08 030c000000000007"] {
        assert_eq!(with(extra, &external).unwrap().attributes, clean);
    }
}

#[test]
fn faults_that_hide_the_prefixes_end_the_session() {
    let kind = |attributes: &str, nlri| update(attributes, nlri, &Codec::default()).unwrap_err().kind;
    assert_eq!(kind(BASE, "21 0000000000"), ErrorKind::INVALID_NETWORK_FIELD);
    assert_eq!(kind("80 0f 03 000201  80 0f 03 000201", ""), ErrorKind::MALFORMED_ATTRIBUTE_LIST);
    assert_eq!(kind("80 0e 08 000201 03 000000 00", ""), ErrorKind::OPTIONAL_ATTRIBUTE_ERROR);
    assert_eq!(kind("40 01 01 07", ""), ErrorKind::MALFORMED_ATTRIBUTE_LIST);
    assert_eq!(kind("40 63 00", PREFIX), ErrorKind::UNRECOGNIZED_WELL_KNOWN_ATTRIBUTE);
}

#[test]
fn unknown_attributes_pass_on_as_partial_or_not_at_all() {
    let attributes = with("d0 c8 0001 07  80 c9 01 07  c0 08 04 00010002", &Codec::default()).unwrap().attributes;
    assert!(attributes.as_bytes().ends_with(&hex("c0 08 04 00010002  e0 c8 01 07")));
}

#[test]
fn old_speakers_get_and_give_as4_attributes() {
    let old = codec(|codec| codec.four_octet_as = false);
    let wire = "40 01 01 00  40 02 06 0202 fbf4 5ba0  40 03 04 c0000201  c0 07 06 5ba0 c0000202 \
                c0 11 0a 0202 0000fbf4 fa56ea00  c0 12 08 fa56ea00 c0000202";
    let attributes = update(wire, PREFIX, &old).unwrap().attributes;
    assert_eq!(attributes.as_path().to_string(), "64500 4200000000");
    assert_eq!(attributes.aggregator().unwrap().asn, Asn(4200000000));
    let out = written(&old, Family::IPV4_UNICAST, &attributes, "192.0.2.1", &[nlri("203.0.113.0/24")]);
    assert_eq!(out, update_frame(wire, PREFIX));

    let path = |rest: &str| {
        let update = update(&format!("40 01 01 00  40 03 04 c0000201 {rest}"), PREFIX, &old).unwrap();
        update.attributes.as_path().to_string()
    };
    assert_eq!(path("40 02 0a 0202 0064 00c8 0201 012c"), "100 200 300");
    assert_eq!(path("40 02 08 0203 0001 0002 5ba0  c0 11 06 0201 fa56ea00"), "1 2 4200000000");
    assert_eq!(path("40 02 04 0201 5ba0  c0 11 0a 0202 00000001 fa56ea00"), "23456");
    let aggregated = "c0 07 06 0001 c0000202  c0 11 06 0201 fa56ea00  c0 12 08 fa56ea00 c0000202";
    assert_eq!(path(&format!("40 02 04 0201 5ba0 {aggregated}")), "23456");
}

#[test]
fn long_paths_are_split_into_segments() {
    let mut attributes = Attributes::new(Origin::Igp);
    attributes.prepend(&(2..=300).map(Asn).collect::<Vec<_>>()).unwrap();
    attributes.prepend(&[Asn(1)]).unwrap();
    assert!(attributes.as_path().asns().eq((1..=300).map(Asn)));
    assert_eq!(attributes.as_path().segments().map(|s| s.asns().len()).collect::<Vec<_>>(), [255, 45]);
    assert!(attributes.prepend(&[Asn(1); 20_000]).is_err());
    assert_eq!(attributes.as_path().hops(), 300);
}

#[test]
fn packing_counts_path_ids_and_may_reach_exactly_4096() {
    let codec = codec(|codec| codec.add_path = vec![Family::IPV4_UNICAST]);
    let mut attributes = Attributes::new(Origin::Igp);
    attributes.set_communities(&[Community(1), Community(2)]).unwrap();
    let routes: Vec<_> = (0..2000).map(|id| Nlri::new("10.0.0.0/24".parse().unwrap(), id)).collect();
    let out = written(&codec, Family::IPV4_UNICAST, &attributes, "192.0.2.1", &routes);
    assert_eq!(Message::frame_len(&out, &codec), Ok(Some(4096)));
    assert!(updates(&out, &codec).iter().flat_map(|update| update.announced[0].nlri.iter()).eq(routes));
}

#[test]
fn end_of_rib_has_two_forms() {
    for (family, attributes) in [(Family::IPV4_UNICAST, ""), (Family::IPV6_UNICAST, "90 0f 0003 000201")] {
        let mut out = Vec::new();
        UpdateWriter::new(&Codec::default(), family, &mut out).end_of_rib();
        assert_eq!(out, update_frame(attributes, ""));
        assert_eq!(updates(&out, &Codec::default())[0].end_of_rib, Some(family));
    }
}

#[test]
fn tunnel_routes_have_their_published_bytes() {
    let mut attributes = Attributes::new(Origin::Igp);
    let gre = [SafiTunnel::Gre { transitive: true, preference: 100, key: Some(42) }];
    let ipip = [Tunnel::new(TunnelType::IP_IN_IP, Endpoint::Address([192, 0, 2, 1].into()))];
    attributes.set_safi_tunnels(&gre).unwrap();
    attributes.set_tunnels(&ipip).unwrap();
    let mut route = nlri("192.0.2.1/32");
    route.tunnel_id = 7;
    let attribute_19 = "c0 13 0c 8002 0008 0064 40 00 0000002a";
    let wire = format!(
        "90 0e 0010 000140 04 c0000209 00  30 0007 c0000201  40 01 01 00  40 02 00  {attribute_19} \
         c0 17 10 0007 000c 060a 00000000 0001 c0000201"
    );
    assert_eq!(
        written(&Codec::default(), Family::IPV4_TUNNEL, &attributes, "192.0.2.9", &[route]),
        update_frame(&wire, "")
    );
    let read = update(&wire, "", &Codec::default()).unwrap();
    assert_eq!((read.attributes.safi_tunnels(), read.attributes.tunnels()), (gre.to_vec(), ipip.to_vec()));
    assert_eq!(read.announced[0].nlri.iter().collect::<Vec<_>>(), [route]);
    assert_eq!(with(attribute_19, &Codec::default()).unwrap().attributes.safi_tunnels(), []);
}

#[test]
fn a_tunnel_with_a_malformed_endpoint_is_not_passed_on() {
    let (good, bad) = ("0007 000c 060a 00000000 0001 c0000201", "0002 000b 0609 00000000 0001 c00002");
    let attributes = with(&format!("c0 17 1f {bad} {good}"), &Codec::default()).unwrap().attributes;
    assert_eq!(attributes.get(AttributeCode::TUNNEL_ENCAPSULATION), Some(&hex(good)[..]));
}
