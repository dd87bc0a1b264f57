//! Graceful restart as a session sees it: what is offered, and which ends of a session leave routes standing
//! (RFC 4724, RFC 8538, RFC 9494).

use std::time::Duration;

use bgp_wire::{Capability, ErrorKind, Family, GracefulRestart, LongLived, Notification, Open};

use crate::Reason;

/// What we offer.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Restart {
    /// How long the neighbor should keep our routes. With `None` we only keep the neighbor's.
    pub time: Option<Duration>,
    /// How long routes may be kept after that, as a last resort, in either direction.
    pub long_lived: Duration,
}

/// What an OPEN says about the time before it.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Restarted {
    /// The daemon has restarted, and is waiting for its neighbors' routes.
    pub waiting: bool,
    /// Packets were forwarded all along.
    pub forwarding: bool,
}

/// What the neighbor offered, where we offered too.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct PeerRestart {
    pub offer: GracefulRestart,
    /// `None` unless both ends have the capability. The times are cut to ours.
    pub long_lived: Option<Vec<LongLived>>,
}

impl Restart {
    pub(crate) fn capabilities(&self, families: &[Family], restarted: Restarted) -> Vec<Capability> {
        // Other families steer traffic, and steering must end with the daemon.
        let unicast = |family: &&Family| [Family::IPV4_UNICAST, Family::IPV6_UNICAST].contains(family);
        let kept = || families.iter().filter(unicast).copied().filter(|_| self.time.is_some());
        let (mut offer, forwarding) = (GracefulRestart::default(), restarted.forwarding);
        (offer.restarting, offer.notification) = (restarted.waiting && self.time.is_some(), true);
        offer.time = self.time.unwrap_or_default().as_secs() as u16;
        offer.families = kept().map(|family| (family, forwarding)).collect();
        let stale_time = self.long_lived.as_secs() as u32;
        let long_lived =
            Capability::LongLived(kept().map(|family| LongLived { family, forwarding, stale_time }).collect());
        [Capability::GracefulRestart(offer)].into_iter().chain((stale_time > 0).then_some(long_lived)).collect()
    }

    /// Of repeated capabilities, the last counts (RFC 4724 §3).
    pub(crate) fn meet(&self, theirs: &Open) -> Option<PeerRestart> {
        let (mut offer, mut long_lived) = (None, None);
        for capability in &theirs.capabilities {
            match capability {
                Capability::GracefulRestart(theirs) => offer = Some(theirs.clone()),
                Capability::LongLived(families) if !self.long_lived.is_zero() => {
                    let cut = |each: &LongLived| LongLived {
                        stale_time: each.stale_time.min(self.long_lived.as_secs() as u32),
                        ..*each
                    };
                    long_lived = Some(families.iter().map(cut).collect());
                }
                _ => {}
            }
        }
        Some(PeerRestart { offer: offer?, long_lived })
    }
}

impl PeerRestart {
    /// Whether the neighbor's routes outlive a session that ended so.
    pub fn survives(&self, reason: &Reason) -> bool {
        match reason {
            Reason::Transport(_) => true,
            Reason::Received(notification) => self.offer.notification && notification.kind != ErrorKind::HARD_RESET,
            Reason::Sent { notification, .. } => self.offer.notification && !is_lasting(notification),
        }
    }

    /// Whether the neighbor says that it went on forwarding a family.
    pub fn kept_forwarding(&self, family: Family) -> bool {
        self.offer.families.contains(&(family, true))
    }

    /// The form in which a notification goes to this neighbor.
    pub(crate) fn wrap(&self, notification: Notification) -> Notification {
        if self.offer.notification && is_lasting(&notification) { notification.into_hard_reset() } else { notification }
    }
}

/// RFC 8538 §5.1 and RFC 9384 §3: the ends after which routes must not be kept. A reset is meant to start afresh.
fn is_lasting(notification: &Notification) -> bool {
    use ErrorKind as Kind;
    let ends = [Kind::MAX_PREFIXES_REACHED, Kind::ADMINISTRATIVE_SHUTDOWN, Kind::PEER_DECONFIGURED, Kind::BFD_DOWN];
    ends.contains(&notification.kind)
        || [Kind::ADMINISTRATIVE_RESET, Kind::OTHER_CONFIGURATION_CHANGE].contains(&notification.kind)
}
