//! Matching and editing the four kinds of community.

use std::borrow::Cow;
use std::ops::RangeInclusive;
use std::str::FromStr;

use bgp_wire::{
    Attributes, Community, CommunityKind, ExtendedCommunity, Ipv6ExtendedCommunity, LargeCommunity, TooLong,
};

use super::any_or_empty;

/// One community, or a run of them: `64500:1`, `64500:100-199`, `64500:*`, `64500:*:*`, or `*` for all.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct CommunityPattern<C>(Option<RangeInclusive<C>>);

impl<C: CommunityKind> CommunityPattern<C> {
    fn contains(&self, community: &C) -> bool {
        self.0.as_ref().is_none_or(|range| range.contains(community))
    }

    pub fn matches(&self, attributes: &Attributes) -> bool {
        attributes.communities().any(|community| self.contains(&community))
    }
}

impl CommunityPattern<ExtendedCommunity> {
    /// Every link-bandwidth community, transitive or not.
    pub fn link_bandwidths() -> [Self; 2] {
        let bound = |kind, rest| ExtendedCommunity([kind, 4, rest, rest, rest, rest, rest, rest]);
        [0, 0x40].map(|kind| Self(Some(bound(kind, 0)..=bound(kind, 0xff))))
    }
}

impl<C: CommunityKind> FromStr for CommunityPattern<C> {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let not_one = match text.parse::<C>() {
            Ok(community) => return Ok(Self(Some(community..=community))),
            Err(error) => error.to_string(),
        };
        let fields: Vec<&str> = text.split(':').collect();
        let first_open = fields.iter().position(|field| field.contains(['*', '-'])).ok_or(&not_one)?;
        if fields[first_open + 1..].iter().any(|field| *field != "*") {
            return Err(format!("{text:?}: only \"*\" may follow a range or a \"*\""));
        } else if fields.iter().all(|field| *field == "*") {
            return Ok(Self(None));
        }
        let bound = |end: usize, star: &str| {
            let value = |field: &&str| match field.split_once('-') {
                Some((low, high)) => [low, high][end].to_owned(),
                None => field.replace('*', star),
            };
            fields.iter().map(value).collect::<Vec<_>>().join(":").parse::<C>().ok()
        };
        // A field is either 32 or 16 bits wide.
        let range = bound(0, "0").zip(bound(1, "4294967295").or_else(|| bound(1, "65535")));
        range.filter(|(low, high)| low <= high).map(|(low, high)| Self(Some(low..=high))).ok_or(not_one)
    }
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct CommunityMatch {
    pub standard: Vec<CommunityPattern<Community>>,
    pub extended: Vec<CommunityPattern<ExtendedCommunity>>,
    pub ipv6_extended: Vec<CommunityPattern<Ipv6ExtendedCommunity>>,
    pub large: Vec<CommunityPattern<LargeCommunity>>,
}

impl CommunityMatch {
    pub fn matches(&self, attributes: &Attributes) -> bool {
        any_or_empty(&self.standard, |pattern| pattern.matches(attributes))
            && any_or_empty(&self.extended, |pattern| pattern.matches(attributes))
            && any_or_empty(&self.ipv6_extended, |pattern| pattern.matches(attributes))
            && any_or_empty(&self.large, |pattern| pattern.matches(attributes))
    }
}

/// Removal comes first, so that a term can clear a range and then add one of its members.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct CommunityEdit<C> {
    pub remove: Vec<CommunityPattern<C>>,
    pub add: Vec<C>,
}

impl<C> Default for CommunityEdit<C> {
    fn default() -> Self {
        Self { remove: Vec::new(), add: Vec::new() }
    }
}

impl<C: CommunityKind> CommunityEdit<C> {
    fn apply(&self, attributes: &mut Cow<'_, Attributes>) -> Result<(), TooLong> {
        if self.remove.iter().any(|pattern| pattern.matches(attributes)) {
            attributes
                .to_mut()
                .retain_communities(|community| !self.remove.iter().any(|each| each.contains(community)));
        }
        if self.add.is_empty() { Ok(()) } else { attributes.to_mut().add_communities(&self.add) }
    }
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct CommunityEdits {
    pub standard: CommunityEdit<Community>,
    pub extended: CommunityEdit<ExtendedCommunity>,
    pub ipv6_extended: CommunityEdit<Ipv6ExtendedCommunity>,
    pub large: CommunityEdit<LargeCommunity>,
}

impl CommunityEdits {
    pub(super) fn apply(&self, attributes: &mut Cow<'_, Attributes>) -> Result<(), TooLong> {
        self.standard.apply(attributes)?;
        self.extended.apply(attributes)?;
        self.ipv6_extended.apply(attributes)?;
        self.large.apply(attributes)
    }
}
