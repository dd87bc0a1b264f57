//! Packs routes into as few UPDATE messages as will hold them.

use std::borrow::Cow;
use std::iter::Peekable;

use crate::attribute::{EXTENDED_LENGTH, OPTIONAL};
use crate::message::{self, HEADER_LEN};
use crate::{AttributeCode, Attributes, Codec, Family, NextHop, Nlri, TooLong};

/// The header and the two length fields that every UPDATE has.
const EMPTY_UPDATE_LEN: usize = HEADER_LEN + 4;
const NEXT_HOP_ATTRIBUTE_LEN: usize = 7;
/// Flags, code and a two-octet length, then the family.
const MULTIPROTOCOL_HEADER_LEN: usize = 7;

/// Appends UPDATE messages of one family to a buffer.
#[derive(Debug)]
pub struct UpdateWriter<'a> {
    codec: &'a Codec,
    family: Family,
    path_ids: bool,
    out: &'a mut Vec<u8>,
}

impl Codec {
    /// The octets that an UPDATE with these attributes has left for NLRI, or 0.
    pub fn nlri_room(&self, family: Family, attributes: &Attributes, next_hop: &NextHop) -> usize {
        self.sent_form(attributes).map_or(0, |sent| self.room_beside(family, &sent, next_hop))
    }

    /// The octets that one destination takes.
    #[inline]
    pub fn nlri_len(&self, family: Family, nlri: &Nlri) -> usize {
        nlri.encoded_len(family, self.has_path_ids(family))
    }

    fn sent_form<'a>(&self, attributes: &'a Attributes) -> Result<Cow<'a, Attributes>, TooLong> {
        if self.four_octet_as { Ok(Cow::Borrowed(attributes)) } else { attributes.narrowed().map(Cow::Owned) }
    }

    fn room_beside(&self, family: Family, sent: &Attributes, next_hop: &NextHop) -> usize {
        let next_hop_len = match is_classic(family, next_hop) {
            true => NEXT_HOP_ATTRIBUTE_LEN,
            false => MULTIPROTOCOL_HEADER_LEN + 1 + next_hop.encoded_len() + 1,
        };
        self.max_message_len().saturating_sub(EMPTY_UPDATE_LEN + sent.as_bytes().len() + next_hop_len)
    }
}

/// Whether the routes go in the fields of RFC 4271 and not in MP_REACH_NLRI.
fn is_classic(family: Family, next_hop: &NextHop) -> bool {
    family == Family::IPV4_UNICAST && next_hop.address().is_ipv4()
}

impl<'a> UpdateWriter<'a> {
    /// A writer that appends to `out`.
    pub fn new(codec: &'a Codec, family: Family, out: &'a mut Vec<u8>) -> Self {
        Self { codec, family, path_ids: codec.has_path_ids(family), out }
    }

    /// Announces destinations and returns the number of messages. Stops at the first that does not fit beside the
    /// attributes, which [`Codec::nlri_room`] tells beforehand; the buffer always holds whole messages.
    pub fn announce(
        &mut self,
        attributes: &Attributes,
        next_hop: &NextHop,
        nlri: impl IntoIterator<Item = Nlri>,
    ) -> Result<usize, TooLong> {
        let sent = self.codec.sent_form(attributes)?;
        let room = self.codec.room_beside(self.family, &sent, next_hop);
        let (mut nlri, mut messages) = (nlri.into_iter().peekable(), 0);
        while let Some(first) = nlri.peek() {
            if first.encoded_len(self.family, self.path_ids) > room {
                return Err(TooLong);
            }
            let start = message::begin(self.out, message::UPDATE);
            self.out.extend([0, 0]);
            let block = self.open_length();
            if is_classic(self.family, next_hop) {
                let (before, after) = sent.as_bytes().split_at(sent.span(AttributeCode::NEXT_HOP).start);
                self.out.extend_from_slice(before);
                self.out.extend([AttributeCode::NEXT_HOP.flags(), AttributeCode::NEXT_HOP.0]);
                next_hop.encode(self.out);
                self.out.extend_from_slice(after);
                self.close_length(block);
                self.fill(&mut nlri, room);
            } else {
                // RFC 7606 §5.1 puts this attribute first, so that its prefixes survive a fault in another.
                let reach = self.open_multiprotocol(AttributeCode::MP_REACH_NLRI);
                next_hop.encode(self.out);
                self.out.push(0);
                self.fill(&mut nlri, room);
                self.close_length(reach);
                self.out.extend_from_slice(sent.as_bytes());
                self.close_length(block);
            }
            message::finish(self.out, start);
            messages += 1;
        }
        Ok(messages)
    }

