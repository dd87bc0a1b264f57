//! Path attributes.
//!
//! [`Attributes`] stays in wire form: a sequence of flags, code, length and value, sorted by code and with four-octet
//! AS numbers. That is one allocation, the smallest form there is, cheap to hash, and ready to be sent; attributes
//! that nobody here understands need no special care. Accessors scan the sequence, which is a handful of entries.
//!
//! NEXT_HOP, MP_REACH_NLRI and MP_UNREACH_NLRI belong to the prefixes and are not in it. Nor are AS4_PATH and
//! AS4_AGGREGATOR, which are merged on receipt and made again for a peer that needs them.

mod decode;
mod table;
mod two_octet;

use std::fmt;
use std::net::Ipv4Addr;

pub use decode::{AttributeFault, Handling};
pub(crate) use decode::{Decoded, Reset, decode};
pub use table::AttributeCode;
use table::PARTIAL;
pub(crate) use table::{EXTENDED_LENGTH, OPTIONAL};

use crate::as_path::PathBuilder;
use crate::reader::Reader;
use crate::{AsPath, Asn, CommunityKind, Malformed, SegmentKind, TooLong};

/// The ORIGIN attribute, in order of preference.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Origin {
    /// Interior to the originating AS.
    Igp = 0,
    /// Learnt by EGP.
    Egp = 1,
    /// Learnt by other means.
    Incomplete = 2,
}

impl fmt::Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(["igp", "egp", "incomplete"][*self as usize])
    }
}

/// The AGGREGATOR attribute.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Aggregator {
    /// The AS that formed the aggregate.
    pub asn: Asn,
    /// The speaker that formed it.
    pub address: Ipv4Addr,
}

/// One attribute as it is on the wire.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct RawAttribute<'a> {
    /// Optional (0x80), transitive (0x40), partial (0x20) and extended length (0x10).
    pub flags: u8,
    /// The type code.
    pub code: AttributeCode,
    /// The value.
    pub value: &'a [u8],
}

impl<'a> RawAttribute<'a> {
    #[inline]
    pub(crate) fn read(reader: &mut Reader<'a>) -> Result<Self, Malformed> {
        let [flags, code] = reader.array()?;
        let value = if flags & EXTENDED_LENGTH == 0 { reader.short_field()? } else { reader.long_field()? };
        Ok(Self { flags, code: AttributeCode(code), value })
    }

    /// Appends the attribute with the shortest length field that holds its value.
    pub(crate) fn write(&self, out: &mut Vec<u8>) -> Result<(), TooLong> {
        let [high, low] = u16::try_from(self.value.len()).map_err(|_| TooLong)?.to_be_bytes();
        match high {
            0 => out.extend_from_slice(&[self.flags & !EXTENDED_LENGTH, self.code.0, low]),
            _ => out.extend_from_slice(&[self.flags | EXTENDED_LENGTH, self.code.0, high, low]),
        }
        out.extend_from_slice(self.value);
        Ok(())
    }
}

/// The path attributes of a route, without its next hop. Equal attributes are equal bytes.
#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub struct Attributes(Vec<u8>);

impl Attributes {
    /// The attributes of a route that starts here: an origin and an empty AS path.
    pub fn new(origin: Origin) -> Self {
        let well_known = AttributeCode::ORIGIN.flags();
        Self(vec![well_known, AttributeCode::ORIGIN.0, 1, origin as u8, well_known, AttributeCode::AS_PATH.0, 0])
    }

