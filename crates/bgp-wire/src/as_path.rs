//! AS numbers and the AS_PATH attribute.

use std::fmt;

use crate::Malformed;
use crate::reader::Reader;

/// An autonomous system number.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Asn(pub u32);

impl Asn {
    /// AS_TRANS, which stands in two-octet fields for a number that does not fit (RFC 6793).
    pub const TRANS: Self = Self(23456);

    /// Whether it is reserved for private use (RFC 6996).
    pub fn is_private(self) -> bool {
        matches!(self.0, 64_512..=65_534 | 4_200_000_000..=4_294_967_294)
    }

    pub(crate) fn is_two_octet(self) -> bool {
        self.0 <= u16::MAX.into()
    }

    pub(crate) fn to_two_octets(self) -> [u8; 2] {
        u16::try_from(self.0).unwrap_or(Self::TRANS.0 as u16).to_be_bytes()
    }
}

impl fmt::Display for Asn {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// The type of an AS_PATH segment (RFC 4271 §4.3, RFC 5065 §3).
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum SegmentKind {
    /// AS_SET.
    Set = 1,
    /// AS_SEQUENCE.
    Sequence = 2,
    /// AS_CONFED_SEQUENCE.
    ConfedSequence = 3,
    /// AS_CONFED_SET.
    ConfedSet = 4,
}

impl SegmentKind {
    fn from_code(code: u8) -> Result<Self, Malformed> {
        [Self::Set, Self::Sequence, Self::ConfedSequence, Self::ConfedSet]
            .into_iter()
            .find(|kind| *kind as u8 == code)
            .ok_or(Malformed("unknown segment type"))
    }

    /// Whether the segment is internal to a confederation.
    pub fn is_confederation(self) -> bool {
        matches!(self, Self::ConfedSequence | Self::ConfedSet)
    }

    /// Whether the segment's members have no order.
    pub fn is_set(self) -> bool {
        matches!(self, Self::Set | Self::ConfedSet)
    }
}

/// One segment of an [`AsPath`].
#[derive(Debug, Clone, Copy)]
pub struct Segment<'a> {
    kind: SegmentKind,
    members: &'a [u8],
    width: usize,
}

impl<'a> Segment<'a> {
    /// The segment's type.
    pub fn kind(&self) -> SegmentKind {
        self.kind
    }

    /// The segment's members, of which there are 1 to 255.
    pub fn asns(&self) -> impl DoubleEndedIterator<Item = Asn> + ExactSizeIterator + use<'a> {
        self.members.chunks_exact(self.width).map(|octets| Asn(octets.iter().fold(0, |n, &b| n << 8 | u32::from(b))))
    }

    /// What the segment adds to the path's length (RFC 4271 §9.1.2.2 a, RFC 5065 §5.3).
    pub(crate) fn hops(&self) -> usize {
        match self.kind {
            SegmentKind::Sequence => self.asns().len(),
            SegmentKind::Set => 1,
            SegmentKind::ConfedSequence | SegmentKind::ConfedSet => 0,
        }
    }

    fn read(reader: &mut Reader<'a>, width: usize) -> Result<Self, Malformed> {
        let kind = SegmentKind::from_code(reader.u8()?)?;
        match usize::from(reader.u8()?) {
            0 => Err(Malformed("empty segment")),
            count => Ok(Self { kind, members: reader.take(count * width)?, width }),
        }
    }
}

/// A view of a well-formed AS_PATH. It prints as `64500 64501 {64502,64503}`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct AsPath<'a> {
    bytes: &'a [u8],
    width: usize,
}

impl<'a> AsPath<'a> {
    /// Views a four-octet value that has been through [`AsPath::parse`].
    pub(crate) fn trusted(bytes: &'a [u8]) -> Self {
        Self { bytes, width: 4 }
    }

    pub(crate) fn parse(bytes: &'a [u8], four_octets: bool) -> Result<Self, Malformed> {
        let width = if four_octets { 4 } else { 2 };
        let mut reader = Reader(bytes);
        while !reader.is_empty() {
            if Segment::read(&mut reader, width)?.asns().any(|asn| asn.0 == 0) {
                return Err(Malformed("contains AS 0")); // RFC 7607 §2
            }
        }
        Ok(Self { bytes, width })
    }

    /// The segments, nearest first.
    pub fn segments(&self) -> impl Iterator<Item = Segment<'a>> + use<'a> {
        let (mut reader, width) = (Reader(self.bytes), self.width);
        std::iter::from_fn(move || Segment::read(&mut reader, width).ok())
    }

    /// Every AS number of every segment.
    pub fn asns(&self) -> impl Iterator<Item = Asn> + use<'a> {
        self.segments().flat_map(|segment| segment.asns())
    }

    /// The length that the decision process compares: a set counts as one, confederation segments as none.
    pub fn hops(&self) -> usize {
        self.segments().map(|segment| segment.hops()).sum()
    }

    /// The AS that the route was learnt from, unless the path is empty or starts with a set.
    pub fn neighbor(&self) -> Option<Asn> {
        let first = self.segments().find(|segment| !segment.kind.is_confederation())?;
        first.asns().next().filter(|_| first.kind == SegmentKind::Sequence)
    }

    /// The AS that originated the route, unless the path is empty or ends with a set (RFC 6811 §2).
    pub fn origin(&self) -> Option<Asn> {
        self.segments().last().filter(|last| last.kind == SegmentKind::Sequence)?.asns().next_back()
    }
}

impl fmt::Display for AsPath<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (index, segment) in self.segments().enumerate() {
            let (open, between, close) = match segment.kind {
                SegmentKind::Sequence => ("", " ", ""),
                SegmentKind::Set => ("{", ",", "}"),
                SegmentKind::ConfedSequence => ("(", " ", ")"),
                SegmentKind::ConfedSet => ("[", ",", "]"),
            };
            write!(f, "{}{open}", if index == 0 { "" } else { " " })?;
            for (index, asn) in segment.asns().enumerate() {
                write!(f, "{}{asn}", if index == 0 { "" } else { between })?;
            }
            f.write_str(close)?;
        }
        Ok(())
    }
}

/// Builds a four-octet AS_PATH value from left to right.
#[derive(Default)]
pub(crate) struct PathBuilder {
    pub(crate) bytes: Vec<u8>,
    last: usize,
}

impl PathBuilder {
    /// Appends a segment. Sequences join the one before, and are split where a count would pass 255.
    pub(crate) fn push(&mut self, kind: SegmentKind, asns: impl IntoIterator<Item = Asn>) {
        let mut open = !kind.is_set() && self.bytes.get(self.last) == Some(&(kind as u8));
        for asn in asns {
            if !open || self.bytes[self.last + 1] == u8::MAX {
                self.last = self.bytes.len();
                self.bytes.extend([kind as u8, 0]);
                open = true;
            }
            self.bytes[self.last + 1] += 1;
            self.bytes.extend(asn.0.to_be_bytes());
        }
    }

    pub(crate) fn extend<'a>(&mut self, segments: impl Iterator<Item = Segment<'a>>) {
        segments.for_each(|segment| self.push(segment.kind, segment.asns()));
    }
}
