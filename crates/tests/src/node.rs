//! One machine of a running lab: its commands, files, sockets and daemon.

use std::fs::{self, File};
use std::net::SocketAddr;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Output, Stdio};
use std::sync::{Mutex, MutexGuard, PoisonError};

use anyhow::{Context, Result, ensure};
use rustix::process::{Pid, Signal, kill_process, kill_process_group};
use serde::de::DeserializeOwned;
use socket2::{Domain, Socket, Type};

use crate::lab::{PATIENCE, poll};
use crate::namespace::{Holder, Namespaces};
use crate::process::{self, Usage};
use crate::topology::NodeSpec;

const LOG: &str = "/run/lab/log";
/// Ends a command that hangs, so that its test fails and says where.
const TIME_LIMIT: [&str; 3] = ["timeout", "--verbose", "300"];

/// A running node. Commands are split into words as a shell would, but no shell runs them.
pub struct Node {
    name: String,
    spec: NodeSpec,
    /// The `nsenter` whose only child is the daemon.
    daemon: Mutex<Option<Child>>,
    _holder: Holder,
    pub(crate) namespaces: Namespaces,
}

impl Node {
    pub(crate) fn new(name: String, spec: NodeSpec, holder: Holder) -> Result<Self> {
        let node = Self { name, spec, daemon: Mutex::default(), namespaces: holder.namespaces(), _holder: holder };
        for (path, content) in &node.spec.files {
            node.write(path, content)?;
        }
        if !node.spec.sysctls.is_empty() {
            let mut sysctl = node.command("sysctl -qw")?;
            sysctl.args(node.spec.sysctls.iter().map(|(key, value)| format!("{key}={value}")));
            node.check("sysctl", sysctl.output()?)?;
        }
        Ok(node)
    }

    /// The node's name in its topology.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// A command in the node, to spawn as the caller likes. It cannot outlive the lab.
    pub fn command(&self, line: &str) -> Result<Command> {
        self.wrapped(&[], line)
    }

    /// A program that has the node's network, and the host's files.
    pub fn in_network(&self, program: &str) -> Command {
        let mut command = self.namespaces.in_network();
        command.arg(program);
        command
    }

    fn wrapped(&self, wrapper: &[&str], line: &str) -> Result<Command> {
        let words = shlex::split(line).filter(|words| !words.is_empty());
        let mut command = self.namespaces.command();
        command.args(wrapper).args(words.with_context(|| format!("`{line}` is not a command"))?);
        command.envs(&self.spec.env).stdin(Stdio::null());
        Ok(command)
    }

    /// Runs a command, whatever its exit status.
    pub fn output(&self, line: &str) -> Result<Output> {
        Ok(self.wrapped(&TIME_LIMIT, line)?.output()?)
    }

    /// Runs a command that must succeed, and returns what it printed.
    pub fn run(&self, line: &str) -> Result<String> {
        self.check(line, self.output(line)?)
    }

    /// Runs a command that prints JSON.
    pub fn json<T: DeserializeOwned>(&self, line: &str) -> Result<T> {
        let text = self.run(line)?;
        serde_json::from_str(&text).with_context(|| format!("{}: `{line}` printed {text:.2000}", self.name))
    }

    pub(crate) fn check(&self, line: &str, Output { status, stdout, stderr }: Output) -> Result<String> {
        let (stdout, stderr) = (String::from_utf8_lossy(&stdout), String::from_utf8_lossy(&stderr));
        ensure!(status.success(), "{}: `{line}` ended with {status}\n{stdout:.2000}{stderr:.2000}", self.name);
        Ok(stdout.into_owned())
    }

    /// Sends a command's output to the node's log. A pipe would be held open by what it leaves in the background.
    fn logged(&self, mut command: Command) -> Result<Command> {
        let log = File::options().create(true).append(true).open(self.path(LOG)?)?;
        command.stdout(log.try_clone()?).stderr(log);
        Ok(command)
    }

    pub(crate) fn run_exec(&self) -> Result<()> {
        for line in &self.spec.exec {
            let status = self.logged(self.wrapped(&TIME_LIMIT, line)?)?.status()?;
            ensure!(status.success(), "{}: `{line}` ended with {status}\n{}", self.name, self.log());
        }
        Ok(())
    }

    /// Where the host finds a file of the node, which must be under `/etc`, `/run` or `/var/lib`.
    pub fn path(&self, inside: &str) -> Result<PathBuf> {
        self.namespaces.path(inside)
    }

