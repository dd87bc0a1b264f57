//! NOTIFICATION messages.

use std::fmt;

use crate::message::{self, HEADER_LEN};
use crate::{Codec, Family};

/// The error code and subcode of a NOTIFICATION.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct ErrorKind {
    /// The error code.
    pub code: u8,
    /// The subcode; 0 is unspecific.
    pub subcode: u8,
}

macro_rules! error_kinds {
    ($($code:literal $subcode:literal $name:ident $text:literal)*) => {
        impl ErrorKind {
            $(#[doc = concat!($code, "/", $subcode, ": ", $text, ".")]
            pub const $name: Self = Self { code: $code, subcode: $subcode };)*

            fn text(self) -> Option<&'static str> {
                match self { $(Self::$name => Some($text),)* _ => None }
            }
        }
    };
}

error_kinds! {
    1 0 MESSAGE_HEADER_ERROR "message header error"
    1 1 CONNECTION_NOT_SYNCHRONIZED "connection not synchronized"
    1 2 BAD_MESSAGE_LENGTH "bad message length"
    1 3 BAD_MESSAGE_TYPE "bad message type"
    2 0 OPEN_MESSAGE_ERROR "malformed OPEN"
    2 1 UNSUPPORTED_VERSION "unsupported version"
    2 2 BAD_PEER_AS "bad peer AS"
    2 3 BAD_BGP_IDENTIFIER "bad BGP identifier"
    2 4 UNSUPPORTED_OPTIONAL_PARAMETER "unsupported optional parameter"
    2 6 UNACCEPTABLE_HOLD_TIME "unacceptable hold time"
    2 7 UNSUPPORTED_CAPABILITY "unsupported capability"
    2 11 ROLE_MISMATCH "role mismatch"
    3 0 UPDATE_MESSAGE_ERROR "malformed UPDATE"
    3 1 MALFORMED_ATTRIBUTE_LIST "malformed attribute list"
    3 2 UNRECOGNIZED_WELL_KNOWN_ATTRIBUTE "unrecognized well-known attribute"
    3 3 MISSING_WELL_KNOWN_ATTRIBUTE "missing well-known attribute"
    3 4 ATTRIBUTE_FLAGS_ERROR "attribute flags error"
    3 5 ATTRIBUTE_LENGTH_ERROR "attribute length error"
    3 6 INVALID_ORIGIN "invalid ORIGIN"
    3 8 INVALID_NEXT_HOP "invalid NEXT_HOP"
    3 9 OPTIONAL_ATTRIBUTE_ERROR "optional attribute error"
    3 10 INVALID_NETWORK_FIELD "invalid network field"
    3 11 MALFORMED_AS_PATH "malformed AS_PATH"
    4 0 HOLD_TIMER_EXPIRED "hold timer expired"
    5 0 FSM_ERROR "state machine error"
    5 1 UNEXPECTED_IN_OPEN_SENT "unexpected message in OpenSent"
    5 2 UNEXPECTED_IN_OPEN_CONFIRM "unexpected message in OpenConfirm"
    5 3 UNEXPECTED_IN_ESTABLISHED "unexpected message in Established"
    6 0 CEASE "cease"
    6 1 MAX_PREFIXES_REACHED "maximum number of prefixes reached"
    6 2 ADMINISTRATIVE_SHUTDOWN "administrative shutdown"
    6 3 PEER_DECONFIGURED "peer de-configured"
    6 4 ADMINISTRATIVE_RESET "administrative reset"
    6 5 CONNECTION_REJECTED "connection rejected"
    6 6 OTHER_CONFIGURATION_CHANGE "other configuration change"
    6 7 CONNECTION_COLLISION "connection collision resolution"
    6 8 OUT_OF_RESOURCES "out of resources"
    6 9 HARD_RESET "hard reset"
    6 10 BFD_DOWN "BFD down"
    7 1 INVALID_ROUTE_REFRESH_LENGTH "invalid ROUTE-REFRESH length"
    8 0 SEND_HOLD_TIMER_EXPIRED "send hold timer expired"
}

