//! Traffic engineering: which prefix should leave by which link, and why.
//!
//! Every algorithm works on one model of the [`Links`] and states its wishes as [`Steering`]. The [`Arbiter`] orders
//! the wishes, checks them against the paths that exist and yields the changes to apply.
//!
//! Nothing here does I/O or reads a clock, and chance comes from a seed, so the daemon, the offline commands and the
//! benchmarks run the same code and get the same answers.

mod arbiter;
pub mod deflection;
pub mod egress;
pub mod hop_by_hop;
mod link;
mod steering;
mod units;
pub mod virtual_peering;

pub use arbiter::{Arbiter, Change, Mode, Status};
pub use link::{Link, LinkError, LinkId, LinkName, LinkSet, Links, Paths};
pub use steering::{Module, Reason, Share, Steering};
pub use units::{Bps, UnixTime};
