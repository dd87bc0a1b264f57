//! Makes the Linux kernel match a desired forwarding state, and reports what else the kernel holds.
//!
//! **Reading** needs no privileges. [`Monitor::spawn`] returns a [`Kernel`], which is plain data, and then sends
//! [`Event`]s from its own thread. The owner of the `Kernel` feeds them to [`Kernel::apply`], learns what [`Changed`],
//! and asks it to [`resolve`](Kernel::resolve) next hops, to find an [`Interface`], or for the [`Source`]s of a prefix
//! to redistribute. [`lookup`] asks the kernel itself for one prefix, and [`Queues`] for the load of links, from any
//! thread.
//!
//! **Writing** needs `CAP_NET_ADMIN`. [`Fib::spawn`] starts a thread that takes batches of [`Change`]s and keeps the
//! kernel equal to their sum, whatever links and operators do meanwhile. It owns what carries its [`Protocol`] number
//! and nothing else. [`Fib::stop`] removes all that; dropping a `Fib` leaves it forwarding.
//!
//! All of it acts on the network namespace of the calling thread.

mod forwarding;
mod group;
mod lookup;
mod netlink;
mod queues;
mod reader;
mod rule;
mod tunnel;
mod writer;

pub use forwarding::{Gateway, Hop, IfIndex, Protocol, RouteKind, TableId};
pub use group::{Fuse, Group, Member};
pub use lookup::{KernelRoute, lookup};
#[cfg(fuzzing)]
pub use netlink::fuzz;
pub use netlink::message::Family;
pub use queues::{Limit, LinkSample, Queue, Queues};
pub use reader::interface::{Address, Interface};
pub use reader::kernel::{Changed, Event, Kernel, Resolution, Source};
pub use reader::monitor::{Monitor, MonitorConfig};
pub use rule::{Mark, Rule, RuleAction};
pub use tunnel::{Admission, Delivery, Tunnel, TunnelKind, Tunnels};
pub use writer::fib::{Breaker, Change, Error, Fib, FibConfig, GroupId, Status, Target};
pub use writer::sysctl::Sysctls;
