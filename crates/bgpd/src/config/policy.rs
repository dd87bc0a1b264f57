//! `[[policy.NAME]]` and `[prefix-set]`.

use std::collections::BTreeMap;
use std::path::Path;
use std::str::FromStr;
use std::sync::Arc;

use bgp_wire::{Asn, Community, CommunityKind, ExtendedCommunity, Ipv6ExtendedCommunity, LargeCommunity, Origin};
use rib::Validity;
use rib::policy::{
    Action, AsPathPattern, CommunityEdit, CommunityEdits, CommunityMatch, CommunityPattern, Conditions, Edits,
    NextHopAction, Policy, PrefixRange, PrefixSet, Term,
};
use schemars::JsonSchema;
use serde::Deserialize;

use super::fault::{Checked, Fault, require};
use super::secret::InFile;
use super::spanned::Spanned;
use super::values::{Addresses, Any, AsNumber, List, ListOrTable, Rate, Text};

type Patterns<C> = List<Text<CommunityPattern<C>>>;

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub(super) struct TermSection {
    #[serde(default, rename = "match")]
    conditions: Match,
    #[serde(default)]
    set: Set,
    action: Option<ActionName>,
}

#[derive(Clone, Copy, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
enum ActionName {
    Accept,
    Reject,
}

#[derive(Clone, Copy, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
enum OriginName {
    Igp,
    Egp,
    Incomplete,
}

#[derive(Clone, Copy, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
enum ValidityName {
    Valid,
    Invalid,
    #[serde(alias = "not-found")]
    Unknown,
}

/// A set's ranges, or `{ file = "..." }`.
pub(super) type SetSection = Spanned<ListOrTable<Vec<Text<PrefixRange>>, InFile>>;

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
struct Match {
    prefix: List<Text<PrefixRange>>,
    prefix_set: Option<Spanned<List<String>>>,
    as_path: List<Text<AsPathPattern>>,
    community: Patterns<Community>,
    extended_community: Patterns<ExtendedCommunity>,
    ipv6_extended_community: Patterns<Ipv6ExtendedCommunity>,
    large_community: Patterns<LargeCommunity>,
    next_hop: List<Text<Addresses>>,
    origin: List<OriginName>,
    rpki: List<ValidityName>,
    aspa: List<ValidityName>,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
struct Set {
    local_pref: Option<u32>,
    med: Option<u32>,
    blackhole: bool,
    link_bandwidth: Option<Rate>,
    prepend: Any<AsNumber>,
    next_hop: List<Text<NextHopName>>,
    add_community: List<Text<Community>>,
    remove_community: Patterns<Community>,
    add_extended_community: List<Text<ExtendedCommunity>>,
    remove_extended_community: Patterns<ExtendedCommunity>,
    add_ipv6_extended_community: List<Text<Ipv6ExtendedCommunity>>,
    remove_ipv6_extended_community: Patterns<Ipv6ExtendedCommunity>,
    add_large_community: List<Text<LargeCommunity>>,
    remove_large_community: Patterns<LargeCommunity>,
}

struct NextHopName(NextHopAction);

impl FromStr for NextHopName {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match (text, text.parse::<std::net::IpAddr>()) {
            ("self", _) => Ok(Self(NextHopAction::Own)),
            ("unchanged", _) => Ok(Self(NextHopAction::Unchanged)),
            (_, Ok(address)) if !address.is_unspecified() && !address.is_multicast() => {
                Ok(Self(NextHopAction::Address(address)))
            }
            _ => Err(format!("{text:?} is not a host's address, \"self\" or \"unchanged\"")),
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Direction {
    Import,
    Export,
}

/// The named policies, and the two that need no definition.
pub(super) struct Policies(BTreeMap<String, Arc<Policy>>);

impl Policies {
    pub(super) fn check(
        directory: &Path,
        our_as: Asn,
        sets: BTreeMap<String, SetSection>,
        sections: BTreeMap<Spanned<String>, Vec<Spanned<TermSection>>>,
    ) -> Checked<Self> {
        let set = |place: &SetSection| match place.get_ref() {
            ListOrTable::List(ranges) => Ok(ranges.iter().map(|range| range.0.clone()).collect()),
            ListOrTable::Table(InFile { file }) => {
                super::prefix_file::read(&directory.join(file)).map_err(|cause| Fault::at(place, format!("{cause:#}")))
            }
        };
        let sets =
            sets.iter().map(|(name, place)| Ok((name.clone(), Arc::new(set(place)?)))).collect::<Checked<_>>()?;
        let fixed = [Action::Accept, Action::Reject].map(Policy::fixed);
        let mut policies: BTreeMap<_, _> = fixed.map(|policy| (policy.name.to_string(), Arc::new(policy))).into();
        for (name, terms) in sections {
            require(!policies.contains_key(name.get_ref()), &name, "this policy is built in; choose another name")?;
            let terms = terms.into_iter().map(|section| term(section, our_as, &sets)).collect::<Checked<_>>()?;
            policies.insert(name.get_ref().clone(), Arc::new(Policy { name: name.into_inner().into(), terms }));
        }
        Ok(Self(policies))
    }

