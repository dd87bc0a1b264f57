//! What the RIB tells others and learns from them without BGP: BMP in both directions, and MRT archives.

mod archive;
mod routers;
mod station;

use std::collections::BTreeMap;

use anyhow::Result;
use bgp_wire::Update;
use rib::{Outgoing, Rib, SourceId};

use super::neighbors::{Established, Neighbors};
use super::{Engine, EngineHandle};
use crate::api::services as model;
use crate::config::{self, Config};
use crate::net::Tasks;

/// What the neighbors' side of the engine reports to.
#[derive(Default)]
pub(super) struct Monitoring {
    stations: BTreeMap<config::Station, station::Station>,
    archive: Option<archive::Archiver>,
    routers: routers::Routers,
}

impl Monitoring {
    /// The part of a reload that can fail. After an error, apply the old configuration again.
    pub(super) fn listen(
        &mut self,
        config: &Config,
        rib: &mut Rib,
        tasks: &Tasks,
        engine: &EngineHandle,
    ) -> Result<()> {
        self.routers.configure(config.bmp_in.as_ref(), rib, tasks, engine)
    }

    pub(super) fn configure(&mut self, config: &Config, tasks: &Tasks, engine: &EngineHandle) {
        self.stations.retain(|station, _| config.stations.contains(station));
        for wanted in &config.stations {
            self.stations.entry(wanted.clone()).or_insert_with(|| station::Station::spawn(wanted, tasks, engine));
        }
        if self.archive.as_ref().map(|running| &running.config) != config.archive.as_ref() {
            self.archive = None;
            self.archive = config.archive.as_ref().map(|archive| archive::Archiver::spawn(archive, tasks, engine));
        }
    }

    pub(super) fn received(&mut self, up: &Established, update: &Update, frame: &[u8]) {
        self.archive.iter_mut().for_each(|archive| archive.log(up, update, frame));
    }

    pub(super) fn sent(&mut self, neighbor: SourceId, outgoing: &Outgoing) {
        self.stations.values_mut().for_each(|station| station.sent(neighbor, outgoing));
    }

    /// Does a little of what is waiting, and says whether more could be done now.
    pub(super) fn work(&mut self, config: &Config, rib: &mut Rib, neighbors: &Neighbors) -> bool {
        self.archive.iter_mut().for_each(|archive| archive.flush(neighbors));
        let changed = rib.take_changed(self.stations.values().any(station::Station::is_connected));
        self.stations.values_mut().fold(false, |more, station| station.work(&changed, config, rib, neighbors) | more)
    }
}

impl Engine {
    pub(crate) fn monitoring(&self) -> model::Monitoring {
        let Monitoring { stations, archive, routers } = &self.monitoring;
        model::Monitoring {
            stations: stations.values().map(station::Station::describe).collect(),
            routers: routers.describe(&self.rib),
            mrt: archive.as_ref().map(archive::Archiver::describe),
        }
    }
}
