//! Which sampling rate applies to a record.
//!
//! A rate in the record itself wins. Otherwise options data gives one for a sampler, an interface, a template or a
//! whole domain, and the narrowest that fits applies. By the RFCs all of this belongs to one stream, and that is tried
//! first; but routers send options from another port than their flows, or from the supervisor's domain for all line
//! cards, so each rate is also filed under those wider origins.

use std::num::NonZeroUsize;

use lru::LruCache;

use super::template::{Field, Values};
use crate::collector::Stream;
use crate::observer::Rate;
use crate::{ExporterStatus, IfIndex, Problem};

/// A rate takes up to three entries, so this is room for over 1,024 samplers.
const MAX_ENTRIES: NonZeroUsize = NonZeroUsize::new(4096).unwrap();

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Scope {
    Sampler(u64),
    Interface(IfIndex),
    Template(u64),
    Domain,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Origin {
    Stream(Stream),
    Domain(u32),
    Exporter,
}

pub(super) struct Rates(LruCache<(Origin, Scope), Rate>);

impl Rates {
    pub(super) fn new() -> Self {
        Self(LruCache::sparse(MAX_ENTRIES))
    }

    pub(super) fn learn(&mut self, stream: Stream, options: &Values, status: &mut ExporterStatus) {
        let Some(rate) = stated(options) else { return };
        let interface = [Field::Input, Field::Output].into_iter().find_map(|field| IfIndex::new(options.u32(field)?));
        let scope = scopes(options, interface, options.u64(Field::TemplateId)).next().unwrap_or(Scope::Domain);
        for key in keys(stream, scope) {
            if self.0.push(key, rate).is_some_and(|(old, _)| old != key) {
                status.count(Problem::TooManySamplers);
            }
        }
    }

    /// `interface` is the one on which the record was observed.
    pub(super) fn find(
        &mut self,
        stream: Stream,
        template: u16,
        interface: Option<IfIndex>,
        record: &Values,
    ) -> Option<Rate> {
        stated(record).or_else(|| {
            scopes(record, interface, Some(template.into()))
                .flat_map(|scope| keys(stream, scope))
                .find_map(|key| self.0.get(&key).copied())
        })
    }
}

/// From the narrowest to the widest.
fn scopes(values: &Values, interface: Option<IfIndex>, template: Option<u64>) -> impl Iterator<Item = Scope> + use<> {
    let [sampler, selector] = [Field::SamplerId, Field::SelectorId].map(|field| values.u64(field).map(Scope::Sampler));
    [sampler, selector, interface.map(Scope::Interface), template.map(Scope::Template), Some(Scope::Domain)]
        .into_iter()
        .flatten()
}

/// Only a sampler's ID means the same in another domain, which may well not sample at all.
fn keys(stream: Stream, scope: Scope) -> impl Iterator<Item = (Origin, Scope)> {
    let origins = [Origin::Stream(stream), Origin::Domain(stream.domain), Origin::Exporter];
    origins.into_iter().take(if let Scope::Sampler(_) = scope { 3 } else { 2 }).map(move |origin| (origin, scope))
}

/// The ways to state a rate: NetFlow's one in N, and the selectors of RFC 5476 section 6.5.2.
fn stated(values: &Values) -> Option<Rate> {
    let number = |field| values.u32(field).map(f64::from);
    let interval = number(Field::PacketInterval);
    None.or_else(|| Rate::new(number(Field::SamplingPopulation)?, number(Field::SamplingSize)?))
        .or_else(|| Rate::new(interval? + number(Field::PacketSpace)?, interval?))
        .or_else(|| Rate::new(1.0, values.f64(Field::SamplingProbability)?))
        .or_else(|| Rate::one_in(values.u32(Field::SamplingInterval)?))
        // Without a space, the interval can only mean one in so many.
        .or_else(|| Rate::new(interval?, 1.0))
}
