//! The control packet of Bidirectional Forwarding Detection (RFC 5880 §4.1), without authentication.

use std::fmt;
use std::num::{NonZeroU8, NonZeroU32};
use std::time::Duration;

use crate::Malformed;

/// The UDP port of single-hop sessions (RFC 5881 §4).
pub const SINGLE_HOP_PORT: u16 = 3784;
/// The UDP port of multihop sessions (RFC 5883 §5).
pub const MULTIHOP_PORT: u16 = 4784;

const LEN: usize = 24;
const VERSION: u8 = 1;
const POLL: u8 = 0x20;
const FINAL: u8 = 0x10;
const AUTHENTICATION: u8 = 0x04;
const DEMAND: u8 = 0x02;
const MULTIPOINT: u8 = 0x01;

/// The state of one end of a session.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum State {
    /// Held down on purpose, which says nothing about the path.
    AdminDown,
    /// It does not hear the other end.
    Down,
    /// It hears the other end, which does not know that yet.
    Init,
    /// Both ends hear each other.
    Up,
}

impl fmt::Display for State {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(["admin-down", "down", "init", "up"][*self as usize])
    }
}

/// Why an end last changed its state. Five bits.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Diagnostic(pub u8);

impl Diagnostic {
    /// No cause is given.
    pub const NONE: Self = Self(0);
    /// Nothing arrived for the detection time.
    pub const EXPIRED: Self = Self(1);
    /// The other end said that it is down.
    pub const NEIGHBOR_DOWN: Self = Self(3);
    /// The session was switched off.
    pub const ADMIN_DOWN: Self = Self(7);
}

/// A packet's part in the poll sequence that confirms new intervals.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Sequence {
    /// It has none.
    None,
    /// It asks for an answer at once.
    Poll,
    /// It is that answer.
    Final,
}

/// A control packet. Weir loops no echo packets back, and says so in each.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Packet {
    /// The sender's state.
    pub state: State,
    /// Why that last changed.
    pub diagnostic: Diagnostic,
    /// Its part in a poll sequence.
    pub sequence: Sequence,
    /// The sender wants no periodic packets.
    pub demand: bool,
    /// After how many of the sender's intervals without a packet the receiver gives up.
    pub multiplier: NonZeroU8,
    /// The sender's name for the session.
    pub my_discriminator: NonZeroU32,
    /// The receiver's, once the sender knows it.
    pub your_discriminator: Option<NonZeroU32>,
    /// How often the sender would like to send.
    pub desired_transmit: Duration,
    /// The shortest interval at which it can receive, or zero for no packets at all.
    pub required_receive: Duration,
}

impl Packet {
    /// Reads a datagram, with the checks of RFC 5880 §6.8.6 that need no session.
    pub fn decode(datagram: &[u8]) -> Result<Self, Malformed> {
        let bytes = datagram.first_chunk::<LEN>().ok_or(Malformed("a BFD packet has at least 24 bytes"))?;
        let [first, flags, multiplier, length, ..] = *bytes;
        let word = |n: usize| u32::from_be_bytes(bytes.as_chunks().0[n]);
        let state = [State::AdminDown, State::Down, State::Init, State::Up][usize::from(flags >> 6)];
        let faults = [
            (first >> 5 != VERSION, "not BFD version 1"),
            (!(LEN..=datagram.len()).contains(&length.into()), "the length does not fit the datagram"),
            (flags & MULTIPOINT != 0, "the multipoint bit is set"),
            (flags & AUTHENTICATION != 0, "authentication is not in use"),
            (word(2) == 0 && matches!(state, State::Init | State::Up), "a session cannot be up with an unknown end"),
        ];
        if let Some((_, fault)) = faults.into_iter().find(|(found, _)| *found) {
            return Err(Malformed(fault));
        }
        Ok(Self {
            state,
            diagnostic: Diagnostic(first & 0x1f),
            sequence: match flags & (POLL | FINAL) {
                0 => Sequence::None,
                POLL => Sequence::Poll,
                FINAL => Sequence::Final,
                _ => return Err(Malformed("both the poll and the final bit are set")),
            },
            demand: flags & DEMAND != 0,
            multiplier: NonZeroU8::new(multiplier).ok_or(Malformed("the multiplier is zero"))?,
            my_discriminator: NonZeroU32::new(word(1)).ok_or(Malformed("the sender's discriminator is zero"))?,
            your_discriminator: NonZeroU32::new(word(2)),
            desired_transmit: Duration::from_micros(word(3).into()),
            required_receive: Duration::from_micros(word(4).into()),
        })
    }

    /// The datagram. An interval beyond the field's 71 minutes is cut to that.
    pub fn encode(&self) -> [u8; LEN] {
        let sequence = [0, POLL, FINAL][self.sequence as usize];
        let flags = (self.state as u8) << 6 | sequence | if self.demand { DEMAND } else { 0 };
        let micros = |time: Duration| time.as_micros().try_into().unwrap_or(u32::MAX);
        let words = [
            u32::from_be_bytes([VERSION << 5 | self.diagnostic.0 & 0x1f, flags, self.multiplier.get(), LEN as u8]),
            self.my_discriminator.get(),
            self.your_discriminator.map_or(0, NonZeroU32::get),
            micros(self.desired_transmit),
            micros(self.required_receive),
            0,
        ];
        std::array::from_fn(|at| words[at / 4].to_be_bytes()[at % 4])
    }
}
