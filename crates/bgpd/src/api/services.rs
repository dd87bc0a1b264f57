//! The API of RPKI caches, BMP and MRT archives.

use std::net::IpAddr;
use std::path::PathBuf;

use axum::Json;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::handlers::{Answer, Daemon};

#[derive(Serialize, Deserialize, JsonSchema)]
pub(crate) struct Cache {
    pub(crate) server: String,
    pub(crate) connected: bool,
    pub(crate) version: Option<u8>,
    pub(crate) serial: Option<u32>,
    pub(crate) roas: usize,
    pub(crate) aspas: usize,
    /// Since its last whole answer.
    pub(crate) age_seconds: Option<u64>,
    pub(crate) last_error: Option<String>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub(crate) struct Monitoring {
    pub(crate) stations: Vec<Station>,
    pub(crate) routers: Vec<Router>,
    pub(crate) mrt: Option<Archive>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub(crate) struct Station {
    pub(crate) station: String,
    pub(crate) connected: bool,
    pub(crate) up_to_date: bool,
    pub(crate) last_error: Option<String>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub(crate) struct Router {
    pub(crate) address: IpAddr,
    pub(crate) name: String,
    pub(crate) peers: usize,
    pub(crate) paths: u32,
    pub(crate) malformed: u64,
}

#[derive(Clone, Default, Serialize, Deserialize, JsonSchema)]
pub(crate) struct Archive {
    pub(crate) directory: PathBuf,
    /// The files that were last written.
    pub(crate) updates: Option<PathBuf>,
    pub(crate) table: Option<PathBuf>,
    pub(crate) lost_bytes: u64,
    pub(crate) last_error: Option<String>,
}

pub(super) async fn caches(engine: Daemon) -> Answer<Vec<Cache>> {
    Ok(Json(engine.call(|engine| Ok(engine.caches())).await?))
}

pub(super) async fn monitoring(engine: Daemon) -> Answer<Monitoring> {
    Ok(Json(engine.call(|engine| Ok(engine.monitoring())).await?))
}
