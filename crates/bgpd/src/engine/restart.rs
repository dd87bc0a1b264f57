//! Graceful restart (RFC 4724, RFC 8538, RFC 9494): keeping a neighbor's routes through its restart, and ours.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use bgp_wire::Family;
use rib::{Rib, SourceId};
use session::{Negotiated, PeerRestart, Restarted};
use tracing::{info, warn};

use super::neighbors::Neighbors;
use crate::config::Config;

/// How long a restart waits for neighbors from a range, since nobody knows how many there will be.
const WAIT_FOR_RANGES: Duration = Duration::from_secs(15);

#[derive(Clone, Copy, PartialEq)]
enum Phase {
    /// The routes count as before. Then they may be kept for so much longer, as a last resort.
    Restarting(Duration),
    LongLived,
}

struct StaleFamily {
    family: Family,
    phase: Phase,
    until: Instant,
    /// The stale timer of RFC 8538 §4.1. It starts when the neighbor is first back, and no later flap extends it.
    limit: Option<Instant>,
}

/// The families in which a neighbor has stale routes because its session ended.
#[derive(Default)]
pub(super) struct Stale(Vec<StaleFamily>);

impl Stale {
    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The session has ended in a way that leaves routes standing, in the families that the neighbor named.
    pub(super) fn keep(&mut self, restart: &PeerRestart, source: SourceId, rib: &mut Rib) {
        for family in rib::FAMILIES {
            let earlier = self.0.extract_if(.., |stale| stale.family == family).last();
            let named = restart.offer.families.iter().any(|(named, _)| *named == family);
            let long_lived = restart.long_lived.iter().flatten().find(|it| it.family == family && it.stale_time > 0);
            let long_lived = long_lived.map(|it| Duration::from_secs(it.stale_time.into()));
            if earlier.as_ref().is_some_and(|it| it.phase != Phase::LongLived) && !restart.offer.notification {
                rib.purge_stale(source, family); // RFC 4724 §4.2: not through two restarts in a row
            }
            rib.mark_stale(source, family);
            let limit = earlier.as_ref().filter(|_| restart.offer.notification).and_then(|it| it.limit);
            if let Some(earlier) = earlier.filter(|it| it.phase == Phase::LongLived) {
                rib.demote_stale(source, family); // RFC 9494 §4.2: its timer runs on
                self.0.push(earlier);
            } else if named || long_lived.is_some() {
                let until = Instant::now() + Duration::from_secs(if named { restart.offer.time.into() } else { 0 });
                self.0.push(StaleFamily {
                    family,
                    phase: Phase::Restarting(long_lived.unwrap_or_default()),
                    until: limit.map_or(until, |limit| until.min(limit)),
                    limit,
                });
            } else {
                rib.purge_stale(source, family);
            }
        }
    }

    /// The neighbor is back. What it did not go on forwarding goes now, and the rest when it has sent its table.
    pub(super) fn resume(&mut self, terms: &Negotiated, stale_time: Duration, source: SourceId, rib: &mut Rib) {
        self.0.retain_mut(|stale| {
            let forwarded =
                terms.restart.as_ref().filter(|_| terms.families.contains(&stale.family)).is_some_and(|restart| {
                    let long_lived =
                        || restart.long_lived.iter().flatten().any(|it| it.family == stale.family && it.forwarding);
                    if stale.phase == Phase::LongLived { long_lived() } else { restart.kept_forwarding(stale.family) }
                });
            if !forwarded {
                rib.purge_stale(source, stale.family);
            } else if stale.phase != Phase::LongLived {
                (stale.phase, stale.until) =
                    (Phase::Restarting(Duration::ZERO), *stale.limit.get_or_insert(Instant::now() + stale_time));
            }
            forwarded
        });
    }

    pub(super) fn end_of_rib(&mut self, family: Family, source: SourceId, rib: &mut Rib) {
        self.0.extract_if(.., |stale| stale.family == family).for_each(|_| rib.purge_stale(source, family));
    }

    pub(super) fn expire(&mut self, now: Instant, source: SourceId, rib: &mut Rib) {
        self.0.retain_mut(|stale| match stale.phase {
            _ if now < stale.until => true,
            Phase::Restarting(long_lived) if !long_lived.is_zero() => {
                info!("the {} routes of {} are now a last resort", stale.family, rib.source(source).name);
                rib.demote_stale(source, stale.family);
                (stale.phase, stale.until) = (Phase::LongLived, now + long_lived);
                true
            }
            _ => {
                warn!("removing the stale {} routes of {}, whose time is up", stale.family, rib.source(source).name);
                rib.purge_stale(source, stale.family);
                false
            }
        });
    }
}

/// Our own restart.
pub(super) struct Restart {
    /// A file that exists from the start until a clean stop, and names this boot of the machine.
    witness: PathBuf,
    forwarding: bool,
    /// While set, nothing is advertised or installed: we do not know the routes again yet (RFC 4724 §4.1).
    deferred_until: Option<Instant>,
}

fn boot_id() -> Vec<u8> {
    std::fs::read("/proc/sys/kernel/random/boot_id").unwrap_or_default()
}

/// The longest time for which some neighbor is asked to keep our routes.
fn restart_time(config: &Config) -> Option<Duration> {
    config.all_neighbors().filter_map(|neighbor| neighbor.session.restart?.time).max()
}

impl Restart {
    /// `leftover` is whether the kernel still has routes of an earlier run.
    pub(super) fn detect(config: &Config, socket: &Path, leftover: bool) -> Self {
        let witness = socket.with_added_extension("running");
        let forwarding = leftover || std::fs::read(&witness).is_ok_and(|named| named == boot_id());
        let deferred_until = restart_time(config).filter(|_| forwarding).map(|time| Instant::now() + time);
        if deferred_until.is_some() {
            info!("restarting gracefully: routes stay as they are until the neighbors have sent theirs");
        }
        Self { witness, forwarding, deferred_until }
    }

    pub(super) fn configure(&self, config: &Config) {
        if restart_time(config).is_none() {
            self.forget();
        } else if let Err(error) = std::fs::write(&self.witness, boot_id()) {
            warn!("cannot write {}: {error}; a restart may not be seen as one", self.witness.display());
        }
    }

    /// The next start is a cold one.
    pub(super) fn forget(&self) {
        let _ = std::fs::remove_file(&self.witness);
    }

    pub(super) fn state(&self) -> Restarted {
        Restarted { waiting: self.defers(), forwarding: self.forwarding }
    }

    pub(super) fn defers(&self) -> bool {
        self.deferred_until.is_some()
    }

    /// Ends the wait if it is over, and says whether it did. `busy` is whether received routes are still being decided.
    pub(super) fn finish_if_due(
        &mut self,
        started: Instant,
        config: &Config,
        neighbors: &Neighbors,
        busy: bool,
    ) -> bool {
        let all_heard = || {
            neighbors.have_sent_their_tables(false) && (config.ranges.is_empty() || started.elapsed() > WAIT_FOR_RANGES)
        };
        let finished =
            self.deferred_until.take_if(|until| *until <= Instant::now() || (!busy && all_heard())).is_some();
        if finished {
            info!("the restart is over after {:.1?}", started.elapsed());
        }
        finished
    }
}
