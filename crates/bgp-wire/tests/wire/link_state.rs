use std::time::Duration;

use bgp_wire::link_state::{Node, Object, Properties};
use bgp_wire::{Asn, AttributeCode, Attributes, Codec, Handling, NextHop, Origin, Update};
use proptest::prelude::*;

use crate::{hex, update, updates};

const LINK: &str = "0002 0041 04 0000000000000000 \
    0100 0010 0200 0004 0000fc00 0203 0004 c0000201  0101 0010 0200 0004 0000fc00 0203 0004 c0000202 \
    0103 0004 0a000001  0104 0004 0a000002";
/// 100 Mbit/s and 1,460 µs.
const PROPERTIES: &str = "801d10 0441 0004 4b3ebc20 045a 0004 000005b4";

fn node(last: u8) -> Node {
    Node { asn: Asn(64512), router_id: [192, 0, 2, last].into() }
}

fn link() -> Object {
    Object::Link { local: (node(1), [10, 0, 0, 1].into()), remote: (node(2), [10, 0, 0, 2].into()) }
}

fn received(nlri: &str, attribute: &str) -> Update {
    let reach = format!("900e {:04x} 4004 47 04 0a000001 00 {nlri}", hex(nlri).len() + 9);
    update(&format!("{reach} 40010100 400200 {attribute}"), "", &Codec::default()).unwrap()
}

fn sent(object: Object, properties: &Properties) -> Option<Update> {
    let (mut attributes, mut bytes, codec) = (Attributes::new(Origin::Igp), Vec::new(), Codec::default());
    attributes.set_link_state(properties).unwrap();
    let written = object.announce(&attributes, &NextHop::new([10, 0, 0, 1].into()), &codec, &mut bytes);
    assert_eq!(written.is_ok(), !bytes.is_empty());
    updates(&bytes, &codec).pop()
}

#[test]
fn a_link_is_read_and_written_as_the_rfcs_lay_it_out() {
    let update = received(LINK, PROPERTIES);
    assert_eq!(Object::decode_all(&update.announced[0].nlri).unwrap(), [link()]);
    let properties = update.attributes.link_state().unwrap();
    assert_eq!((properties.bandwidth, properties.delay), (Some(12.5e6), Some(Duration::from_micros(1460))));
    assert_eq!(sent(link(), &properties), Some(update));

    let mut bytes = Vec::new();
    link().withdraw(&Codec::default(), &mut bytes);
    assert_eq!(updates(&bytes, &Codec::default())[0].withdrawn[0].as_bytes(), hex(LINK));
}

#[test]
fn a_node_comes_back_as_it_was_sent_unless_it_is_too_long() {
    let mut properties = Properties::default();
    properties.node_name = Some("denver".into());
    properties.router_ids = vec!["10.0.0.1".parse().unwrap(), "2001:db8::1".parse().unwrap()];
    properties.node_opaque = Some(vec![7; 300]);
    let update = sent(Object::Node(node(1)), &properties).unwrap();
    assert_eq!(Object::decode_all(&update.announced[0].nlri).unwrap(), [Object::Node(node(1))]);
    assert_eq!(update.attributes.link_state().as_ref(), Some(&properties));
    properties.node_opaque = Some(vec![7; 4096]);
    assert_eq!(sent(Object::Node(node(1)), &properties), None);
}

#[test]
fn other_objects_are_passed_over_and_broken_ones_refused() {
    let objects = |nlri: &str| Object::decode_all(&received(nlri, "").announced[0].nlri);
    let of_ospf = LINK.replacen("0041 04", "0041 03", 1);
    assert_eq!(objects(&format!("0003 0002 0400 {of_ospf} {LINK}")), Ok(vec![link()]));
    assert!(objects(&LINK[..LINK.len() - 2]).is_err());
    assert!(objects(&LINK.replace("0103 0004 0a000001  0104", "0105 0004 0a000001  0106")).is_err());
}

#[test]
fn the_attribute_is_discarded_when_malformed_or_on_another_family() {
    let short_delay = received(LINK, "801d07 045a 0003 0005b4");
    assert_eq!((short_delay.attributes.link_state(), short_delay.announced.len()), (None, 1));
    assert_eq!(short_delay.faults[0].handling, Handling::AttributeDiscard);
    let unicast = update(&format!("40010100 400200 4003040a000001 {PROPERTIES}"), "080a", &Codec::default());
    assert_eq!(unicast.unwrap().attributes.get(AttributeCode::LINK_STATE), None);
}

proptest! {
    #[test]
    fn damaged_nlri_are_never_taken_for_the_original(at in 0..69usize, flip in 1..=255u8) {
        let mut bytes = hex(LINK);
        bytes[at] ^= flip;
        let text: String = bytes.iter().map(|byte| format!("{byte:02x}")).collect();
        prop_assert_ne!(Object::decode_all(&received(&text, "").announced[0].nlri), Ok(vec![link()]));
    }
}
