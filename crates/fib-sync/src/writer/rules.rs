//! Policy rules. They are few, so every change is made by comparing all of them with the kernel's.

use std::collections::BTreeSet;
use std::io;

use super::failures::Failures;
use crate::netlink::rule::{self, Listed};
use crate::netlink::socket::Socket;
use crate::{Protocol, Rule};

/// A deletion can take another rule of ours in place of the one meant, which the next round puts right.
const ROUNDS: usize = 8;

#[derive(Default)]
pub(super) struct Rules {
    pub(super) of_caller: BTreeSet<Rule>,
    pub(super) of_tunnels: BTreeSet<Rule>,
    /// Those that this run has asked for. Before the sweep, the others are an earlier run's, and stay.
    seen: BTreeSet<Rule>,
    pub(super) swept: bool,
    pub(super) due: bool,
}

impl Rules {
    /// Adds what is missing before it deletes what is not wanted, and tells whether all went well.
    pub(super) fn write(
        &mut self,
        socket: &mut Socket,
        protocol: Protocol,
        failures: &mut Failures,
    ) -> io::Result<bool> {
        let desired: BTreeSet<_> = self.of_caller.union(&self.of_tunnels).collect();
        if !self.swept {
            self.seen.extend(desired.iter().copied().cloned());
        }
        let before = failures.count;
        for _ in 0..ROUNDS {
            let mut missing = desired.clone();
            let mut strays = socket.collect(rule::dump, |message| Listed::parse(message, protocol))?;
            strays.retain(|listed| match &listed.rule {
                Some(rule) => !missing.remove(rule) && (self.swept || self.seen.contains(rule)),
                None => self.swept,
            });
            for wanted in missing {
                if let Err(refusal) = socket.call(|request| rule::add(request, wanted, protocol), |_| {}) {
                    failures.report(format_args!("cannot add a rule of priority {}: {refusal}", wanted.priority));
                }
            }
            for stray in &strays {
                match socket.call(|request| stray.delete(request), |_| {}) {
                    Err(refusal) if refusal.errno != libc::ENOENT => {
                        failures.report(format_args!("cannot delete a rule: {refusal}"));
                    }
                    _ => {}
                }
            }
            if strays.is_empty() || failures.count > before {
                return Ok(failures.count == before);
            }
        }
        Ok(false)
    }
}
