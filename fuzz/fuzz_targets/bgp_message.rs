//! A BGP message of any type and encoding, with all that is read from its attributes later.
#![no_main]

use bgp_wire::link_state::Object;
use bgp_wire::{Codec, ExtendedCommunity, Family, Message, NextHop, Nlri, Peering, UpdateWriter};
use te::virtual_peering::{Answer, Controller, Request};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let [options, kind, body @ ..] = bytes else { return };
    let mut codec = Codec::default();
    (codec.four_octet_as, codec.tunnels, codec.extended_messages) = (options & 1 == 0, options & 2 == 0, true);
    codec.peering = if options & 4 == 0 { Peering::Internal } else { Peering::External };
    codec.add_path.extend([Family::IPV4_UNICAST, Family::IPV6_UNICAST].iter().filter(|_| options & 8 != 0));
    let frame = [&[0xff; 16][..], &(19 + body.len() as u16).to_be_bytes(), &[*kind], body].concat();
    let update = match Message::decode(frame.into(), &codec) {
        Ok(Message::Update(update)) => update,
        Ok(Message::Notification(notification)) | Err(notification) => {
            return assert!(!notification.to_string().contains(char::is_control));
        }
        Ok(_) => return,
    };
    let (attributes, address) = (&update.attributes, [192, 0, 2, 1].into());
    for list in update.withdrawn.iter().chain(update.announced.iter().map(|it| &it.nlri)) {
        assert!(list.iter().all(|nlri| nlri.prefix == nlri.prefix.trunc()));
        let _ = Object::decode_all(list);
    }
    let _ =
        (attributes.tunnels(), attributes.safi_tunnels(), attributes.link_state(), attributes.as_path().to_string());
    let _ = (Request::decode(attributes, address), Answer::decode(attributes, address));
    let _ = Controller::advertised_in(attributes, 0x8f01).count();
    attributes.communities().for_each(|it: ExtendedCommunity| assert_eq!(it.to_string().parse(), Ok(it)));

    // What was accepted can be passed on, and the next router accepts it too.
    let (mut out, route) = (Vec::new(), Nlri::new("203.0.113.0/24".parse().unwrap(), 0));
    let mut writer = UpdateWriter::new(&codec, Family::IPV4_UNICAST, &mut out);
    if !update.announced.is_empty() && writer.announce(attributes, &NextHop::new(address), [route]).is_ok() {
        let Ok(Message::Update(again)) = Message::decode(out.into(), &codec) else { panic!("it ends the session") };
        assert!(again.faults.is_empty(), "{:?}", again.faults);
    }
});
