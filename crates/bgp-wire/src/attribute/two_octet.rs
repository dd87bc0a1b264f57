//! Speaking to routers that know only two-octet AS numbers (RFC 6793 §4.2).

use super::{AttributeCode as Code, Attributes};
use crate::as_path::PathBuilder;
use crate::reader::Reader;
use crate::{AsPath, Asn, Segment, SegmentKind, TooLong};

/// The attributes that carry four-octet numbers past an old speaker.
#[derive(Default)]
pub(super) struct OldSpeaker<'a> {
    pub(super) as4_path: Option<&'a [u8]>,
    pub(super) as4_aggregator: Option<&'a [u8]>,
}

fn outside_confederation(segment: &Segment<'_>) -> bool {
    !segment.kind().is_confederation()
}

impl OldSpeaker<'_> {
    /// Rewrites a two-octet AS_PATH and AGGREGATOR with the true numbers (§4.2.3).
    pub(super) fn widen(&self, attributes: &mut Attributes) -> Result<(), TooLong> {
        let mut as4_path = self.as4_path.map(AsPath::trusted);
        if let Some(narrow) = attributes.get(Code::AGGREGATOR) {
            let wide = match self.as4_aggregator {
                Some(wide) if Reader(narrow).asn(false) == Ok(Asn::TRANS) => wide.to_vec(),
                stale => {
                    // An old speaker aggregated after the AS4 attributes were made, so neither describes this route.
                    as4_path = as4_path.filter(|_| stale.is_none());
                    [&[0, 0], narrow].concat()
                }
            };
            attributes.set(Code::AGGREGATOR, &wide)?;
        }
        match attributes.get(Code::AS_PATH).map(|narrow| AsPath::parse(narrow, false)) {
            Some(Ok(narrow)) => attributes.set(Code::AS_PATH, &merge(narrow, as4_path).bytes),
            _ => Ok(()),
        }
    }
}

/// The hops that old speakers added, followed by AS4_PATH.
fn merge(narrow: AsPath<'_>, as4_path: Option<AsPath<'_>>) -> PathBuilder {
    let mut path = PathBuilder::default();
    let Some(wide) = as4_path.filter(|wide| wide.hops() <= narrow.hops()) else {
        path.extend(narrow.segments());
        return path;
    };
    let mut leading = narrow.hops() - wide.hops();
    for segment in narrow.segments() {
        if segment.hops() > leading {
            path.push(SegmentKind::Sequence, segment.asns().take(leading));
            break;
        }
        path.push(segment.kind(), segment.asns());
        leading -= segment.hops();
    }
    path.extend(wide.segments().filter(outside_confederation));
    path
}

impl Attributes {
    /// The form that an old speaker is sent (§4.2.2). It is good for sending only: its AS path cannot be read back.
    pub(crate) fn narrowed(&self) -> Result<Self, TooLong> {
        let mut narrowed = self.clone();
        let (mut narrow, mut wide) = (Vec::new(), PathBuilder::default());
        for segment in self.as_path().segments() {
            narrow.extend([segment.kind() as u8, segment.asns().len() as u8]);
            narrow.extend(segment.asns().flat_map(Asn::to_two_octets));
        }
        narrowed.set(Code::AS_PATH, &narrow)?;
        wide.extend(self.as_path().segments().filter(outside_confederation));
        if !AsPath::trusted(&wide.bytes).asns().all(Asn::is_two_octet) {
            narrowed.set(Code::AS4_PATH, &wide.bytes)?;
        }
        if let (Some(aggregator), Some(wide)) = (self.aggregator(), self.get(Code::AGGREGATOR)) {
            narrowed
                .set(Code::AGGREGATOR, &[&aggregator.asn.to_two_octets()[..], &aggregator.address.octets()].concat())?;
            if !aggregator.asn.is_two_octet() {
                narrowed.set(Code::AS4_AGGREGATOR, wide)?;
            }
        }
        Ok(narrowed)
    }
}
