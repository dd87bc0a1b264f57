//! What a session negotiated, as far as it changes the bytes.

use crate::Family;

/// Whether the other speaker is in our AS.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Peering {
    /// iBGP. Every attribute is kept, so this is also the way to read a capture or a log.
    Internal,
    /// eBGP. LOCAL_PREF, ORIGINATOR_ID and CLUSTER_LIST are dropped on receipt (RFC 7606 §7).
    External,
    /// Another member AS of our confederation. LOCAL_PREF is kept (RFC 5065 §5.2).
    Confederation,
}

/// The encoding of one direction of a session. Start from [`Codec::default`] and set what differs.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Codec {
    /// AS numbers take four octets (RFC 6793). Default: true.
    pub four_octet_as: bool,
    /// The families whose NLRI carry a path identifier (RFC 7911). Default: none.
    pub add_path: Vec<Family>,
    /// Messages may be 65,535 octets long instead of 4,096 (RFC 8654). Default: false.
    pub extended_messages: bool,
    /// IPv4 routes may have IPv6 next hops (RFC 8950). Both forms are read and written either way. Default: false.
    pub extended_next_hop: bool,
    /// Default: [`Peering::Internal`].
    pub peering: Peering,
    /// The Tunnel Encapsulation attribute and the Encapsulation extended community are kept on receipt. RFC 9012 §11
    /// wants this off for eBGP unless configured. Default: true.
    pub tunnels: bool,
}

impl Default for Codec {
    fn default() -> Self {
        Self {
            four_octet_as: true,
            add_path: Vec::new(),
            extended_messages: false,
            extended_next_hop: false,
            peering: Peering::Internal,
            tunnels: true,
        }
    }
}

impl Codec {
    pub(crate) const CLASSIC_MESSAGE_LEN: usize = 4096;

    /// The length of the longest message, header included.
    pub fn max_message_len(&self) -> usize {
        if self.extended_messages { u16::MAX.into() } else { Self::CLASSIC_MESSAGE_LEN }
    }

    /// Whether the family's NLRI carry a path identifier.
    #[inline]
    pub fn has_path_ids(&self, family: Family) -> bool {
        self.add_path.contains(&family)
    }
}
