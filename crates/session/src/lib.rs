//! The BGP state machine (RFC 4271 §8), with no I/O and no clock.
//!
//! The caller tells a [`Peer`] what happened and when, and then carries out the [`Action`]s that it polls.

pub mod bfd;
mod negotiate;
mod peer;
mod reason;
mod restart;

pub use negotiate::{Config, Negotiated};
pub use peer::{Action, Peer, Side, State};
pub use reason::Reason;
pub use restart::{PeerRestart, Restart, Restarted};
