//! The namespaces of one node.
//!
//! A node is a set of network, mount, UTS and PID namespaces that have no name and no file. All that keeps them alive
//! is their process 1, which waits on a pipe from the runner. There is therefore no clean-up to forget: when the runner
//! goes, even by SIGKILL, the pipe closes and the kernel removes the processes, the links and the files.
//!
//! A runner that is not root puts all nodes of a lab in one new user namespace, in which it is. A program with threads
//! cannot enter that, so commands go in through `nsenter`, and a socket is made by a child and passed back.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::AsFd;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixDatagram;
use std::os::unix::process::CommandExt;
use std::path::{Component, Path, PathBuf};
use std::process::{Child, Command, Stdio};

use anyhow::{Context, Result, bail, ensure};
use rustix::net::{
    self, RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer, SendAncillaryMessage, SendFlags,
};
use rustix::process::geteuid;
use rustix::thread::move_into_link_name_space;
use socket2::{Domain, Socket, Type};

use crate::process;

const PATH: &str = "/run/lab/bin:/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin";
/// The name of each node's process 1, by which `weir-lab exec` finds it.
const INIT: &str = "weir-lab-node";

/// A way into a running node.
#[derive(Clone, Copy, Debug)]
pub struct Namespaces {
    /// The parent of the node's process 1.
    pid: u32,
}

/// Keeps a node's namespaces alive until it is dropped.
pub(crate) struct Holder(Child);

/// A program of the host, with nothing of the caller's environment.
pub(crate) fn program(name: &str) -> Command {
    // Given a bare name and a new PATH, `Command` would fork, which is slow in a test that holds a full table.
    let found = PATH.split(':').map(|directory| Path::new(directory).join(name)).find(|path| path.is_file());
    let mut command = Command::new(found.unwrap_or(name.into()));
    command.env_clear().env("PATH", PATH).env("HOME", "/run").env("RUST_BACKTRACE", "1");
    command
}

impl Holder {
    /// Makes a node that can be linked to `sibling`.
    pub(crate) fn new(lab: &str, node: &str, sibling: Option<Namespaces>, weir: Option<&Path>) -> Result<Self> {
        let mut command = sibling.map_or_else(|| program("env"), Namespaces::as_owner);
        command.arg("unshare");
        if sibling.is_none() && !geteuid().is_root() {
            command.arg("--map-root-user");
        }
        command.args(["--net", "--mount", "--uts", "--pid", "--mount-proc", "--kill-child"]);
        command.args(["bash", "-c", include_str!("node-init.sh"), INIT, lab, node]).args(weir);
        // In a group of its own, so that Ctrl-C ends the runner first and the nodes through it.
        command.process_group(0).stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut holder = Self(command.spawn().context("cannot start a node")?);

        let mut line = String::new();
        BufReader::new(holder.0.stdout.take().context("no output")?).read_line(&mut line)?;
        if line != "ready\n" {
            let reason = io::read_to_string(holder.0.stderr.take().context("no output")?)?;
            bail!("cannot make node {node}: {}\nA lab needs root or unprivileged user namespaces.", reason.trim());
        }
        Ok(holder)
    }

    pub(crate) fn namespaces(&self) -> Namespaces {
        Namespaces { pid: self.0.id() }
    }
}

impl Drop for Holder {
    fn drop(&mut self) {
        // Waiting closes the pipe first.
        let _ = self.0.wait();
    }
}

impl Namespaces {
    /// Finds a node that another process of this user runs.
    pub fn find(lab: &str, node: &str) -> Option<Self> {
        let mark = format!("\0{INIT}\0{lab}\0{node}\0");
        let is_holder = |pid: &u32| {
            let ours = fs::metadata(format!("/proc/{pid}")).is_ok_and(|entry| entry.uid() == geteuid().as_raw());
            let line = fs::read_to_string(format!("/proc/{pid}/cmdline")).unwrap_or_default();
            ours && line.starts_with("unshare\0") && line.contains(&mark)
        };
        process::all().find(is_holder).map(|pid| Self { pid })
    }

    pub(crate) fn pid(self) -> u32 {
        self.pid
    }

    fn entry(self, kind: &str) -> String {
        format!("/proc/{}/ns/{kind}", self.pid)
    }

    /// The start of a command that has the privileges of the lab, but is in none of its nodes.
    fn as_owner(self) -> Command {
        let mut command = program("nsenter");
        if !geteuid().is_root() {
            command.arg(format!("--user={}", self.entry("user"))).arg("--preserve-credentials");
        }
        command
    }

    /// The start of a command that is in the node's network, but sees the host's processes.
    pub(crate) fn in_network(self) -> Command {
        let mut command = self.as_owner();
        command.arg(format!("--net={}", self.entry("net")));
        command
    }

    /// The start of a command in the node: add the program and its arguments.
    pub fn command(self) -> Command {
        let mut command = self.in_network();
        for (option, kind) in [("mount", "mnt"), ("uts", "uts"), ("pid", "pid_for_children")] {
            command.arg(format!("--{option}={}", self.entry(kind)));
        }
        // Entering a mount namespace leaves a chroot, and with it the node's own /etc and /run.
        command.args(["root", "wd"].map(|option| format!("--{option}=/proc/{}/root", self.pid))).arg("--");
        command
    }

    /// Where the host finds a file of the node.
    pub(crate) fn path(self, inside: &str) -> Result<PathBuf> {
        let path = Path::new(inside);
        let private = ["/etc", "/run", "/var/lib"].iter().any(|directory| path.starts_with(directory));
        ensure!(
            private && path.components().all(|part| part != Component::ParentDir),
            "{inside} is not the node's own: only /etc, /run and /var/lib are"
        );
        Ok(format!("/proc/{}/root{inside}", self.pid).into())
    }

    /// A socket in the node's network, for use by any thread.
    pub(crate) fn socket(self, domain: Domain, kind: Type) -> Result<Socket> {
        let network = File::open(self.entry("net"))?;
        if geteuid().is_root() {
            let make = move || {
                move_into_link_name_space(network.as_fd(), None)?;
                Socket::new(domain, kind, None)
            };
            return Ok(std::thread::spawn(make).join().ok().context("cannot make a socket in the node")??);
        }
        let user = File::open(self.entry("user"))?;
        let (ours, theirs) = UnixDatagram::pair()?;
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
        let make = move || {
            for namespace in [&user, &network] {
                move_into_link_name_space(namespace.as_fd(), None)?;
            }
            let socket = Socket::new(domain, kind, None)?;
            let rights = [socket.as_fd()];
            let mut control = SendAncillaryBuffer::new(&mut space);
            control.push(SendAncillaryMessage::ScmRights(&rights));
            net::sendmsg(&theirs, &[IoSlice::new(&[0])], &mut control, SendFlags::empty())?;
            Ok(())
        };
        let mut child = program("true");
        #[allow(unsafe_code)]
        // SAFETY: between fork and exec, `make` only makes system calls. It neither allocates nor takes a lock.
        unsafe {
            child.pre_exec(make)
        };
        child.status().context("cannot make a socket in the node")?;

        let mut control = RecvAncillaryBuffer::new(&mut space);
        let flags = RecvFlags::CMSG_CLOEXEC | RecvFlags::DONTWAIT;
        net::recvmsg(&ours, &mut [IoSliceMut::new(&mut [0])], &mut control, flags)?;
        let socket = control.drain().find_map(|message| match message {
            RecvAncillaryMessage::ScmRights(mut rights) => rights.next(),
            _ => None,
        });
        Ok(socket.context("the node passed no socket")?.into())
    }
}
