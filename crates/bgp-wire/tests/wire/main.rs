//! The codecs against bytes written by hand from the RFCs, and against themselves.

mod link_state;
mod messages;
mod mrt;
mod properties;
mod updates;

use bgp_wire::{Codec, Message, Notification, Update};

fn hex(text: &str) -> Vec<u8> {
    let digits: Vec<u8> = text.chars().filter(|c| *c != ' ').map(|c| c.to_digit(16).unwrap() as u8).collect();
    digits.chunks(2).map(|pair| pair[0] << 4 | pair[1]).collect()
}

fn frame(kind: u8, body: &[u8]) -> Vec<u8> {
    [&[0xff; 16][..], &(19 + body.len() as u16).to_be_bytes(), &[kind], body].concat()
}

fn update_frame(attributes: &str, nlri: &str) -> Vec<u8> {
    let attributes = hex(attributes);
    frame(2, &[&[0, 0][..], &(attributes.len() as u16).to_be_bytes(), &attributes, &hex(nlri)].concat())
}

fn update(attributes: &str, nlri: &str, codec: &Codec) -> Result<Update, Notification> {
    match Message::decode(update_frame(attributes, nlri).into(), codec)? {
        Message::Update(update) => Ok(update),
        other => panic!("{other:?}"),
    }
}

fn updates(mut stream: &[u8], codec: &Codec) -> Vec<Update> {
    let mut updates = Vec::new();
    while let Some(len) = Message::frame_len(stream, codec).unwrap() {
        let Ok(Message::Update(update)) = Message::decode(stream[..len].to_vec().into(), codec) else { panic!() };
        updates.push(update);
        stream = &stream[len..];
    }
    assert!(stream.is_empty());
    updates
}

fn codec(change: impl FnOnce(&mut Codec)) -> Codec {
    let mut codec = Codec::default();
    change(&mut codec);
    codec
}
