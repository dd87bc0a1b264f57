//! One neighbor: it joins its task to its source and its Adj-RIB-Out in the RIB.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bgp_wire::{ErrorKind, Family, Notification, RouteRefresh};
use rib::{Export, Exterior, Import, Rib, Source, SourceId};
use session::Reason;
use tracing::info;

use crate::config::{self, NeighborKey};
use crate::engine::carrier::{self, Said};
use crate::engine::monitoring::Monitoring;
use crate::engine::restart::Stale;
use crate::engine::underlay::Underlay;
use crate::net::{Command, Heard, NeighborHandle, Output, Session, SessionId};

/// A neighbor that promises no End-of-RIB has sent its table once it has been silent this long.
const QUIET: Duration = Duration::from_secs(3);
/// UPDATEs that the RIB prepares for at a time.
const ANTICIPATED: usize = 32;

pub(in crate::engine) struct Established {
    pub(in crate::engine) session: Session,
    pub(in crate::engine) source: SourceId,
    /// What waits for a module's [`Carrier`](crate::engine::carrier::Carrier).
    pub(in crate::engine) said: Vec<Said>,
    /// The families whose End-of-RIB has not come yet.
    loading: Vec<Family>,
    /// The families whose answer to a refresh has begun.
    refreshing: Vec<Family>,
    last_update: Instant,
    /// The RIB had nothing more for it when last asked.
    drained: bool,
}

impl Established {
    /// Has the family's routes sent once more, by whoever holds them.
    pub(super) fn send_again(&mut self, family: Family, rib: &mut Rib) {
        if is_foreign(&family) {
            self.said.push(Said::Refresh(family));
        } else {
            rib.refresh(self.source, family, self.session.terms.enhanced_route_refresh);
        }
    }

    pub(in crate::engine) fn has_all(&self) -> bool {
        self.drained
    }

    /// RFC 4724 §4.1: a neighbor that is restarting too is not waited for, since it waits for us.
    pub(super) fn has_sent_its_table(&self) -> bool {
        let silent = self.last_update.elapsed() > QUIET;
        self.loading.is_empty()
            || self.session.terms.restart.as_ref().map_or(silent, |restart| restart.offer.restarting)
    }

    /// Whether it has been asked to keep our routes through a restart.
    pub(super) fn keeps_our_routes(&self, config: &config::Neighbor) -> bool {
        self.session.terms.restart.is_some() && config.session.restart.is_some_and(|ours| ours.time.is_some())
    }
}

pub(in crate::engine) struct Neighbor {
    pub(in crate::engine) config: Arc<config::Neighbor>,
    pub(in crate::engine) task: NeighborHandle,
    pub(in crate::engine) up: Option<Established>,
    /// The source of its last session, while that one's routes are kept and there is no new session.
    pub(in crate::engine) kept: Option<SourceId>,
    pub(in crate::engine) stale: Stale,
    /// Its routes are kept as if it had not failed, until it has sent them again or until then.
    pub(in crate::engine) hidden_until: Option<Instant>,
    /// How its last session ended.
    pub(in crate::engine) last_end: Option<Reason>,
    pub(in crate::engine) draining: bool,
    /// It came from a range, and is forgotten some time after its session.
    pub(in crate::engine) dynamic: bool,
    /// A module has opened it, and will close it.
    pub(in crate::engine) on_demand: bool,
    /// It was stopped for passing its prefix limit.
    pub(super) over_limit: bool,
}

/// Whether a module holds the family's routes, and not the RIB.
fn is_foreign(family: &Family) -> bool {
    !rib::FAMILIES.contains(family)
}

impl Neighbor {
    pub(super) fn new(config: Arc<config::Neighbor>, task: NeighborHandle) -> Self {
        let stale = Stale::default();
        Self {
            config,
            task,
            up: None,
            kept: None,
            stale,
            hidden_until: None,
            last_end: None,
            draining: false,
            dynamic: false,
            on_demand: false,
            over_limit: false,
        }
    }

    pub(in crate::engine) fn source(&self) -> Option<SourceId> {
        self.up.as_ref().map(|up| up.source).or(self.kept)
    }

    pub(super) fn configure(&mut self, config: &config::Neighbor, rib: &mut Rib) {
        let old = std::mem::replace(&mut self.config, Arc::new(config.clone()));
        if old.enabled && !config.enabled {
            self.stop(rib, ErrorKind::ADMINISTRATIVE_SHUTDOWN.into(), None);
        } else if old.is_reset_by(config) {
            self.end(rib, ErrorKind::OTHER_CONFIGURATION_CHANGE.into());
        }
        self.task.send(Command::Configure(self.config.clone()));
        // Whoever changes the limit of a neighbor that it stopped means to let the neighbor in again.
        let limit_lifted = self.over_limit && old.import.limit != config.import.limit;
        if config.enabled && (!old.enabled || limit_lifted) {
            self.start();
        }
    }

