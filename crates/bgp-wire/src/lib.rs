//! BGP-4 messages, MRT records and BMP: bytes to values and back.
//!
//! The crate does no I/O of its own and never panics on input. What a session negotiated is a [`Codec`], and nothing
//! is guessed from the bytes. A fault that must end the session comes back as the [`Notification`] to send; the milder
//! faults of RFC 7606 are already dealt with in the [`Update`], which lists them.
//!
//! ```
//! use bgp_wire::{Asn, Attributes, Codec, Family, Message, NextHop, Nlri, Origin, UpdateWriter};
//!
//! let mut attributes = Attributes::new(Origin::Igp);
//! attributes.prepend(&[Asn(64500)])?;
//! let route = Nlri::new("203.0.113.0/24".parse()?, 0);
//! let next_hop = NextHop::new("192.0.2.1".parse()?);
//!
//! let codec = Codec::default();
//! let mut bytes = Vec::new();
//! UpdateWriter::new(&codec, Family::IPV4_UNICAST, &mut bytes).announce(&attributes, &next_hop, [route])?;
//!
//! let Message::Update(update) = Message::decode(bytes.into(), &codec)? else { unreachable!() };
//! assert_eq!(update.attributes.as_path().to_string(), "64500");
//! assert_eq!(update.announced[0].nlri.iter().next(), Some(route));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

#![warn(missing_docs)]

mod as_path;
mod attribute;
pub mod bfd;
pub mod bmp;
mod capability;
mod codec;
mod community;
mod error;
mod family;
pub mod link_state;
mod message;
pub mod mrt;
mod next_hop;
mod nlri;
mod notification;
mod open;
mod reader;
pub mod tunnel;
mod update;
mod update_writer;

pub use as_path::{AsPath, Asn, Segment, SegmentKind};
pub use attribute::{Aggregator, AttributeCode, AttributeFault, Attributes, Handling, Origin, RawAttribute};
pub use capability::{AddPath, Capability, GracefulRestart, LongLived, Role};
pub use codec::{Codec, Peering};
pub use community::{Community, CommunityKind, ExtendedCommunity, Ipv6ExtendedCommunity, LargeCommunity};
pub use error::{Malformed, ParseError, TooLong};
pub use family::Family;
pub use message::{Message, RouteRefresh};
pub use next_hop::NextHop;
pub use nlri::{Nlri, NlriList};
pub use notification::{ErrorKind, Notification};
pub use open::Open;
pub use update::{Announcement, Update};
pub use update_writer::UpdateWriter;