    /// Withdraws destinations and returns the number of messages.
    pub fn withdraw(&mut self, nlri: impl IntoIterator<Item = Nlri>) -> usize {
        let (mut nlri, mut messages) = (nlri.into_iter().peekable(), 0);
        while nlri.peek().is_some() {
            self.withdrawal(&mut nlri);
            messages += 1;
        }
        messages
    }

    /// Writes the End-of-RIB marker (RFC 4724 §2), which is a withdrawal of nothing.
    pub fn end_of_rib(&mut self) {
        self.withdrawal(&mut std::iter::empty().peekable());
    }

    /// Writes one NLRI that is no prefix: an announcement if it has a route, and else a withdrawal.
    pub(crate) fn one(&mut self, route: Option<(&Attributes, &NextHop)>, nlri: &[u8]) -> Result<(), TooLong> {
        let route =
            route.map(|(attributes, next_hop)| Ok((self.codec.sent_form(attributes)?, next_hop))).transpose()?;
        let nlri = [if self.path_ids { &[0; 4][..] } else { &[] }, nlri].concat();
        if route.as_ref().is_some_and(|(sent, hop)| nlri.len() > self.codec.room_beside(self.family, sent, hop)) {
            return Err(TooLong);
        }
        let start = message::begin(self.out, message::UPDATE);
        self.out.extend([0, 0]);
        let block = self.open_length();
        let code = if route.is_some() { AttributeCode::MP_REACH_NLRI } else { AttributeCode::MP_UNREACH_NLRI };
        let multiprotocol = self.open_multiprotocol(code);
        if let Some((_, next_hop)) = route {
            next_hop.encode(self.out);
            self.out.push(0);
        }
        self.out.extend(nlri);
        self.close_length(multiprotocol);
        self.out.extend(route.iter().flat_map(|(sent, _)| sent.as_bytes()));
        self.close_length(block);
        message::finish(self.out, start);
        Ok(())
    }

    fn withdrawal(&mut self, nlri: &mut Peekable<impl Iterator<Item = Nlri>>) {
        let room = self.codec.max_message_len() - EMPTY_UPDATE_LEN;
        let start = message::begin(self.out, message::UPDATE);
        if self.family == Family::IPV4_UNICAST {
            let withdrawn = self.open_length();
            self.fill(nlri, room);
            self.close_length(withdrawn);
            self.out.extend([0, 0]);
        } else {
            self.out.extend([0, 0]);
            let block = self.open_length();
            let unreach = self.open_multiprotocol(AttributeCode::MP_UNREACH_NLRI);
            self.fill(nlri, room - MULTIPROTOCOL_HEADER_LEN);
            self.close_length(unreach);
            self.close_length(block);
        }
        message::finish(self.out, start);
    }

    fn fill(&mut self, nlri: &mut Peekable<impl Iterator<Item = Nlri>>, room: usize) {
        let (family, path_ids, limit) = (self.family, self.path_ids, self.out.len() + room);
        while let Some(next) = nlri.next_if(|next| self.out.len() + next.encoded_len(family, path_ids) <= limit) {
            next.encode(family, path_ids, self.out);
        }
    }

    fn open_multiprotocol(&mut self, code: AttributeCode) -> usize {
        self.out.extend([OPTIONAL | EXTENDED_LENGTH, code.0]);
        let length = self.open_length();
        self.family.encode(self.out);
        length
    }

    /// Leaves two octets for a length, and returns where the field that it measures starts.
    fn open_length(&mut self) -> usize {
        self.out.extend([0, 0]);
        self.out.len()
    }

    fn close_length(&mut self, start: usize) {
        let len = (self.out.len() - start) as u16;
        self.out[start - 2..start].copy_from_slice(&len.to_be_bytes());
    }
}