    /// Our end of the session may have gained or lost addresses, or the configuration may have changed.
    pub(super) fn sync_rules(&self, rib: &mut Rib, underlay: &Underlay) {
        if let Some(kept) = self.kept {
            let old = rib.import(kept);
            let (extended_next_hop, local_address, scope) = (old.extended_next_hop, old.local_address, old.scope);
            rib.set_import(kept, Import { extended_next_hop, local_address, scope, ..self.configured_import() });
        }
        let Some(Established { session, source, .. }) = &self.up else { return };
        let (config, terms) = (&self.config, &session.terms);
        rib.set_import(*source, self.import(session, underlay));
        let export = Export {
            policy: config.export.clone(),
            families: terms.families.clone(),
            codec: terms.send.clone(),
            paths: config.send_paths,
            next_hop_self: config.next_hop_self,
            own_next_hops: underlay.own_next_hops(session.local, config.is_direct()),
            default_route: config.default_originate,
            draining: self.draining,
            long_lived: terms.restart.as_ref().is_some_and(|restart| restart.long_lived.is_some()),
            exterior: Exterior { overridden_as: config.as_override.then_some(terms.asn), ..config.exterior },
        };
        rib.set_export(*source, &export);
    }

    fn configured_import(&self) -> Import {
        Import { draining: self.draining, direct: self.config.is_direct(), ..self.config.import.clone() }
    }

    fn import(&self, session: &Session, underlay: &Underlay) -> Import {
        Import {
            extended_next_hop: session.terms.receive.extended_next_hop,
            local_address: Some(session.local.ip()),
            scope: underlay.interface_of(session.local).map(|interface| interface.index.0),
            ..self.configured_import()
        }
    }

    pub(super) fn start(&mut self) {
        self.over_limit = false;
        self.task.send(Command::Start);
    }

    pub(super) fn stop(&mut self, rib: &mut Rib, notification: Notification, time: Option<Duration>) {
        self.end(rib, notification.clone());
        self.over_limit = notification.kind == ErrorKind::MAX_PREFIXES_REACHED;
        self.task.send(Command::Stop(notification, time));
    }

    pub(in crate::engine) fn reset(&mut self, rib: &mut Rib, notification: Notification) {
        self.end(rib, notification.clone());
        self.task.send(Command::Reset(notification));
    }

    /// The path to it is broken, whatever it may have said about restarting.
    pub(in crate::engine) fn fail(&mut self, rib: &mut Rib, notification: Notification) {
        if !self.hide(rib) {
            return self.reset(rib, notification);
        }
        self.last_end = Some(Reason::Sent { notification: notification.clone(), detail: None });
        self.task.send(Command::Reset(notification));
    }

    /// Ends the session and keeps its routes, if its failures are to be hidden. Failing again gains no time.
    fn hide(&mut self, rib: &mut Rib) -> bool {
        let Some((time, source)) = self.config.hide_failure.zip(self.source()) else { return false };
        info!("hiding the failure of {} where a backup covers it", rib.source(source).name);
        (self.up, self.kept, self.stale) = (None, Some(source), Stale::default());
        self.hidden_until.get_or_insert(Instant::now() + time);
        rib.hide(source);
        true
    }

    /// Withdraws its routes now, without waiting for the task to send the notification.
    fn end(&mut self, rib: &mut Rib, notification: Notification) {
        self.last_end = Some(Reason::Sent { notification, detail: None });
        self.drop_routes(rib);
    }

    fn drop_routes(&mut self, rib: &mut Rib) {
        self.source().into_iter().for_each(|source| rib.remove_source(source));
        (self.up, self.kept, self.stale, self.hidden_until) = Default::default();
    }

    pub(super) fn came_up(&mut self, key: &NeighborKey, session: Session, rib: &mut Rib, underlay: &Underlay) {
        let (relation, terms) = (self.config.relation, &session.terms);
        let source = Source {
            name: key.to_string(),
            relation,
            address: key.address,
            asn: terms.asn,
            router_id: terms.router_id,
        };
        let source = match self.kept.take_if(|&mut kept| rib.source(kept).asn == terms.asn) {
            Some(kept) => {
                rib.resume_source(kept, source);
                self.stale.resume(terms, self.config.stale_time, kept, rib);
                Some(kept)
            }
            None => {
                self.drop_routes(rib);
                rib.add_source(source, self.import(&session, underlay))
            }
        };
        let Some(source) = source else { return self.reset(rib, ErrorKind::OUT_OF_RESOURCES.into()) };
        let loading = terms.families.iter().copied().filter(|family| !is_foreign(family)).collect();
        let (said, refreshing) = Default::default();
        self.up = Some(Established {
            session,
            source,
            said,
            loading,
            refreshing,
            last_update: Instant::now(),
            drained: false,
        });
        self.sync_rules(rib, underlay);
    }

