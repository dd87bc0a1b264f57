//! Tells when several neighbors are sending their tables at once.
//!
//! Most best paths chosen then are replaced a moment later, and to send and install each of them would take longer than
//! all the rest. So output waits, within a limit. Neither a lone table nor any number of single updates is held.

use std::time::{Duration, Instant};

use crate::net::SessionId;

/// A batch of this many bytes means that the neighbor sends faster than we read.
const FULL: usize = 16 * 1024;
/// A flood has ended after this long without full batches from two neighbors.
const LULL: Duration = Duration::from_millis(50);
/// How long output waits for one flood.
const LONGEST: Duration = Duration::from_secs(2);

#[derive(Default)]
pub(super) struct Flood {
    latest: Option<(SessionId, Instant)>,
    /// When it ends unless more comes, and when output goes on even so.
    ends: Option<(Instant, Instant)>,
}

impl Flood {
    pub(super) fn heard(&mut self, now: Instant, session: SessionId, bytes: usize) {
        if bytes >= FULL
            && self.latest.replace((session, now)).is_some_and(|(other, at)| other != session && now < at + LULL)
        {
            let limit = self.ends.filter(|&(end, _)| now < end).map_or(now + LONGEST, |(_, limit)| limit);
            self.ends = Some((now + LULL, limit));
        }
    }

    /// Something has failed, and that news must not wait for this flood.
    pub(super) fn give_way(&mut self, now: Instant) {
        self.ends.iter_mut().for_each(|(_, limit)| *limit = now);
    }

    /// Until when output waits, if it does.
    pub(super) fn holds_until(&self, now: Instant) -> Option<Instant> {
        self.ends.map(|(end, limit)| end.min(limit)).filter(|until| now < *until)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_two_tables_at_once_hold_output_and_not_for_ever() {
        let (start, [a, b]) = (Instant::now(), [SessionId::fresh(), SessionId::fresh()]);
        let at = |step: u64| start + Duration::from_millis(10 * step);
        let held = |sessions: &[SessionId], bytes, failure| {
            let mut flood = Flood::default();
            let holds = |(step, session): (u64, &SessionId)| {
                flood.heard(at(step), *session, bytes);
                (Some(step) == failure).then(|| flood.give_way(at(step)));
                flood.holds_until(at(step)).is_some()
            };
            (0..500).zip(sessions.iter().cycle()).map(holds).filter(|held| *held).count()
        };
        assert_eq!(held(&[a], FULL, None), 0);
        assert_eq!(held(&[a, b], FULL - 1, None), 0);
        assert_eq!(held(&[a, b], FULL, None), 200);
        assert_eq!(held(&[a, b], FULL, Some(10)), 9);
    }
}
