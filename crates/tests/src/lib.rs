//! Brings containerlab topologies up as network namespaces, and drives what runs in them.
//!
//! A [`Topology`] comes from a file or from code, a [`Lab`] is one that runs, and a [`Node`] is one of its machines.
//! [`router`] reads and reconfigures the routing daemons, and [`peer`] is a BGP speaker that follows a script.

mod binary;
pub mod failover;
pub mod hop_by_hop;
mod lab;
pub mod load;
mod namespace;
mod node;
pub mod peer;
mod process;
pub mod router;
mod topology;
mod user_mode;

pub use lab::Lab;
pub use namespace::Namespaces;
pub use node::Node;
pub use process::Usage;
pub use rustix::process::Signal;
pub use topology::{NodeSpec, Topology};
pub use user_mode::{TUNNEL_DRIVERS, kernel_with};
