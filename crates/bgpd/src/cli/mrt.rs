//! MRT files that go to the daemon or come from it. They are opened here, with the rights of whoever gave the command.

use std::net::IpAddr;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use hyper::Method;

use super::client::{Body, Client};
use crate::api::model::MrtQuery;

pub(super) fn load(client: &Client, path: &Path, next_hops: &[IpAddr], allow_as_sets: bool) -> Result<Body> {
    let mut query = MrtQuery { allow_as_sets, ..MrtQuery::default() };
    for &address in next_hops {
        let repeated = match address {
            IpAddr::V4(address) => query.ipv4_next_hop.replace(address).is_some(),
            IpAddr::V6(address) => query.ipv6_next_hop.replace(address).is_some(),
        };
        ensure!(!repeated, "give at most one --next-hop of each family");
    }
    let content = crate::mrt::open(path)?;
    client.upload(Method::POST, "mrt", query, content).with_context(|| format!("cannot load {}", path.display()))
}

pub(super) fn dump(client: &Client, path: &Path) -> Result<()> {
    crate::files::save(crate::progress::bytes("Dumping", 0).wrap_read(client.get("mrt", ())?), path)
}
