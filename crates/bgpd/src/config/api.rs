//! `[api]`.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use schemars::JsonSchema;
use serde::Deserialize;

use super::DEFAULT_SOCKET;
use super::fault::{Checked, require};
use super::secret::{self, Password, Secret};
use super::values::Any;

/// Guessing is limited only by the speed of the network.
const LEAST_TOKEN_LEN: usize = 16;

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Api {
    pub(crate) socket: PathBuf,
    pub(crate) http: Option<SocketAddr>,
    /// Without one, nothing can be changed over TCP.
    pub(crate) token: Option<Password>,
    /// The names by which a browser may reach `http`.
    pub(crate) hosts: Vec<String>,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub(super) struct ApiSection {
    socket: Option<PathBuf>,
    http: Option<SocketAddr>,
    token: Option<Secret>,
    hosts: Any<String>,
}

impl ApiSection {
    pub(super) fn check(self, directory: &Path) -> Checked<Api> {
        let token = secret::read(self.token.as_ref(), directory)?;
        if let Some((place, token)) = self.token.as_ref().zip(token.as_ref()) {
            require(self.http.is_some(), place, "a token goes with `http`; the socket needs none")?;
            let sound = token.as_bytes().len() >= LEAST_TOKEN_LEN && token.as_bytes().iter().all(u8::is_ascii_graphic);
            require(sound, place, "a token is 16 to 80 characters of ASCII, with no space")?;
        }
        Ok(Api { socket: self.socket.unwrap_or(DEFAULT_SOCKET.into()), http: self.http, token, hosts: self.hosts.0 })
    }
}
