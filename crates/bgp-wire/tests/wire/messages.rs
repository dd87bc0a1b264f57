use bgp_wire::*;

use crate::{codec, frame, hex};

fn decode(bytes: Vec<u8>) -> Result<Message, Notification> {
    Message::decode(bytes.into(), &Codec::default())
}

fn encoded(open: &Open) -> Vec<u8> {
    let mut out = Vec::new();
    open.encode(&mut out).unwrap();
    out
}

#[test]
fn bad_headers_get_their_own_subcodes() {
    let mut unsynchronized = frame(4, &[]);
    unsynchronized[3] = 0;
    assert_eq!(decode(unsynchronized), Err(ErrorKind::CONNECTION_NOT_SYNCHRONIZED.into()));
    assert_eq!(decode(frame(4, &[0])), Err(Notification::new(ErrorKind::BAD_MESSAGE_LENGTH, vec![0, 20])));
    assert_eq!(decode(frame(9, &[])), Err(Notification::new(ErrorKind::BAD_MESSAGE_TYPE, vec![9])));
}

#[test]
fn only_extended_messages_pass_4096_octets_and_never_an_open() {
    let extended = codec(|codec| codec.extended_messages = true);
    assert_eq!(Message::frame_len(&frame(2, &[0; 4077]), &Codec::default()), Ok(Some(4096)));
    assert!(Message::frame_len(&frame(2, &[0; 4078]), &Codec::default()).is_err());
    assert_eq!(Message::frame_len(&frame(2, &[0; 4078]), &extended), Ok(Some(4097)));
    assert!(Message::frame_len(&frame(1, &[0; 4078]), &extended).is_err());
}

#[test]
fn as_trans_stands_only_for_a_large_as() {
    let open = |asn| Open::new(Asn(asn), 90, [192, 0, 2, 1].into(), vec![Capability::FourOctetAs(Asn(asn))]);
    assert_eq!(encoded(&open(64512)), frame(1, &hex("04 fc00 005a c0000201 08 0206 4104 0000fc00")));
    assert_eq!(encoded(&open(4200000000)), frame(1, &hex("04 5ba0 005a c0000201 08 0206 4104 fa56ea00")));
    assert_eq!(decode(encoded(&open(4200000000))), Ok(Message::Open(open(4200000000))));
}

#[test]
fn long_capabilities_use_extended_parameters() {
    for (len, extended) in [(251, false), (252, true)] {
        let capability = Capability::Other { code: 200, value: vec![7; len] };
        let open = Open::new(Asn(1), 90, [1, 1, 1, 1].into(), vec![capability]);
        let bytes = encoded(&open);
        assert_eq!(bytes[28..30] == [255, 255], extended);
        assert_eq!(decode(bytes), Ok(Message::Open(open)));
    }
}

#[test]
fn bad_opens_are_named() {
    let kind = |body| decode(frame(1, &hex(body))).unwrap_err().kind;
    assert_eq!(kind("03 fc00 005a c0000201 00"), ErrorKind::UNSUPPORTED_VERSION);
    assert_eq!(kind("04 fc00 005a c0000201 02 0100"), ErrorKind::UNSUPPORTED_OPTIONAL_PARAMETER);
    assert_eq!(kind("04 fc00 005a c0000201 04 0202 4104"), ErrorKind::OPEN_MESSAGE_ERROR);
}

#[test]
fn a_shutdown_communication_is_cut_at_a_character_and_printed_escaped() {
    let long = Notification::with_communication(ErrorKind::ADMINISTRATIVE_SHUTDOWN, &"é".repeat(200));
    assert_eq!(long.communication(), Some("é".repeat(127).as_str()));
    let hostile = Notification::with_communication(ErrorKind::ADMINISTRATIVE_RESET, "a\n\x1b[2J");
    assert_eq!(hostile.to_string(), r#"administrative reset (6/4): "a\n\u{1b}[2J""#);
    assert_eq!(Notification::new(ErrorKind::ADMINISTRATIVE_SHUTDOWN, vec![2, 0xc0, 0x80]).communication(), None);
}

#[test]
fn communities_are_spelt_as_operators_do() {
    assert_eq!("no-export".parse(), Ok(Community(0xffffff01)));
    assert_eq!("64512:1".parse(), Ok(Community(0xfc000001)));
    assert!("65536:1".parse::<Community>().is_err());
    for (text, octets) in [
        ("rt:64512:70000", "0002 fc00 00011170"),
        ("ro:192.0.2.1:7", "0103 c0000201 0007"),
        ("rt:4200000000:7", "0202 fa56ea00 0007"),
        ("rt:1L:7", "0202 00000001 0007"),
        ("0x4004fc0000000001", "4004 fc00 00000001"),
    ] {
        let community = ExtendedCommunity(hex(octets).try_into().unwrap());
        assert_eq!((text.parse(), community.to_string().as_str()), (Ok(community), text));
    }
    let ipv6: Ipv6ExtendedCommunity = "rt:[2001:db8::1]:7".parse().unwrap();
    assert_eq!(ipv6.0.to_vec(), hex("0002 20010db8000000000000000000000001 0007"));
}
