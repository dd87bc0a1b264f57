//! When to search: the paper's triggering module (its section 2.1, and steps 2 and 7 of section 4).

use ipnet::IpNet;

use crate::{
    Paths, UnixTime,
    egress::{
        PrimaryBackup, Routes, Trigger,
        survey::{Situation, Survey},
    },
};

#[derive(Debug, Default)]
pub(in crate::egress) struct Watch {
    /// When the last search ran, or the watch began.
    since: Option<UnixTime>,
    /// The planned prefixes then.
    prefixes: foldhash::HashMap<IpNet, Watched>,
    /// The share of the traffic whose paths are no longer the same.
    rerouted: f64,
}

#[derive(Debug)]
struct Watched {
    paths: Paths,
    share: f64,
    rerouted: bool,
}

impl Watch {
    pub(in crate::egress) fn prefixes(&self) -> impl Iterator<Item = IpNet> {
        self.prefixes.keys().copied()
    }

    pub(in crate::egress) fn paths_changed(&mut self, prefix: IpNet, paths: Option<Paths>) {
        let Some(watched) = self.prefixes.get_mut(&prefix) else { return };
        let rerouted = paths != Some(watched.paths);
        self.rerouted += watched.share * (f64::from(rerouted) - f64::from(watched.rerouted));
        watched.rerouted = rerouted;
    }

    pub(in crate::egress) fn is_rerouted(&self, settings: &PrimaryBackup) -> bool {
        self.rerouted > settings.routing_trigger + 1e-9
    }

    /// What calls for a search now, if anything does; the watch then starts afresh. `asked` is the operator's request.
    pub(in crate::egress) fn trigger(
        &mut self,
        Situation { now, links, settings, .. }: Situation,
        survey: &Survey,
        routes: &impl Routes,
        asked: Option<Trigger>,
    ) -> Option<Trigger> {
        let settings = &settings.primary_backup;
        for prefix in self.prefixes.keys().copied().collect::<Vec<_>>() {
            self.paths_changed(prefix, routes(prefix));
        }
        let since = self.since.unwrap_or(now).min(now);
        let causes = [
            (Trigger::Routing, self.is_rerouted(settings)),
            (Trigger::Schedule, settings.schedule.is_some_and(|period| now.since(since) >= period)),
            (Trigger::Utilisation, survey.loads.highest(links) > settings.trigger),
            (Trigger::Failure, survey.loads.worst(links) > settings.failure_trigger.unwrap_or(settings.trigger)),
        ];
        let trigger = asked.or(causes.into_iter().find(|&(_, fired)| fired).map(|(cause, _)| cause));
        if trigger.is_some() {
            *self = Self::default();
        }
        self.since = Some(if trigger.is_some() { now } else { since });
        if self.prefixes.is_empty() {
            let watched = |paths, size| Watched { paths, share: size / survey.total.0, rerouted: false };
            self.prefixes = survey.candidates.iter().map(|it| (it.prefix, watched(it.paths, it.size))).collect();
        }
        trigger
    }
}
