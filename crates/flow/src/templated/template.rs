//! A template, compiled to the few steps that pick out the fields that demand needs.
//!
//! Real templates have up to a hundred fields and demand uses about ten. Each run of others becomes a single skip, so a
//! record costs the same however much else it carries, and a field that Weir does not know can never make it fail.

use crate::reader::Reader;
use crate::{Problem, Protocol};

/// Real templates need a few dozen; this bounds the memory of one to half a kilobyte.
const MAX_STEPS: usize = 128;
const VARIABLE_LENGTH: u16 = 65535;
/// The enterprise number under which elements describe a flow's other direction (RFC 5103).
const REVERSE: u32 = 29305;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    Flows,
    Options,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Field {
    SourceV4,
    DestinationV4,
    SourceV6,
    DestinationV6,
    Octets,
    PostOctets,
    Layer2Octets,
    InitiatorOctets,
    TotalOctets,
    ReverseOctets,
    FrameSize,
    FrameSection,
    Input,
    Output,
    Direction,
    ForwardingStatus,
    SourceAs,
    DestinationAs,
    StartUptime,
    EndUptime,
    StartSeconds,
    EndSeconds,
    StartMillis,
    EndMillis,
    StartNtp,
    EndNtp,
    StartDeltaMicros,
    EndDeltaMicros,
    BootMillis,
    SamplerId,
    SelectorId,
    TemplateId,
    SamplingInterval,
    PacketInterval,
    PacketSpace,
    SamplingSize,
    SamplingPopulation,
    SamplingProbability,
}

const FIELDS: usize = Field::SamplingProbability as usize + 1;

impl Field {
    /// By number in IANA's registry of IPFIX information elements, which takes in NetFlow v9's.
    fn of_element(enterprise: u32, element: u16) -> Option<Self> {
        Some(match (enterprise, element) {
            (0, 1) => Self::Octets,
            (0, 8) => Self::SourceV4,
            (0, 10) => Self::Input,
            (0, 12) => Self::DestinationV4,
            (0, 14) => Self::Output,
            (0, 16) => Self::SourceAs,
            (0, 17) => Self::DestinationAs,
            (0, 21) => Self::EndUptime,
            (0, 22) => Self::StartUptime,
            (0, 23) => Self::PostOctets,
            (0, 27) => Self::SourceV6,
            (0, 28) => Self::DestinationV6,
            (0, 34 | 50) => Self::SamplingInterval,
            (0, 48) => Self::SamplerId,
            (0, 61) => Self::Direction,
            (0, 85) => Self::TotalOctets,
            (0, 89) => Self::ForwardingStatus,
            (0, 145) => Self::TemplateId,
            (0, 150) => Self::StartSeconds,
            (0, 151) => Self::EndSeconds,
            (0, 152) => Self::StartMillis,
            (0, 153) => Self::EndMillis,
            (0, 154 | 156) => Self::StartNtp,
            (0, 155 | 157) => Self::EndNtp,
            (0, 158) => Self::StartDeltaMicros,
            (0, 159) => Self::EndDeltaMicros,
            (0, 160) => Self::BootMillis,
            (0, 231) => Self::InitiatorOctets,
            (0, 232) | (REVERSE, 1 | 85) => Self::ReverseOctets,
            (0, 302) => Self::SelectorId,
            (0, 305) => Self::PacketInterval,
            (0, 306) => Self::PacketSpace,
            (0, 309) => Self::SamplingSize,
            (0, 310) => Self::SamplingPopulation,
            (0, 311) => Self::SamplingProbability,
            (0, 312) => Self::FrameSize,
            (0, 315) => Self::FrameSection,
            (0, 352) => Self::Layer2Octets,
            _ => return None,
        })
    }

    /// NetFlow v9 numbers scopes apart from fields (RFC 3954 section 6.1).
    fn of_scope(scope: u16) -> Option<Self> {
        match scope {
            2 => Some(Self::Input),
            5 => Some(Self::TemplateId),
            _ => None,
        }
    }
}