    pub(super) fn went_down(&mut self, id: SessionId, reason: Reason, rib: &mut Rib) {
        let Some(Established { session, source, .. }) = self.up.take_if(|up| up.session.id == id) else { return };
        self.kept = Some(source);
        let restart = session.terms.restart.filter(|restart| restart.survives(&reason) && self.hidden_until.is_none());
        let is_failure = reason
            .notification()
            .is_none_or(|it| [ErrorKind::HOLD_TIMER_EXPIRED, ErrorKind::BFD_DOWN].contains(&it.kind));
        if restart.is_none() && is_failure && self.hide(rib) {
            self.last_end = Some(reason);
            return;
        }
        match restart {
            Some(restart) => self.stale.keep(&restart, source, rib),
            None => self.stale = Stale::default(),
        }
        if self.stale.is_empty() {
            self.drop_routes(rib);
        } else {
            info!("keeping the routes of {} while it restarts", rib.source(source).name);
            rib.end_export(source);
        }
        self.last_end = Some(reason);
    }

    pub(super) fn expire_stale(&mut self, now: Instant, rib: &mut Rib) {
        self.source().into_iter().for_each(|source| self.stale.expire(now, source, rib));
        let is_back = self.up.as_ref().is_some_and(Established::has_sent_its_table);
        if self.hidden_until.take_if(|until| is_back || *until <= now).is_some() {
            self.up.iter().for_each(|up| rib.reveal(up.source));
        }
        if self.kept.is_some() && self.stale.is_empty() && self.hidden_until.is_none() {
            self.drop_routes(rib);
        }
    }

    pub(super) fn hear(
        &mut self,
        id: SessionId,
        batch: Vec<Heard>,
        rib: &mut Rib,
        underlay: &Underlay,
        monitoring: &mut Monitoring,
    ) {
        let Some(up) = self.up.as_mut().filter(|up| up.session.id == id) else { return };
        up.last_update = Instant::now();
        for (index, heard) in batch.iter().enumerate() {
            if index % ANTICIPATED == 0 {
                rib.anticipate(
                    up.source,
                    batch[index..].iter().take(ANTICIPATED).filter_map(|heard| Some(heard.update()?.0)),
                );
            }
            match *heard {
                Heard::Update(ref update, ref frame) => {
                    monitoring.received(up, update, frame);
                    rib.update(up.source, update, underlay);
                    if let Some(family) = update.end_of_rib {
                        up.loading.retain(|loading| *loading != family);
                        self.stale.end_of_rib(family, up.source, rib);
                    }
                    up.said.extend(carrier::concerns(update, is_foreign).then(|| Said::Update(update.clone())));
                }
                Heard::Refresh(RouteRefresh { family, subtype, .. }) => match subtype {
                    RouteRefresh::REQUEST => up.send_again(family, rib),
                    // RFC 7313 §4: under graceful restart, markers mean nothing before the End-of-RIB.
                    _ if up.session.terms.restart.is_some() && up.loading.contains(&family) => {}
                    RouteRefresh::BEGINNING => {
                        rib.mark_stale(up.source, family);
                        up.refreshing.extend((!up.refreshing.contains(&family)).then_some(family));
                    }
                    _ => up
                        .refreshing
                        .extract_if(.., |begun| *begun == family)
                        .for_each(|_| rib.purge_stale(up.source, family)),
                },
            }
        }
        self.task.send(Command::Free(batch));
    }

    pub(super) fn export(&mut self, rib: &mut Rib, monitoring: &mut Monitoring) -> bool {
        let Some(up) = &mut self.up else { return false };
        up.drained = false;
        let Ok(permit) = up.session.permits.clone().try_acquire_owned() else { return false };
        let outgoing = rib.poll_updates(up.source);
        up.drained = outgoing.is_none();
        if let Some(outgoing) = outgoing.filter(|outgoing| !outgoing.is_empty()) {
            monitoring.sent(up.source, &outgoing);
            self.task.send(Command::Send(up.session.id, Output::Routes(outgoing), permit));
        }
        !up.drained
    }
}
