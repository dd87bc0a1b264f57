//! The RPKI caches: a task for each, whose records the RIB holds as one union.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use anyhow::Result;
use rib::Attestation;
use tokio::sync::{oneshot, watch};

use super::{Engine, EngineHandle};
use crate::api::services as model;
use crate::config::{Cache, Server};
use crate::net::Tasks;
use crate::net::rtr::{CacheStatus, Client};

struct Running {
    status: Arc<Mutex<CacheStatus>>,
    expire: watch::Sender<Option<Duration>>,
    /// Dropping it has the task take its records back and end.
    _stop: oneshot::Sender<()>,
}

#[derive(Default)]
pub(super) struct Caches(BTreeMap<Server, Running>);

impl Caches {
    pub(super) fn configure(&mut self, wanted: &BTreeSet<Cache>, tasks: &Tasks, engine: &EngineHandle) {
        let wanted: BTreeMap<_, _> = wanted.iter().map(|cache| (&cache.server, cache.expire)).collect();
        self.0.retain(|server, _| wanted.contains_key(server));
        for (server, expire) in wanted {
            let running = self.0.entry(server.clone()).or_insert_with(|| {
                let ((_stop, stopped), status) = (oneshot::channel(), Arc::<Mutex<_>>::default());
                let (expire, watched) = watch::channel(expire);
                tasks.runtime.spawn(Client::new(server.clone(), watched, engine.clone(), status.clone()).run(stopped));
                Running { status, expire, _stop }
            });
            running.expire.send_if_modified(|old| std::mem::replace(old, expire) != expire);
        }
    }
}

impl Engine {
    pub(crate) fn attest(&mut self, records: &[Attestation], added: bool) -> Result<()> {
        records.iter().for_each(|record| if added { self.rib.attest(record) } else { self.rib.retract(record) });
        Ok(())
    }

    pub(crate) fn revalidate(&mut self) -> Result<()> {
        self.rib.revalidate();
        Ok(())
    }

    pub(crate) fn caches(&self) -> Vec<model::Cache> {
        let describe = |(server, running): (&Server, &Running)| {
            let CacheStatus { connected, version, serial, roas, aspas, updated, last_error } =
                running.status.lock().unwrap_or_else(PoisonError::into_inner).clone();
            let (server, age_seconds) = (server.0.clone(), updated.map(|at| at.elapsed().as_secs()));
            model::Cache {
                server,
                connected,
                version: serial.and(Some(version)),
                serial,
                roas,
                aspas,
                age_seconds,
                last_error,
            }
        };
        self.caches.0.iter().map(describe).collect()
    }
}