#[derive(Clone, Copy)]
struct Step {
    field: Option<Field>,
    length: u16,
}

pub(super) struct Template {
    pub(super) kind: Kind,
    /// Anything shorter at the end of a set is padding.
    pub(super) min_length: usize,
    steps: Vec<Step>,
}

impl Template {
    /// Reads what follows the template's ID. A withdrawal gives `None`.
    pub(super) fn parse(protocol: Protocol, kind: Kind, reader: &mut Reader) -> Result<Option<Self>, Problem> {
        let (scopes, fields) = match (protocol, kind, reader.u16()?) {
            (Protocol::Netflow9, Kind::Options, scope_bytes) => (scope_bytes / 4, reader.u16()? / 4),
            (_, _, 0) => return Ok(None),
            (_, Kind::Options, fields) => reader.u16().map(|_ordinary_scopes| (0, fields))?,
            (_, Kind::Flows, fields) => (0, fields),
        };
        let mut template = Self { kind, min_length: 0, steps: Vec::new() };
        for _ in 0..scopes {
            template.append(Field::of_scope(reader.u16()?), reader.u16()?);
        }
        for _ in 0..fields {
            let (element, length) = (reader.u16()?, reader.u16()?);
            let field = match protocol {
                Protocol::Ipfix if element & 0x8000 != 0 => Field::of_element(reader.u32()?, element & 0x7fff),
                _ => Field::of_element(0, element),
            };
            template.append(field, length);
        }
        Ok(Some(template))
    }

    fn append(&mut self, field: Option<Field>, length: u16) {
        if length == 0 || self.steps.len() > MAX_STEPS {
            return;
        }
        // Variable length is IPFIX's, but H3C uses it in NetFlow v9 too.
        self.min_length += if length == VARIABLE_LENGTH { 1 } else { usize::from(length) };
        // Where a field repeats, the first is that of the outer header (RFC 7011 section 8).
        let field = field.filter(|_| self.steps.iter().all(|step| step.field != field));
        match self.steps.last_mut() {
            Some(Step { field: None, length: run }) if field.is_none() && length < VARIABLE_LENGTH - *run => {
                *run += length;
            }
            _ => self.steps.push(Step { field, length }),
        }
    }

    pub(super) fn is_usable(&self) -> bool {
        (1..=MAX_STEPS).contains(&self.steps.len())
    }

    /// Reads one record. It sets the same fields each time, so `values` serves a whole set without being cleared.
    pub(super) fn read<'a>(&self, reader: &mut Reader<'a>, values: &mut Values<'a>) -> Result<(), Problem> {
        for step in &self.steps {
            let length = match step.length {
                VARIABLE_LENGTH => match reader.u8()? {
                    255 => reader.u16()?,
                    short => short.into(),
                },
                fixed => fixed,
            };
            let bytes = reader.take(length.into())?;
            if let Some(field) = step.field {
                values.0[field as usize] = bytes;
            }
        }
        Ok(())
    }
}

/// The fields of one record; those that it lacks are empty.
pub(super) struct Values<'a>([&'a [u8]; FIELDS]);

impl<'a> Values<'a> {
    pub(super) fn new() -> Self {
        Self([&[]; FIELDS])
    }

    pub(super) fn bytes(&self, field: Field) -> &'a [u8] {
        self.0[field as usize]
    }

    /// An exporter may send any number in fewer bytes than its type has (RFC 7011 section 6.2).
    pub(super) fn u64(&self, field: Field) -> Option<u64> {
        let bytes = self.bytes(field);
        (1..=8).contains(&bytes.len()).then(|| bytes.iter().fold(0, |number, &byte| number << 8 | u64::from(byte)))
    }

    pub(super) fn u32(&self, field: Field) -> Option<u32> {
        self.u64(field)?.try_into().ok()
    }

    pub(super) fn f64(&self, field: Field) -> Option<f64> {
        match self.bytes(field).len() {
            4 => self.u32(field).map(|bits| f32::from_bits(bits).into()),
            8 => self.u64(field).map(f64::from_bits),
            _ => None,
        }
    }
}
