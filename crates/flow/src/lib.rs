//! Traffic demand from flow exports and from this machine's own interfaces.
//!
//! ```text
//! datagrams ──► Collector ─┐
//!                          ├─ Record ──► Tally ══► (the routing table's thread) ──► HeavyHitters
//! interfaces ──► sampler ──┘
//! ```
//!
//! [`Collector`], [`Tally`] and [`HeavyHitters`] do no I/O and read no clock. [`Runner`] is the thread that owns the
//! sockets. Every table has a limit, so no input makes memory grow without bound.

mod collector;
mod crossing;
mod heavy_hitters;
mod live;
mod netflow5;
mod observer;
mod packet;
mod reader;
mod record;
mod sflow;
mod status;
mod tally;
mod templated;

pub use collector::{Collector, CollectorConfig};
pub use heavy_hitters::{Estimate, HeavyHitters};
pub use live::{Config, Error, Probe, Report, Runner, Sent};
pub use record::{Crossing, Direction, Exporter, IfIndex, InterfaceName, InvalidInterfaceName, Record};
pub use status::{ExporterStatus, Problem, Protocol, SamplerState, SamplerStatus, Status};
pub use tally::{Inbound, Tally};
