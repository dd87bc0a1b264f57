//! Gives up root, and every capability that the configuration does not need.

use std::collections::BTreeMap;
use std::io;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use nix::unistd::{self, Uid, User};
use rustix::process::{Resource, Rlimit};
use rustix::thread::{self, CapabilitySet, CapabilitySets};

use crate::config::Config;

/// The capabilities that a configuration needs, by name, each with what it is for.
fn needs(config: &Config) -> BTreeMap<&'static str, (CapabilitySet, &'static str)> {
    let te = &config.te;
    let listening = config.listen.iter().chain(&config.api.http).chain(&te.flow.listen).map(|address| address.port());
    let mut ports = listening
        .chain(config.bmp_in.iter().map(|bmp| bmp.listen.port()))
        .chain(te.hop_by_hop.iter().map(|it| it.port))
        .chain(te.virtual_peering.iter().map(|it| it.probe_port));
    let samples = !te.flow.interfaces.is_empty() || te.deflection.is_some() || te.hop_by_hop.is_some();
    let discovers = config.ranges.iter().any(|range| range.interface.is_some());
    let all = [
        (config.kernel.install, "CAP_NET_ADMIN", CapabilitySet::NET_ADMIN, "installing routes"),
        (ports.any(|port| port < 1024), "CAP_NET_BIND_SERVICE", CapabilitySet::NET_BIND_SERVICE, "a port below 1024"),
        (samples, "CAP_NET_RAW", CapabilitySet::NET_RAW, "sampling a link"),
        (discovers, "CAP_NET_RAW", CapabilitySet::NET_RAW, "an unnumbered link"),
        (config.all_neighbors().any(|it| it.bfd.is_some()), "CAP_SYS_NICE", CapabilitySet::SYS_NICE, "BFD's priority"),
    ];
    all.into_iter().filter(|(needed, ..)| *needed).map(|(_, name, bit, purpose)| (name, (bit, purpose))).collect()
}

/// Does nothing unless `user` is set. Capabilities belong to threads, so this must come before there is a second.
pub(crate) fn reduce(config: &Config, socket: &Path) -> Result<()> {
    let Some(name) = &config.user else { return Ok(()) };
    let user = User::from_name(name)?.with_context(|| {
        format!("there is no user {name}; add one with `useradd --system {name}`, or remove `user`")
    })?;
    if Uid::effective() != user.uid {
        ensure!(Uid::effective().is_root(), "only root can change to the user {name}; start Weir as one of the two");
        let archive = config.archive.iter().map(|archive| &*archive.directory);
        for directory in archive.chain(socket.parent()).chain([&*config.state_dir]) {
            provide(directory, &user).with_context(|| format!("cannot make {} for {name}", directory.display()))?;
        }
        thread::set_keep_capabilities(true)?;
        let changed = unistd::setgroups(&[user.gid]).and_then(|()| unistd::setgid(user.gid));
        changed.and_then(|()| unistd::setuid(user.uid)).with_context(|| format!("cannot change to the user {name}"))?;
    }
    // One that is missing is named by whatever then fails for want of it.
    let wanted = needs(config).into_values().fold(CapabilitySet::empty(), |all, (bit, _)| all | bit);
    let kept = wanted & thread::capabilities(None)?.permitted;
    let sets = CapabilitySets { effective: kept, permitted: kept, inheritable: CapabilitySet::empty() };
    thread::set_capabilities(None, sets)
        .and_then(|()| thread::set_no_new_privs(true))
        .context("cannot drop capabilities")
}

/// A directory that exists is left as it is, since it may be one that others use.
fn provide(directory: &Path, user: &User) -> io::Result<()> {
    if directory.as_os_str().is_empty() || directory.exists() {
        return Ok(());
    }
    std::fs::create_dir_all(directory)?;
    std::os::unix::fs::chown(directory, Some(user.uid.as_raw()), Some(user.gid.as_raw()))
}

/// Fails if a new configuration cannot work without a capability that was given up. BFD can, at ordinary priority.
pub(crate) fn suffice(running: &Config, config: &Config) -> Result<()> {
    // What runs already has shown that it does not need more, as where low ports are open to all.
    let held = needs(running).into_values().fold(thread::capabilities(None)?.effective, |all, (bit, _)| all | bit);
    let lacks = |(bit, _): &(CapabilitySet, &str)| !held.contains(*bit) && *bit != CapabilitySet::SYS_NICE;
    match needs(config).into_iter().find(|(_, need)| config.user.is_some() && lacks(need)) {
        Some((name, (_, purpose))) => {
            bail!("{purpose} needs {name}, which this daemon does not have; restart it to apply this configuration")
        }
        None => Ok(()),
    }
}

/// A range of a thousand neighbors needs more than the usual soft limit of 1,024 files.
pub(crate) fn allow_many_files() {
    let Rlimit { maximum, .. } = rustix::process::getrlimit(Resource::Nofile);
    // Where it is refused, `accept` says that it is out of files.
    let _ = rustix::process::setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
}
