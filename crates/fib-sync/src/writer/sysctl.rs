//! The sysctls that this crate sets, and their restoration.

use std::num::NonZeroU32;
use std::{fs, io};

const COMPATIBILITY_MODE: &str = "/proc/sys/net/ipv4/nexthop_compat_mode";
/// Since Linux 6.11. It serves IPv6 too.
const HASH_SEED: &str = "/proc/sys/net/ipv4/fib_multipath_hash_seed";
const HASH_POLICIES: [&str; 2] =
    ["/proc/sys/net/ipv4/fib_multipath_hash_policy", "/proc/sys/net/ipv6/fib_multipath_hash_policy"];
const HASH_FIELDS: [&str; 2] =
    ["/proc/sys/net/ipv4/fib_multipath_hash_fields", "/proc/sys/net/ipv6/fib_multipath_hash_fields"];

/// Whether sysctls may be set.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sysctls {
    Allowed,
    Forbidden,
}

/// A sysctl that holds our value until this is dropped.
pub(super) struct Override {
    path: &'static str,
    default: &'static str,
    ours: String,
}

/// Writes `new` if the sysctl holds `old`: any other value is the operator's choice.
fn swap(path: &str, old: &str, new: &str) -> io::Result<bool> {
    let expected = fs::read_to_string(path)?.trim() == old;
    if expected {
        fs::write(path, new)?;
    }
    Ok(expected)
}

impl Drop for Override {
    fn drop(&mut self) {
        if let Err(error) = swap(self.path, &self.ours, self.default) {
            tracing::warn!(%error, "cannot set {} back to {}", self.path, self.default);
        }
    }
}

pub(super) struct Tuning {
    sysctls: Sysctls,
    hash_policies: Option<Vec<Override>>,
    hash_seed: Option<Override>,
}

impl Tuning {
    pub(super) fn new(sysctls: Sysctls) -> Self {
        Self { sysctls, hash_policies: None, hash_seed: None }
    }

    /// Makes multipath routes hash ports as well as addresses, so that the flows between two hosts can be split.
    pub(super) fn split_by_flow(&mut self) {
        if self.hash_policies.is_none() {
            // Policy 1 ignores the seed for a packet that brings a hash along, from a veth or from the card. Policy 3
            // never does, and with the fields 0x37 it hashes the same: addresses, protocol and ports.
            let (policy, fields) = if self.hash_seed.is_some() { ("3", &HASH_FIELDS[..]) } else { ("1", &[][..]) };
            let mut set: Vec<Override> = fields.iter().filter_map(|path| self.set(path, "7", "55")).collect();
            set.extend(HASH_POLICIES.into_iter().filter_map(|path| self.set(path, "0", policy)));
            self.hash_policies = Some(set);
        }
    }

    pub(super) fn seed_hash(&mut self, seed: Option<NonZeroU32>) {
        let seed = seed.map(|seed| seed.to_string());
        if self.hash_seed.as_ref().map(|set| &set.ours) != seed.as_ref() {
            self.hash_seed = None;
            self.hash_seed = seed.and_then(|seed| self.set(HASH_SEED, "0", &seed));
            if self.hash_policies.take().is_some() {
                self.split_by_flow();
            }
        }
    }

    /// Keeps the kernel from announcing every route of a group that is replaced, while the result lives.
    ///
    /// Leaving compatibility mode off would hide the gateways of all routes on nexthop objects, zebra's too, from
    /// programs that do not know those objects, as BIRD 2 does not. So it is off for the one write only.
    pub(super) fn silence_routes(&mut self) -> Option<Override> {
        self.set(COMPATIBILITY_MODE, "1", "0")
    }

    fn set(&mut self, path: &'static str, default: &'static str, ours: &str) -> Option<Override> {
        if self.sysctls == Sysctls::Forbidden {
            return None;
        }
        match swap(path, default, ours) {
            Ok(swapped) => swapped.then(|| Override { path, default, ours: ours.into() }),
            Err(error) if error.kind() == io::ErrorKind::NotFound => None,
            Err(error) => {
                tracing::warn!(%error, "cannot set {path} to {ours}; going on without setting sysctls");
                self.sysctls = Sysctls::Forbidden;
                None
            }
        }
    }
}
