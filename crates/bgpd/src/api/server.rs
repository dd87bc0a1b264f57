//! The API's sockets, and the limits on their connections.

use std::fs::{self, Permissions};
use std::io::ErrorKind;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use axum::Router;
use axum::serve::Listener;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, UnixListener};
use tokio::sync::Semaphore;

use super::{guard, routes};
use crate::config;
use crate::engine::EngineHandle;

/// For each socket, so that no crowd on TCP can lock the operator out.
const MAX_CONNECTIONS: usize = 256;
const MAX_HEAD_BYTES: usize = 64 * 1024;
/// Over TCP, how long a request's head may take, and a connection may idle.
const HEAD_PATIENCE: Duration = Duration::from_secs(30);
/// Over TCP, how long an answer may lie unread.
const WRITE_PATIENCE: Duration = Duration::from_secs(120);
const BUSY: &[u8] = b"HTTP/1.1 503 Service Unavailable\r\ncontent-type: application/json\r\nconnection: close\r\n\
    content-length: 50\r\n\r\n{\"error\":\"the API has as many clients as it may\"}\n";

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
    config: config::Api,
}

impl Server {
    pub(crate) async fn bind(socket: &Path, config: &config::Api) -> Result<Self> {
        let (unix, file) = bind_unix(socket).map_err(|error| {
            let denied =
                error.downcast_ref::<std::io::Error>().is_some_and(|it| it.kind() == ErrorKind::PermissionDenied);
            let advice =
                if denied { "; give this user the directory, or name another socket with --socket" } else { "" };
            anyhow!("cannot open the API socket {}: {error:#}{advice}", socket.display())
        })?;
        let mut tcp = None;
        if let Some(address) = config.http {
            let listener = TcpListener::bind(address).await.map_err(|error| {
                anyhow!(
                    "cannot serve HTTP on {address}: {error}{}",
                    crate::net::advice(&error, address.port(), "api.http")
                )
            })?;
            socket2::SockRef::from(&listener).set_tcp_user_timeout(Some(WRITE_PATIENCE))?;
            tcp = Some(listener);
        }
        Ok(Self { unix, file, tcp, config: config.clone() })
    }

    pub(crate) fn serve(self, engine: EngineHandle) -> SocketFile {
        let router = routes::router().with_state(engine);
        if let Some(tcp) = self.tcp {
            let guard = axum::middleware::from_fn_with_state(Arc::new(self.config), guard::admit);
            tokio::spawn(accept(tcp, router.clone().layer(guard), Some(HEAD_PATIENCE)));
        }
        // `weir stop` waits on an idle connection.
        tokio::spawn(accept(self.unix, router, None));
        self.file
    }
}

async fn accept(mut listener: impl Listener, router: Router, patience: Option<Duration>) {
    let (room, mut http) = (Arc::new(Semaphore::new(MAX_CONNECTIONS)), http1::Builder::new());
    http.timer(TokioTimer::new()).header_read_timeout(patience).max_buf_size(MAX_HEAD_BYTES);
    loop {
        let (mut stream, _) = listener.accept().await;
        let Ok(place) = room.clone().try_acquire_owned() else {
            let _ = tokio::time::timeout(Duration::from_millis(10), stream.write_all(BUSY)).await;
            continue;
        };
        let connection = http.serve_connection(TokioIo::new(stream), TowerToHyperService::new(router.clone()));
        tokio::spawn(async move { drop((connection.await, place)) });
    }
}

fn bind_unix(path: &Path) -> Result<(UnixListener, SocketFile)> {
    path.parent().map(fs::create_dir_all).transpose()?;
    if let Ok(found) = fs::symlink_metadata(path) {
        ensure!(found.file_type().is_socket(), "something else has that name");
        match std::os::unix::net::UnixStream::connect(path) {
            Ok(_) => bail!("another daemon is running on it; stop that with `weir stop`"),
            Err(error) if error.kind() == ErrorKind::ConnectionRefused => fs::remove_file(path)?,
            Err(error) => return Err(error.into()),
        }
    }
    // Nobody can connect before `listen`, so the permissions are right from the first moment, whatever the umask.
    let socket = tokio::net::UnixSocket::new_stream()?;
    socket.bind(path)?;
    let file = SocketFile(path.to_owned());
    fs::set_permissions(path, Permissions::from_mode(0o660))?;
    Ok((socket.listen(1024).context("cannot listen")?, file))
}
