//! A client of the API over TCP, which sends whatever it is told to.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};

use anyhow::{Context, Result, ensure};
use socket2::Type;
use weir_lab::Node;

/// For a configuration.
pub(crate) const API: &str = "[api]\nhttp = '127.0.0.1:8179'";

pub(crate) fn connect(node: &Node) -> Result<TcpStream> {
    let socket = node.socket(Type::STREAM, ([127, 0, 0, 1], 0).into())?;
    socket.connect(&SocketAddr::from(([127, 0, 0, 1], 8179)).into())?;
    Ok(socket.into())
}

/// The status and the body of an answer. One that refuses may come before the request has all gone.
pub(crate) fn exchange(mut stream: TcpStream, request: &[u8]) -> Result<(u16, String)> {
    let mut answer = Vec::new();
    let _ = (stream.write_all(request), stream.read_to_end(&mut answer));
    let answer = String::from_utf8_lossy(&answer);
    let (head, body) = answer.split_once("\r\n\r\n").with_context(|| format!("`{answer}` is not HTTP"))?;
    Ok((head.split(' ').nth(1).unwrap_or_default().parse()?, body.to_owned()))
}

/// `line` is a method and a path.
pub(crate) fn request(node: &Node, line: &str, headers: &[&str]) -> Result<(u16, String)> {
    let headers: String = headers.iter().map(|header| format!("{header}\r\n")).collect();
    exchange(connect(node)?, format!("{line} HTTP/1.0\r\n{headers}\r\n").as_bytes())
}

pub(crate) fn get(node: &Node, path: &str) -> Result<String> {
    let (status, body) = request(node, &format!("GET {path}"), &[])?;
    ensure!(status == 200, "{path}: {status} {body}");
    Ok(body)
}