    pub(super) fn find(
        &self,
        name: Option<&Spanned<String>>,
        default: Action,
        direction: Direction,
    ) -> Checked<Arc<Policy>> {
        let Some(name) = name else { return Ok(Arc::new(Policy::fixed(default))) };
        let unknown = || Fault::unknown("policy", name, self.0.keys().map(String::as_str));
        let policy = self.0.get(name.get_ref()).ok_or_else(unknown)?;
        let mut next_hops = policy.terms.iter().flat_map(|term| &term.edits.next_hops);
        let suits = direction == Direction::Export || next_hops.all(|set| matches!(set, NextHopAction::Address(_)));
        require(suits, name, "this policy sets the next hop to \"self\" or \"unchanged\", which only export can do")?;
        let for_import =
            policy.asks_origin() || policy.asks_aspa() || policy.terms.iter().any(|term| term.edits.blackhole);
        require(
            direction == Direction::Import || !for_import,
            name,
            "this policy uses `rpki`, `aspa` or `blackhole`, which only import can do",
        )?;
        Ok(policy.clone())
    }
}

fn term(section: Spanned<TermSection>, our_as: Asn, sets: &BTreeMap<String, Arc<PrefixSet>>) -> Checked<Term> {
    let place = Spanned::new(section.span(), ());
    let TermSection { conditions, set, action } = section.into_inner();
    let action = action.map(|name| if matches!(name, ActionName::Accept) { Action::Accept } else { Action::Reject });
    let term = Term { conditions: conditions.check(sets)?, edits: set.into_edits(our_as), action };
    require(
        term.action.is_some() || term.edits != Edits::default(),
        &place,
        "a term needs an `action`, a `set`, or both",
    )?;
    Ok(term)
}

impl Match {
    fn check(self, sets: &BTreeMap<String, Arc<PrefixSet>>) -> Checked<Conditions> {
        let mut prefixes = Vec::new();
        if let Some(names) = &self.prefix_set {
            for name in &names.get_ref().0 {
                let known = sets.keys().map(String::as_str);
                let unknown = || Fault::unknown("prefix set", &Spanned::new(names.span(), name.clone()), known);
                prefixes.push(sets.get(name).ok_or_else(unknown)?.clone());
            }
        }
        if !self.prefix.0.is_empty() {
            prefixes.push(Arc::new(self.prefix.values().into_iter().collect()));
        }
        let origin = |name: OriginName| [Origin::Igp, Origin::Egp, Origin::Incomplete][name as usize];
        let validity = |name: ValidityName| [Validity::Valid, Validity::Invalid, Validity::Unknown][name as usize];
        Ok(Conditions {
            origin_validities: self.rpki.0.into_iter().map(validity).collect(),
            aspa_validities: self.aspa.0.into_iter().map(validity).collect(),
            prefixes,
            as_paths: self.as_path.values(),
            communities: CommunityMatch {
                standard: self.community.values(),
                extended: self.extended_community.values(),
                ipv6_extended: self.ipv6_extended_community.values(),
                large: self.large_community.values(),
            },
            next_hops: self.next_hop.values().into_iter().map(Addresses::range).collect(),
            origins: self.origin.0.into_iter().map(origin).collect(),
        })
    }
}

impl Set {
    fn into_edits(mut self, our_as: Asn) -> Edits {
        fn edit<C: CommunityKind>(remove: Patterns<C>, add: List<Text<C>>) -> CommunityEdit<C> {
            CommunityEdit { remove: remove.values(), add: add.values() }
        }
        if let Some(Rate(rate)) = self.link_bandwidth {
            self.add_extended_community
                .0
                .push(Text(ExtendedCommunity::for_link_bandwidth(our_as, (rate.0 / 8.0) as f32)));
            self.remove_extended_community.0.extend(CommunityPattern::link_bandwidths().map(Text));
        }
        Edits {
            blackhole: self.blackhole,
            local_pref: self.local_pref,
            med: self.med,
            prepend: self.prepend.0.into_iter().map(|number| number.0).collect(),
            next_hops: self.next_hop.values().into_iter().map(|name| name.0).collect(),
            communities: CommunityEdits {
                standard: edit(self.remove_community, self.add_community),
                extended: edit(self.remove_extended_community, self.add_extended_community),
                ipv6_extended: edit(self.remove_ipv6_extended_community, self.add_ipv6_extended_community),
                large: edit(self.remove_large_community, self.add_large_community),
            },
        }
    }
}
