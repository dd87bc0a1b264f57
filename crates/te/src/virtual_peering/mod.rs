//! Inbound traffic engineering: a distant network is asked to tunnel its traffic to the access link of our choice.
//!
//! It follows Quoitin and Bonaventure, "A Cooperative Approach to Interdomain Traffic Engineering" (2005). The
//! *requester* [chooses](choose) the peerings, and the *source* builds them.

mod admission;
mod choose;
mod evolution;
mod probe;
mod search;
mod wire;

pub use admission::{Evidence, HeadEnds, Refusal, Terms};
pub use choose::{Choice, Goal, Objective, Source, choose, lower_bound};
pub use evolution::evolve;
pub use probe::{Health, Prober};
pub use wire::{
    Answer, Controller, Direction, MAX_HEAD_ENDS, ProbeKey, Purpose, Report, Request, RouteKey, State, TUNNEL_TYPES,
    next_hop,
};