impl fmt::Display for ErrorKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let text = self.text().or(Self { subcode: 0, ..*self }.text()).unwrap_or("unknown error");
        write!(f, "{text} ({}/{})", self.code, self.subcode)
    }
}

/// A NOTIFICATION. It prints as its meaning, with any shutdown communication quoted and escaped.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Notification {
    /// The code and subcode.
    pub kind: ErrorKind,
    /// What the kind says to add.
    pub data: Vec<u8>,
}

impl Notification {
    /// The longest shutdown communication, in octets of UTF-8 (RFC 9003 §2).
    pub const MAX_COMMUNICATION_LEN: usize = 255;

    /// A notification with data.
    pub fn new(kind: ErrorKind, data: Vec<u8>) -> Self {
        Self { kind, data }
    }

    /// An administrative shutdown or reset with a text for the other operator, cut at a character if too long.
    pub fn with_communication(kind: ErrorKind, text: &str) -> Self {
        match &text.as_bytes()[..text.floor_char_boundary(Self::MAX_COMMUNICATION_LEN)] {
            [] => kind.into(),
            text => Self::new(kind, [&[text.len() as u8], text].concat()),
        }
    }

    /// The Cease that names the limit a neighbor passed (RFC 4486 §4).
    pub fn max_prefixes(family: Family, limit: u32) -> Self {
        let mut data = Vec::new();
        family.encode(&mut data);
        data.extend(limit.to_be_bytes());
        Self::new(ErrorKind::MAX_PREFIXES_REACHED, data)
    }

    /// Wraps it so that a neighbor drops our routes in spite of graceful restart (RFC 8538 §3).
    pub fn into_hard_reset(self) -> Self {
        Self::new(ErrorKind::HARD_RESET, [&[self.kind.code, self.kind.subcode], &self.data[..]].concat())
    }

    /// What a Hard Reset wraps.
    pub fn hard_reset_cause(&self) -> Option<Self> {
        let (&[code, subcode], data) = self.data.split_first_chunk().filter(|_| self.kind == ErrorKind::HARD_RESET)?;
        Some(Self::new(ErrorKind { code, subcode }, data.to_vec()))
    }

    /// The other operator's text, if there is one and it is valid UTF-8.
    pub fn communication(&self) -> Option<&str> {
        let carries_text = matches!(self.kind, ErrorKind::ADMINISTRATIVE_SHUTDOWN | ErrorKind::ADMINISTRATIVE_RESET);
        let (&len, text) = self.data.split_first().filter(|_| carries_text)?;
        std::str::from_utf8(text.get(..len.into())?).ok().filter(|text| !text.is_empty())
    }

    /// Appends the message, with the data cut so that every peer can take it.
    pub fn encode(&self, out: &mut Vec<u8>) {
        let start = message::begin(out, message::NOTIFICATION);
        out.extend([self.kind.code, self.kind.subcode]);
        out.extend(self.data.iter().take(Codec::CLASSIC_MESSAGE_LEN - HEADER_LEN - 2));
        message::finish(out, start);
    }
}

impl From<ErrorKind> for Notification {
    fn from(kind: ErrorKind) -> Self {
        Self::new(kind, Vec::new())
    }
}

impl fmt::Display for Notification {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const SHOWN: usize = 32;
        self.kind.fmt(f)?;
        if let Some(cause) = self.hard_reset_cause().filter(|cause| cause.kind != self.kind) {
            return write!(f, " for {cause}");
        } else if let Some(text) = self.communication() {
            return write!(f, ": {text:?}");
        }
        if self.data.iter().any(|&octet| octet != 0) {
            f.write_str(", data ")?;
            self.data.iter().take(SHOWN).try_for_each(|octet| write!(f, "{octet:02x}"))?;
            f.write_str(if self.data.len() > SHOWN { "..." } else { "" })?;
        }
        Ok(())
    }
}

impl std::error::Error for Notification {}
