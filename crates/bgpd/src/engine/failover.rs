//! Joins what detects a failure to what acts on it: BFD and carrier on one side, the kernel's backups and the
//! neighbor's session on the other.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use bgp_wire::ErrorKind;
use fib_sync::{Change, Fuse};
use rib::Serial;
use session::bfd::Failure;
use tracing::{error, warn};

use super::{Engine, Event};
use crate::api::model;
use crate::config::NeighborKey;
use crate::net::bfd::{Bfd, Watch};

/// How long other borders are given to converge, from the last prefix that we moved to a tunnelled backup for good.
const DETOUR: Duration = Duration::from_secs(60);

/// A BFD session begins with its neighbor's first BGP session, which tells the addresses, and outlives it.
#[derive(Default)]
pub(super) struct Detection {
    /// Started with the first session.
    bfd: Option<Bfd>,
    /// Each with the source whose fuse its alarm blows.
    watches: BTreeMap<NeighborKey, (Watch, Serial)>,
    detours_end: Option<Instant>,
}

impl Detection {
    pub(super) fn describe(&self, key: &NeighborKey, config: crate::config::Bfd) -> model::Bfd {
        let status = self.bfd.as_ref().and_then(|bfd| bfd.status(key));
        let milliseconds = |time: Duration| time.as_micros() as f64 / 1000.0;
        model::Bfd {
            state: status.as_ref().map_or(bgp_wire::bfd::State::Down, |it| it.state).to_string(),
            multihop: config.multihop,
            transmit_interval_milliseconds: status.as_ref().map(|it| milliseconds(it.transmit_interval)),
            detection_time_milliseconds: status.as_ref().and_then(|it| it.detection_time).map(milliseconds),
            failures: status.as_ref().map_or(0, |it| it.failures),
            last_error: status.and_then(|it| it.last_error),
        }
    }
}

impl Engine {
    /// Brings the BFD sessions in line with the neighbors, and ends detours that have had their time.
    pub(super) fn watch_neighbors(&mut self) {
        if self.rib.take_detoured() {
            self.detection.detours_end = Some(Instant::now() + DETOUR);
        } else if self.detection.detours_end.take_if(|end| *end <= Instant::now()).is_some() {
            self.rib.end_detours();
        }
        let Detection { bfd, watches, .. } = &mut self.detection;
        let wanted = self.neighbors.all.iter().filter_map(|(key, neighbor)| {
            let config = neighbor.config.bfd.filter(|_| neighbor.config.enabled)?;
            let watch = match &neighbor.up {
                Some(up) => {
                    (Watch { config, local: up.session.local, remote: up.session.remote }, self.rib.serial(up.source))
                }
                None => watches.get(key).map(|&(watch, serial)| (Watch { config, ..watch }, serial))?,
            };
            Some((key.clone(), watch))
        });
        let wanted: BTreeMap<_, _> = wanted.collect();
        if bfd.is_none() && !wanted.is_empty() {
            *bfd = Bfd::spawn().inspect_err(|error| error!("cannot start BFD: {error}")).ok();
        }
        let Some(bfd) = bfd else { return };
        watches.keys().filter(|key| !wanted.contains_key(key)).for_each(|key| bfd.set(key.clone(), None));
        for (key, &(watch, serial)) in wanted.iter().filter(|(key, watch)| watches.get(key) != Some(watch)) {
            let breaker = self.forwarder.as_ref().map(|forwarder| forwarder.breaker());
            let (engine, name) = (self.handle.clone(), key.clone());
            let alarm = move |failure| {
                breaker.iter().for_each(|breaker| breaker.blow(Fuse(serial.0)));
                let key = name.clone();
                engine.send(Event::Call(Box::new(move |engine| engine.bfd_failed(&key, serial, failure))));
            };
            bfd.set(key.clone(), Some((watch, Box::new(alarm))));
        }
        *watches = wanted;
    }

    fn bfd_failed(&mut self, key: &NeighborKey, serial: Serial, failure: Failure) {
        let neighbor = self.neighbors.all.get_mut(key);
        let Some(neighbor) = neighbor.filter(|it| it.source().is_some_and(|id| self.rib.serial(id) == serial)) else {
            return;
        };
        if neighbor.up.is_some() {
            warn!("BFD with neighbor {key} is down: {failure}");
            neighbor.fail(&mut self.rib, ErrorKind::BFD_DOWN.into());
        } else if neighbor.hidden_until.is_none() {
            // It is restarting gracefully, and its BFD has gone with its BGP (RFC 5882 §4.3.2.2).
            self.forwarder.iter_mut().for_each(|forwarder| forwarder.send(vec![Change::Mend(Fuse(serial.0))]));
        }
    }

    /// Comes before next hops are resolved again, which would withdraw the routes whose loss is to be hidden.
    pub(super) fn hide_lost_links(&mut self) {
        let hiding =
            self.neighbors.all.iter_mut().filter(|(_, it)| it.config.hide_failure.is_some() && it.config.is_direct());
        for (key, neighbor) in hiding {
            let has_link = |local| self.underlay.interface_of(local).is_some_and(|interface| interface.up);
            if neighbor.up.as_ref().is_some_and(|up| !has_link(up.session.local)) {
                warn!("the link to neighbor {key} is down");
                neighbor.fail(&mut self.rib, ErrorKind::ADMINISTRATIVE_RESET.into());
            }
        }
    }
}
