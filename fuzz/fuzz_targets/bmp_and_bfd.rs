//! BMP messages and BFD packets.
#![no_main]

use bgp_wire::{bfd, bmp};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if let Ok(packet) = bfd::Packet::decode(bytes) {
        assert_eq!(bfd::Packet::decode(&packet.encode()), Ok(packet));
    }
    let framed = [&[3][..], &(5 + bytes.len() as u32).to_be_bytes(), bytes].concat();
    for stream in [bytes, &framed] {
        if let Ok(Some(len)) = bmp::Message::frame_len(stream) {
            let _ = bmp::Message::decode(&stream[..len].to_vec().into()).map(|message| message.encode(&mut Vec::new()));
        }
    }
});
