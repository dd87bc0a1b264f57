//! Says what to do about a TCP port that cannot be opened.

use std::fs;
use std::io::{self, ErrorKind};

/// `TCP_LISTEN`, as `/proc/net/tcp` writes it.
const LISTENING: &str = "0A";

/// `key` is the one in the configuration that names the port. The advice begins with its own punctuation.
pub(crate) fn advice(error: &io::Error, port: u16, key: &str) -> String {
    match error.kind() {
        ErrorKind::AddrInUse => match holder(port) {
            Some(program) => format!("; {program} has the port, so stop it or change `{key}`"),
            None => {
                format!("; another program has the port, and `ss -ltnp` as root names it; stop it or change `{key}`")
            }
        },
        ErrorKind::PermissionDenied => "; ports below 1024 need root or CAP_NET_BIND_SERVICE".to_owned(),
        _ => String::new(),
    }
}

/// Another user's process can be seen only by root.
fn holder(port: u16) -> Option<String> {
    let tables =
        ["tcp", "tcp6"].map(|name| fs::read_to_string(format!("/proc/net/{name}")).unwrap_or_default()).concat();
    let socket = |line: &str| {
        let fields: Vec<&str> = line.split_whitespace().collect();
        let inode = fields.get(9).filter(|_| fields[1].ends_with(&format!(":{port:04X}")) && fields[3] == LISTENING)?;
        Some(std::path::PathBuf::from(format!("socket:[{inode}]")))
    };
    let sockets: Vec<_> = tables.lines().filter_map(socket).collect();
    fs::read_dir("/proc").ok()?.flatten().find_map(|process| {
        let id: u32 = process.file_name().to_str()?.parse().ok()?;
        let mut files = fs::read_dir(process.path().join("fd")).ok()?.flatten();
        files.find(|file| fs::read_link(file.path()).is_ok_and(|target| sockets.contains(&target)))?;
        Some(format!("{} (process {id})", fs::read_to_string(process.path().join("comm")).ok()?.trim_end()))
    })
}
