//! The RPKI caches: a task for each, whose records the RIB holds as one union.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex, PoisonError};

use anyhow::Result;
use rib::Attestation;
use tokio::sync::oneshot;

use super::{Engine, EngineHandle};
use crate::api::services as model;
use crate::config::Cache;
use crate::net::Tasks;
use crate::net::rtr::{CacheStatus, Client};

struct Running {
    status: Arc<Mutex<CacheStatus>>,
    /// Dropping it has the task take its records back and end.
    _stop: oneshot::Sender<()>,
}

#[derive(Default)]
pub(super) struct Caches(BTreeMap<Cache, Running>);

impl Caches {
    pub(super) fn configure(&mut self, wanted: &BTreeSet<Cache>, tasks: &Tasks, engine: &EngineHandle) {
        self.0.retain(|cache, _| wanted.contains(cache));
        for cache in wanted {
            self.0.entry(cache.clone()).or_insert_with(|| {
                let ((_stop, stopped), status) = (oneshot::channel(), Arc::<Mutex<_>>::default());
                tasks.runtime.spawn(Client::new(cache.clone(), engine.clone(), status.clone()).run(stopped));
                Running { status, _stop }
            });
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
        let describe = |(cache, running): (&Cache, &Running)| {
            let CacheStatus { connected, version, serial, roas, aspas, updated, last_error } =
                running.status.lock().unwrap_or_else(PoisonError::into_inner).clone();
            let (server, age_seconds) = (cache.server.0.clone(), updated.map(|at| at.elapsed().as_secs()));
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
