//! The HTTP API. The Unix socket serves all of it; over TCP, a change needs the token.

pub(crate) mod deflection;
mod guard;
mod handlers;
pub(crate) mod hop_by_hop;
mod metrics;
pub(crate) mod model;
mod openapi;
mod routes;
mod server;
pub(crate) mod services;
pub(crate) mod te;
pub(crate) mod tunnels;
pub(crate) mod virtual_peering;
mod web;

pub(crate) use server::Server;

/// An error that the API answers with 404.
#[derive(Debug)]
pub(crate) struct NotFound(pub(crate) String);

impl std::fmt::Display for NotFound {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for NotFound {}
