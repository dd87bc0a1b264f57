//! What the RPKI says of a route: origin validation (RFC 6811) and ASPA verification (draft-ietf-sidrops-aspa-verification).

use std::fmt;

use bgp_wire::{AsPath, Asn, Role, SegmentKind};
use foldhash::HashMap;
use ipnet::IpNet;
use prefix_trie::joint::JointPrefixMap;
use smallvec::SmallVec;

use crate::Rib;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Roa {
    pub prefix: IpNet,
    pub max_len: u8,
    pub origin: Asn,
}

/// One record from a cache.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Attestation {
    Roa(Roa),
    /// A customer AS and one of its providers. A customer with none has AS 0.
    Aspa(Asn, Asn),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Validity {
    Valid,
    Invalid,
    /// "Not found" in origin validation.
    Unknown,
}

impl fmt::Display for Validity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(["valid", "invalid", "unknown"][*self as usize])
    }
}

/// The union of all caches. A record is here once for each cache that has it.
#[derive(Default)]
pub(crate) struct Rpki {
    roas: JointPrefixMap<IpNet, SmallVec<[(Asn, u8); 2]>>,
    providers: HashMap<Asn, Vec<Asn>>,
}

impl Rpki {
    /// `origin` is `None` for a path that ends in a set, which no ROA can match.
    pub(crate) fn origin(&self, prefix: IpNet, origin: Option<Asn>) -> Validity {
        let mut covering = self.roas.cover_values(&prefix).flatten().peekable();
        if covering.peek().is_none() {
            return Validity::Unknown;
        }
        let matched = covering.any(|&(asn, max_len)| Some(asn) == origin && prefix.prefix_len() <= max_len);
        if matched { Validity::Valid } else { Validity::Invalid }
    }

    /// For a path from an external neighbor. Without a role the neighbor may be a provider or a route server, and nobody is accused falsely.
    pub(crate) fn path(&self, path: AsPath<'_>, neighbor: Asn, our_role: Option<Role>) -> Validity {
        let mut asns: Vec<Asn> = path.asns().collect();
        asns.dedup();
        let starts_right = asns
            .first()
            .is_some_and(|&first| first == neighbor || matches!(our_role, None | Some(Role::RouteServerClient)));
        if !starts_right || path.segments().any(|segment| segment.kind() != SegmentKind::Sequence) {
            return Validity::Invalid;
        }
        let (least_down, most_down) = match our_role {
            None | Some(Role::Customer) => self.ramp(&asns),
            Some(_) => (0, 0),
        };
        asns.reverse();
        let (least_up, most_up) = self.ramp(&asns);
        match (most_up + most_down < asns.len(), least_up + least_down < asns.len()) {
            (true, _) => Validity::Invalid,
            (false, true) => Validity::Unknown,
            (false, false) => Validity::Valid,
        }
    }

    /// How many ASes from the start surely, and how many possibly, form a chain of customers and their providers.
    fn ramp(&self, asns: &[Asn]) -> (usize, usize) {
        let hops =
            || asns.windows(2).map(|pair| self.providers.get(&pair[0]).map(|providers| providers.contains(&pair[1])));
        (
            1 + hops().take_while(|hop| *hop == Some(true)).count(),
            1 + hops().take_while(|hop| *hop != Some(false)).count(),
        )
    }
}

impl Rib {
    /// Adds one cache's record. Routes that are held already see it after [`Rib::revalidate`].
    pub fn attest(&mut self, attestation: &Attestation) {
        match *attestation {
            Attestation::Roa(roa) => {
                self.store.rpki.roas.entry(roa.prefix).or_default().push((roa.origin, roa.max_len))
            }
            Attestation::Aspa(customer, provider) => {
                self.store.rpki.providers.entry(customer).or_default().push(provider)
            }
        }
        self.sweep.note(attestation);
    }

    pub fn retract(&mut self, attestation: &Attestation) {
        let rpki = &mut self.store.rpki;
        match *attestation {
            Attestation::Roa(roa) => {
                let Some(known) = rpki.roas.get_mut(&roa.prefix) else { return };
                known.iter().position(|each| *each == (roa.origin, roa.max_len)).map(|at| known.swap_remove(at));
                known.is_empty().then(|| rpki.roas.remove(&roa.prefix));
            }
            Attestation::Aspa(customer, provider) => {
                let Some(known) = rpki.providers.get_mut(&customer) else { return };
                known.iter().position(|each| *each == provider).map(|at| known.swap_remove(at));
                known.is_empty().then(|| rpki.providers.remove(&customer));
            }
        }
        self.sweep.note(attestation);
    }

    /// Imports again the paths that the records since the last call bear on, and no others.
    pub fn revalidate(&mut self) {
        let policies = || self.store.sources.iter().map(|(_, state)| &state.import.policy);
        self.sweep
            .revalidate(policies().any(|policy| policy.asks_origin()), policies().any(|policy| policy.asks_aspa()));
    }

    /// Origin validation of a prefix as some AS would announce it.
    pub fn origin_validity(&self, prefix: IpNet, origin: Asn) -> Validity {
        self.store.rpki.origin(prefix, Some(origin))
    }
}
