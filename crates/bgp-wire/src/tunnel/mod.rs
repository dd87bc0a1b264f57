//! The attributes that describe tunnels.
//!
//! Attribute 23 is the standard one ([`Tunnel`]). Attribute 19 ([`SafiTunnel`]) goes with the tunnel SAFI, whose NLRI
//! are ordinary [`Nlri`](crate::Nlri) with a `tunnel_id`.

mod encapsulation;
mod safi_specific;

pub use encapsulation::{Endpoint, SubTlv, Tunnel, TunnelType};
pub use safi_specific::SafiTunnel;
