//! Counts each packet once, although it may be reported several times.
//!
//! *Two routers on its path.* A packet leaves the network by one external interface and enters by one. So where an
//! exporter's external interfaces are known, a record is outbound only if its output is one of them, and inbound only
//! if its input is.
//!
//! *Ingress and egress on one router.* A packet seen at egress was also seen at ingress exactly if its input interface
//! is sampled at ingress, and the exporter's own records show which interfaces are. This needs no configuration, and is
//! right for any mix of ingress and egress sampling.

use std::num::NonZeroUsize;
use std::time::{Duration, SystemTime};

use lru::LruCache;

use crate::observer::{Flow, elapsed};
use crate::{Crossing, Direction, IfIndex};

const MAX_INTERFACES: NonZeroUsize = NonZeroUsize::new(4096).unwrap();
/// An interface with no ingress record for this long is no longer taken to be sampled at ingress.
const INGRESS_LIFETIME: Duration = Duration::from_secs(300);

pub(crate) struct Border {
    /// Empty if not known.
    pub(crate) external: Vec<IfIndex>,
    ingress: LruCache<(IfIndex, Family), Ingress>,
}

/// Routers are told to sample each family separately.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Family {
    Ipv4,
    Ipv6,
}

/// When an interface last gave an ingress record.
#[derive(Clone, Copy, Default)]
struct Ingress {
    any: Option<SystemTime>,
    /// Some switches sample before they know the output. Then only the egress record can tell that a packet left.
    with_output: Option<SystemTime>,
}

impl Border {
    pub(crate) fn new() -> Self {
        Self { external: Vec::new(), ingress: LruCache::sparse(MAX_INTERFACES) }
    }

    pub(crate) fn classify(&mut self, flow: &Flow, now: SystemTime) -> Crossing {
        let earlier = self.sighting_at_ingress(flow, now);
        let recent = |time: Option<SystemTime>| time.is_some_and(|time| elapsed(time, now) < INGRESS_LIFETIME);
        let (outbound, inbound) = if self.external.is_empty() {
            (!recent(earlier.any), !recent(earlier.any))
        } else {
            let external = |index: Option<IfIndex>| index.is_some_and(|index| self.external.contains(&index));
            (external(flow.output) && !recent(earlier.with_output), external(flow.input) && !recent(earlier.any))
        };
        match (outbound && !flow.dropped, inbound) {
            (true, true) => Crossing::Both,
            (true, false) => Crossing::Outbound,
            (false, true) => Crossing::Inbound,
            (false, false) => Crossing::Neither,
        }
    }

    /// Learns from an ingress record, and for an egress record returns what was learnt of its input.
    fn sighting_at_ingress(&mut self, flow: &Flow, now: SystemTime) -> Ingress {
        // A probe on one interface, such as softflowd, names it as both input and output, and uses the direction to
        // tell the two halves of a conversation apart.
        let Some(input) = flow.input.filter(|_| flow.input != flow.output) else { return Ingress::default() };
        let key = (input, if flow.destination.is_ipv4() { Family::Ipv4 } else { Family::Ipv6 });
        match flow.direction {
            Some(Direction::Egress) => return self.ingress.peek(&key).copied().unwrap_or_default(),
            Some(Direction::Ingress) => {
                let seen = self.ingress.get_or_insert_mut(key, Ingress::default);
                seen.any = Some(now);
                seen.with_output = flow.output.map(|_| now).or(seen.with_output);
            }
            None => {}
        }
        Ingress::default()
    }
}
