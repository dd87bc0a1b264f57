//! HTTP to the daemon's Unix socket, behind blocking readers.

use std::io::{self, BufRead, Read};
use std::path::PathBuf;

use anyhow::{Context, Result, anyhow, bail};
use bytes::{Buf, Bytes};
use futures_util::stream;
use http_body_util::{BodyExt, StreamBody};
use hyper::body::{Frame, Incoming};
use hyper::{Method, Request};
use hyper_util::rt::TokioIo;
use serde::Serialize;
use tokio::net::UnixStream;
use tokio::runtime::Runtime;

use crate::api::model::Failure;

const STOP_PATIENCE: std::time::Duration = std::time::Duration::from_secs(120);
const UPLOAD_CHUNK: u64 = 256 * 1024;

pub(super) struct Client {
    socket: PathBuf,
}

/// The body of an answer, fetched as it is read.
pub(super) struct Body {
    runtime: Runtime,
    incoming: Incoming,
    chunk: Bytes,
}

impl Client {
    pub(super) fn new(socket: PathBuf) -> Self {
        Self { socket }
    }

    pub(super) fn get(&self, route: &str, query: impl Serialize) -> Result<Body> {
        self.request(Method::GET, route, query)
    }

    pub(super) fn request(&self, method: Method, route: &str, query: impl Serialize) -> Result<Body> {
        self.upload(method, route, query, io::empty())
    }

    pub(super) fn upload(
        &self,
        method: Method,
        route: &str,
        query: impl Serialize,
        mut content: impl Read + Send + 'static,
    ) -> Result<Body> {
        let chunks = std::iter::from_fn(move || {
            let mut chunk = Vec::new();
            let read = content.by_ref().take(UPLOAD_CHUNK).read_to_end(&mut chunk);
            read.map(|len| (len > 0).then(|| Frame::data(Bytes::from(chunk)))).transpose()
        });
        let uri = format!("/v1/{route}?{}", serde_urlencoded::to_string(query)?);
        let request = Request::builder().method(method).uri(uri).header("host", "localhost");
        let request = request.body(StreamBody::new(stream::iter(chunks)))?;

        let runtime = tokio::runtime::Builder::new_current_thread().enable_io().build()?;
        let response = runtime.block_on(async {
            let stream = UnixStream::connect(&self.socket).await.map_err(|error| self.unreachable(&error))?;
            let (mut sender, connection) = hyper::client::conn::http1::handshake(TokioIo::new(stream)).await?;
            tokio::spawn(connection);
            sender.send_request(request).await.map_err(|error| match std::error::Error::source(&error) {
                Some(cause) if error.is_user() => anyhow!("{cause}"),
                _ => anyhow!("the daemon did not answer: {error}"),
            })
        })?;
        let status = response.status();
        let mut body = Body { runtime, incoming: response.into_body(), chunk: Bytes::new() };
        if !status.is_success() {
            let text = io::read_to_string(&mut body).context("the daemon's answer broke off")?;
            bail!(serde_json::from_str(&text).map_or(text, |failure: Failure| failure.error));
        }
        Ok(body)
    }

    /// The daemon closes an idle connection only by ending.
    pub(super) fn wait_until_gone(&self) -> Result<()> {
        let Ok(mut stream) = std::os::unix::net::UnixStream::connect(&self.socket) else { return Ok(()) };
        stream.set_read_timeout(Some(STOP_PATIENCE))?;
        match stream.read(&mut [0]) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => bail!("the daemon is still stopping"),
            _ => Ok(()),
        }
    }

    fn unreachable(&self, error: &io::Error) -> anyhow::Error {
        let advice = match error.kind() {
            io::ErrorKind::PermissionDenied => {
                "only its user and its group may use the socket, so use sudo or join that group"
            }
            _ => "start it with `weir run`, or name its socket with --socket",
        };
        anyhow!("cannot reach the daemon at {}: {error}; {advice}", self.socket.display())
    }
}

impl BufRead for Body {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        while self.chunk.is_empty()
            && let Some(frame) = self.runtime.block_on(self.incoming.frame())
        {
            let frame = frame.map_err(|error| io::Error::other(format!("the daemon's answer broke off: {error}")))?;
            self.chunk = frame.into_data().unwrap_or_default();
        }
        Ok(&self.chunk)
    }

    fn consume(&mut self, len: usize) {
        self.chunk.advance(len);
    }
}

impl Read for Body {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = self.fill_buf()?.read(buffer)?;
        self.consume(len);
        Ok(len)
    }
}
