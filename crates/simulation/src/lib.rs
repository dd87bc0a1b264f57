//! Runs a whole network of the I/O-free cores in virtual time, from a seed.
//!
//! One AS of several borders has every traffic-engineering module on, among providers, a customer and a distant stub.
//! Every router is the real `session` and `rib`, and they exchange real bytes. For a while things go wrong at random.
//! Then the network must come to rest, and what each router holds is compared with a plain reference.
//!
//! The daemon's own wiring of these cores does I/O, so it is written again here, and the labs test the real one.

mod design;
mod disturb;
mod forwarding;
mod interior;
mod network;
mod reference;
mod router;
mod steering;
mod transport;

use network::Network;

/// What is checked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Check {
    /// Sessions, routes and steering come to rest.
    Settles,
    /// Each router holds what its neighbors should have sent, and no path besides.
    Routes,
    /// The kernel has the best path, or the steering.
    Kernel,
    /// Steering follows a path that exists.
    LivePaths,
    /// No steering reaches another AS.
    Contained,
    NoLoop,
    NoHole,
}

#[derive(Debug)]
pub struct Violation {
    pub check: Check,
    pub detail: String,
}

type Checked<T = ()> = Result<T, Violation>;

fn require(holds: bool, check: Check, detail: impl FnOnce() -> String) -> Checked {
    if holds { Ok(()) } else { Err(Violation { check, detail: detail() }) }
}

/// A fault to plant, to show that a check can fail.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Fault {
    /// Withdrawals are ignored.
    LostWithdrawal,
    /// A neighbor's paths outlive its session.
    StuckPath,
    /// The kernel is not told of a route's change.
    DeafKernel,
    /// The arbiter takes every link to have a path.
    BlindArbiter,
    /// Steering is originated as an ordinary route.
    Leak,
    /// The optimiser's moves are forgotten in every interval.
    Restless,
    /// Splitting sends a share back the way it came.
    Bounce,
    /// A tunnel is used whether or not its probes are answered.
    UnprobedTunnel,
}

/// What a run went through, to show that it tested something.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tally {
    pub disturbances: u64,
    pub sessions_lost: u64,
    pub updates: u64,
    /// Steerings that were applied: by egress, deflection and virtual peering.
    pub steerings: [u64; 3],
    /// Routers that were splitting hop by hop at the end.
    pub splits: u64,
}

impl std::ops::AddAssign for Tally {
    fn add_assign(&mut self, other: Self) {
        self.disturbances += other.disturbances;
        self.sessions_lost += other.sessions_lost;
        self.updates += other.updates;
        self.splits += other.splits;
        self.steerings.iter_mut().zip(other.steerings).for_each(|(sum, more)| *sum += more);
    }
}

/// With `narrate`, it prints what happens.
pub fn run(seed: u64, fault: Option<Fault>, narrate: bool) -> Result<Tally, Violation> {
    let mut network = Network::new(seed, fault, narrate);
    network.live_through_trouble()?;
    network.settle()?;
    reference::check(&network)?;
    forwarding::check(&network)?;
    Ok(network.tally())
}