    /// Writes a file of the node.
    pub fn write(&self, path: &str, content: impl AsRef<[u8]>) -> Result<()> {
        let outside = self.path(path)?;
        fs::create_dir_all(outside.parent().unwrap_or(Path::new("/")))?;
        fs::write(outside, content).with_context(|| format!("{}: cannot write {path}", self.name))
    }

    /// All that the daemon and the `exec` commands have printed.
    pub fn log(&self) -> String {
        let bytes = self.path(LOG).ok().and_then(|path| fs::read(path).ok()).unwrap_or_default();
        String::from_utf8_lossy(&bytes).into_owned()
    }

    /// A socket of the node, bound to `address`.
    pub fn socket(&self, kind: Type, address: SocketAddr) -> Result<Socket> {
        let socket = self.namespaces.socket(Domain::for_address(address), kind)?;
        socket.set_reuse_address(true)?;
        socket.bind(&address.into()).with_context(|| format!("{}: cannot bind {address}", self.name))?;
        Ok(socket)
    }

    fn daemon(&self) -> MutexGuard<'_, Option<Child>> {
        self.daemon.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Starts the node's `cmd`, if it has one.
    pub fn start(&self) -> Result<()> {
        let Some(line) = &self.spec.cmd else { return Ok(()) };
        let mut daemon = self.daemon();
        ensure!(daemon.is_none(), "{}: the daemon already runs", self.name);
        *daemon = Some(self.logged(self.command(line)?)?.process_group(0).spawn()?);
        Ok(())
    }

    /// The daemon's parent, which leads its process group, and the daemon.
    fn pids(&self) -> Result<(u32, u32)> {
        let parent = self.daemon().as_ref().with_context(|| format!("{}: no daemon runs", self.name))?.id();
        let child =
            poll(*PATIENCE, || self.alive(), || process::child_of(parent).context("the daemon has not started"));
        Ok((parent, child?))
    }

    /// Signals the daemon.
    pub fn signal(&self, signal: Signal) -> Result<()> {
        let (parent, daemon) = self.pids()?;
        let pid = |pid: u32| Pid::from_raw(pid.cast_signed()).context("no such process");
        if signal == Signal::STOP || signal == Signal::CONT {
            // `nsenter` stops when its child does, and has to go on with it.
            Ok(kill_process_group(pid(parent)?, signal)?)
        } else {
            Ok(kill_process(pid(daemon)?, signal)?)
        }
    }

    /// Ends the daemon with a signal, and returns how it ended.
    pub fn stop(&self, signal: Signal) -> Result<ExitStatus> {
        self.signal(signal)?;
        self.await_end()
    }

    /// Waits for a daemon that has been told to end, and returns how it ended.
    pub fn await_end(&self) -> Result<ExitStatus> {
        let status = poll(*PATIENCE, || Ok(()), || self.ended().context("the daemon still runs"))?;
        *self.daemon() = None;
        Ok(status)
    }

    fn ended(&self) -> Option<ExitStatus> {
        self.daemon().as_mut()?.try_wait().ok()?
    }

    /// Fails if the daemon ended without being told to.
    pub(crate) fn alive(&self) -> Result<()> {
        self.ended().map_or(Ok(()), |status| anyhow::bail!("the daemon of {} ended with {status}", self.name))
    }

    /// The processor time and memory that the daemon has used.
    pub fn usage(&self) -> Result<Usage> {
        process::usage(self.pids()?.1)
    }

    /// The same, summed over the node's processes of these names.
    pub fn usage_of(&self, names: &[&str]) -> Result<Usage> {
        let usages = process::in_namespace_of(self.pids()?.1, names).filter_map(|pid| process::usage(pid).ok());
        Ok(usages.fold(Usage::default(), |sum, each| Usage {
            cpu: sum.cpu + each.cpu,
            peak_bytes: sum.peak_bytes + each.peak_bytes,
            resident_bytes: sum.resident_bytes + each.resident_bytes,
        }))
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        // A stopped `nsenter` would never reap the daemon, and the node would never end.
        if let Some(mut daemon) = self.daemon().take() {
            if matches!(daemon.try_wait(), Ok(None)) {
                let _ = kill_process_group(Pid::from_child(&daemon), Signal::CONT);
            }
            std::thread::spawn(move || daemon.wait());
        }
    }
}
