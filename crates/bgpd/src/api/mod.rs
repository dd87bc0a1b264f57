//! The HTTP API. The Unix socket serves all of it; TCP serves only what changes nothing.

pub(crate) mod deflection;
mod handlers;
pub(crate) mod hop_by_hop;
pub(crate) mod model;
pub(crate) mod services;
pub(crate) mod te;
pub(crate) mod tunnels;
pub(crate) mod virtual_peering;

use std::fs::{self, Permissions};
use std::io::ErrorKind;
use std::net::SocketAddr;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use axum::extract::Request;
use axum::http::{Method, StatusCode};
use axum::middleware::{self, Next};
use axum::response::Response;
use tokio::net::{TcpListener, UnixListener};

use crate::engine::EngineHandle;

/// An error that the API answers with 404.
#[derive(Debug)]
pub(crate) struct NotFound(pub(crate) String);

impl std::fmt::Display for NotFound {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for NotFound {}

/// Removes the socket's file when dropped.
pub(crate) struct SocketFile(PathBuf);

impl Drop for SocketFile {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.0);
    }
}

pub(crate) struct Server {
    unix: UnixListener,
    file: SocketFile,
    tcp: Option<TcpListener>,
}

impl Server {
    pub(crate) async fn bind(socket: &Path, http: Option<SocketAddr>) -> Result<Self> {
        let (unix, file) =
            bind_unix(socket).with_context(|| format!("cannot open the API socket {}", socket.display()))?;
        let tcp = match http {
            Some(address) => {
                Some(TcpListener::bind(address).await.with_context(|| format!("cannot serve HTTP on {address}"))?)
            }
            None => None,
        };
        Ok(Self { unix, file, tcp })
    }

    pub(crate) fn serve(self, engine: EngineHandle) -> SocketFile {
        let router = handlers::router()
            .merge(services::router())
            .merge(te::router())
            .merge(hop_by_hop::router())
            .with_state(engine);
        if let Some(tcp) = self.tcp {
            tokio::spawn(axum::serve(tcp, router.clone().layer(middleware::from_fn(read_only))).into_future());
        }
        tokio::spawn(axum::serve(self.unix, router).into_future());
        self.file
    }
}

fn bind_unix(path: &Path) -> Result<(UnixListener, SocketFile)> {
    path.parent().map(fs::create_dir_all).transpose()?;
    if let Ok(found) = fs::symlink_metadata(path) {
        ensure!(found.file_type().is_socket(), "something else has that name");
        match std::os::unix::net::UnixStream::connect(path) {
            Ok(_) => bail!("another daemon is running on it"),
            Err(error) if error.kind() == ErrorKind::ConnectionRefused => fs::remove_file(path)?,
            Err(error) => return Err(error.into()),
        }
    }
    // Nobody can connect before `listen`, so the permissions are right from the first moment, whatever the umask.
    let socket = tokio::net::UnixSocket::new_stream()?;
    socket.bind(path)?;
    let file = SocketFile(path.to_owned());
    fs::set_permissions(path, Permissions::from_mode(0o660))?;
    Ok((socket.listen(128)?, file))
}

async fn read_only(request: Request, next: Next) -> Response {
    match *request.method() {
        Method::GET | Method::HEAD => next.run(request).await,
        _ => handlers::failure(StatusCode::FORBIDDEN, "changes are accepted only on the Unix socket".to_owned()),
    }
}