    /// The wire form for a peer with four-octet AS numbers.
    #[inline]
    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    /// Every attribute, by rising code.
    #[inline]
    pub fn iter(&self) -> impl Iterator<Item = RawAttribute<'_>> {
        let mut reader = Reader(&self.0);
        std::iter::from_fn(move || RawAttribute::read(&mut reader).ok())
    }

    /// The value of one attribute.
    #[inline]
    pub fn get(&self, code: AttributeCode) -> Option<&[u8]> {
        self.iter().find(|raw| raw.code >= code).filter(|raw| raw.code == code).map(|raw| raw.value)
    }

    /// Removes one attribute, if it is there.
    pub fn remove(&mut self, code: AttributeCode) {
        let span = self.span(code);
        self.0.drain(span);
    }

    /// Where the attribute lies, or the empty range where it would.
    pub(crate) fn span(&self, code: AttributeCode) -> std::ops::Range<usize> {
        let mut reader = Reader(&self.0);
        loop {
            let start = self.0.len() - reader.0.len();
            match RawAttribute::read(&mut reader) {
                Ok(raw) if raw.code < code => {}
                Ok(raw) if raw.code == code => return start..self.0.len() - reader.0.len(),
                _ => return start..start,
            }
        }
    }

    /// Adds or replaces an attribute of the table. A Partial bit, once set, stays (RFC 4271 §5).
    pub(crate) fn set(&mut self, code: AttributeCode, value: &[u8]) -> Result<(), TooLong> {
        let partial = self.0[self.span(code)].first().map_or(0, |flags| flags & PARTIAL);
        self.insert(RawAttribute { flags: code.flags() | partial, code, value })
    }

    /// Sets an attribute that is a list, which may not be empty on the wire.
    pub(crate) fn set_list(&mut self, code: AttributeCode, value: &[u8]) -> Result<(), TooLong> {
        if value.is_empty() {
            self.remove(code);
            return Ok(());
        }
        self.set(code, value)
    }

    fn insert(&mut self, raw: RawAttribute<'_>) -> Result<(), TooLong> {
        let (span, end) = (self.span(raw.code), self.0.len());
        raw.write(&mut self.0)?;
        self.0[span.end..].rotate_left(end - span.end);
        self.0.drain(span);
        Ok(())
    }

    fn set_short(&mut self, code: AttributeCode, value: &[u8]) {
        self.set(code, value).expect("a few octets fit any attribute");
    }

    fn word(&self, code: AttributeCode) -> Option<u32> {
        Reader(self.get(code)?).u32().ok()
    }

    /// ORIGIN; incomplete where a table dump has none.
    pub fn origin(&self) -> Origin {
        match self.get(AttributeCode::ORIGIN) {
            Some([0]) => Origin::Igp,
            Some([1]) => Origin::Egp,
            _ => Origin::Incomplete,
        }
    }

    /// Sets ORIGIN.
    pub fn set_origin(&mut self, origin: Origin) {
        self.set_short(AttributeCode::ORIGIN, &[origin as u8]);
    }

    /// AS_PATH; empty where a table dump has none.
    #[inline]
    pub fn as_path(&self) -> AsPath<'_> {
        AsPath::trusted(self.get(AttributeCode::AS_PATH).unwrap_or_default())
    }

    /// Replaces AS_PATH. Segments of more than 255 members are split.
    pub fn set_as_path<S>(&mut self, segments: impl IntoIterator<Item = (SegmentKind, S)>) -> Result<(), TooLong>
    where
        S: IntoIterator<Item = Asn>,
    {
        let mut path = PathBuilder::default();
        segments.into_iter().for_each(|(kind, asns)| path.push(kind, asns));
        self.set(AttributeCode::AS_PATH, &path.bytes)
    }

    /// Puts AS numbers in front of AS_PATH (RFC 4271 §5.1.2).
    pub fn prepend(&mut self, asns: &[Asn]) -> Result<(), TooLong> {
        self.prepend_segment(SegmentKind::Sequence, asns)
    }

    /// Puts a member AS in front of AS_PATH, as it goes to another member of a confederation (RFC 5065 §4.1).
    pub fn prepend_member(&mut self, asn: Asn) -> Result<(), TooLong> {
        self.prepend_segment(SegmentKind::ConfedSequence, &[asn])
    }

    fn prepend_segment(&mut self, kind: SegmentKind, asns: &[Asn]) -> Result<(), TooLong> {
        let mut path = PathBuilder::default();
        path.bytes.reserve(self.0.len() + 4 * asns.len());
        path.push(kind, asns.iter().copied());
        path.extend(self.as_path().segments());
        self.set(AttributeCode::AS_PATH, &path.bytes)
    }

    /// MULTI_EXIT_DISC.
    pub fn med(&self) -> Option<u32> {
        self.word(AttributeCode::MULTI_EXIT_DISC)
    }

    /// Sets MULTI_EXIT_DISC.
    pub fn set_med(&mut self, med: u32) {
        self.set_short(AttributeCode::MULTI_EXIT_DISC, &med.to_be_bytes());
    }

    /// LOCAL_PREF.
    pub fn local_pref(&self) -> Option<u32> {
        self.word(AttributeCode::LOCAL_PREF)
    }

    /// Sets LOCAL_PREF.
    pub fn set_local_pref(&mut self, local_pref: u32) {
        self.set_short(AttributeCode::LOCAL_PREF, &local_pref.to_be_bytes());
    }

    /// Whether ATOMIC_AGGREGATE is present.
    pub fn atomic_aggregate(&self) -> bool {
        self.get(AttributeCode::ATOMIC_AGGREGATE).is_some()
    }

    /// AGGREGATOR.
    pub fn aggregator(&self) -> Option<Aggregator> {
        let mut reader = Reader(self.get(AttributeCode::AGGREGATOR)?);
        Some(Aggregator { asn: reader.asn(true).ok()?, address: reader.ipv4().ok()? })
    }

    /// Sets AGGREGATOR, and ATOMIC_AGGREGATE to say that the paths of the parts are left out.
    pub fn set_atomic_aggregate(&mut self, by: Aggregator) {
        self.set_short(AttributeCode::ATOMIC_AGGREGATE, &[]);
        self.set_short(AttributeCode::AGGREGATOR, [by.asn.0.to_be_bytes(), by.address.octets()].as_flattened());
    }

    /// Only to Customer (RFC 9234).
    pub fn only_to_customer(&self) -> Option<Asn> {
        self.word(AttributeCode::ONLY_TO_CUSTOMER).map(Asn)
    }

    /// Sets Only to Customer.
    pub fn set_only_to_customer(&mut self, asn: Asn) {
        self.set_short(AttributeCode::ONLY_TO_CUSTOMER, &asn.0.to_be_bytes());
    }

    /// ORIGINATOR_ID (RFC 4456).
    pub fn originator_id(&self) -> Option<Ipv4Addr> {
        self.word(AttributeCode::ORIGINATOR_ID).map(Ipv4Addr::from_bits)
    }

    /// Sets ORIGINATOR_ID.
    pub fn set_originator_id(&mut self, id: Ipv4Addr) {
        self.set_short(AttributeCode::ORIGINATOR_ID, &id.octets());
    }

    /// CLUSTER_LIST (RFC 4456), the latest reflector first.
    pub fn cluster_list(&self) -> impl ExactSizeIterator<Item = Ipv4Addr> + '_ {
        let ids = self.get(AttributeCode::CLUSTER_LIST).unwrap_or_default();
        ids.as_chunks::<4>().0.iter().map(|&id| id.into())
    }

    /// Puts a cluster in front of CLUSTER_LIST.
    pub fn prepend_cluster(&mut self, id: Ipv4Addr) -> Result<(), TooLong> {
        let list = [&id.octets(), self.get(AttributeCode::CLUSTER_LIST).unwrap_or_default()].concat();
        self.set(AttributeCode::CLUSTER_LIST, &list)
    }

    /// The communities of one kind, in the order they came.
    pub fn communities<C: CommunityKind>(&self) -> impl Iterator<Item = C> + use<'_, C> {
        self.get(C::CODE).unwrap_or_default().chunks_exact(C::LEN).filter_map(C::read)
    }

    /// Replaces the communities of one kind; none removes the attribute.
    pub fn set_communities<C: CommunityKind>(&mut self, communities: &[C]) -> Result<(), TooLong> {
        let mut value = Vec::with_capacity(communities.len() * C::LEN);
        communities.iter().for_each(|community| community.write(&mut value));
        self.set_list(C::CODE, &value)
    }

    /// Adds the communities that are not there yet.
    pub fn add_communities<C: CommunityKind>(&mut self, added: &[C]) -> Result<(), TooLong> {
        let mut communities: Vec<C> = self.communities().collect();
        for community in added {
            if !communities.contains(community) {
                communities.push(*community);
            }
        }
        self.set_communities(&communities)
    }

    /// Keeps the communities of one kind that pass a test.
    pub fn retain_communities<C: CommunityKind>(&mut self, keep: impl Fn(&C) -> bool) {
        if !self.communities().all(|community| keep(&community)) {
            let kept: Vec<C> = self.communities().filter(keep).collect();
            self.set_communities(&kept).expect("fewer communities fit where more did");
        }
    }
}

impl fmt::Debug for Attributes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_map().entries(self.iter().map(|raw| (raw.code.to_string(), format!("{:02x?}", raw.value)))).finish()
    }
}
