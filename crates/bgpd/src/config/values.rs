//! The forms that values take in the file. Each checks itself as it is read, so that an error points at it.

use std::fmt::{self, Display};
use std::marker::PhantomData;
use std::net::IpAddr;
use std::str::FromStr;
use std::time::Duration;

use bgp_wire::Asn;
use ipnet::IpNet;
use serde::de::value::{MapAccessDeserializer, SeqAccessDeserializer};
use serde::de::{self, Deserialize, Deserializer, IntoDeserializer, MapAccess, SeqAccess, Visitor};

/// A string that `T` parses.
#[derive(Debug, Clone)]
pub(super) struct Text<T>(pub(super) T);

impl<'de, T: FromStr<Err: Display>> Deserialize<'de> for Text<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?.parse().map(Self).map_err(de::Error::custom)
    }
}

/// Either a plain value `S`, or an array or table `L`. Unlike an untagged enum, it keeps the error of the right one.
#[derive(Debug, Clone)]
pub(super) enum ShortOrLong<S, L> {
    Short(S),
    Long(L),
}

impl<'de, S: Deserialize<'de>, L: Deserialize<'de>> Deserialize<'de> for ShortOrLong<S, L> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Either<S, L>(PhantomData<(S, L)>);

        impl<'de, S: Deserialize<'de>, L: Deserialize<'de>> Visitor<'de> for Either<S, L> {
            type Value = ShortOrLong<S, L>;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("a string, a whole number, an array or a table")
            }

            fn visit_str<E: de::Error>(self, value: &str) -> Result<Self::Value, E> {
                S::deserialize(value.into_deserializer()).map(ShortOrLong::Short)
            }

            fn visit_bool<E: de::Error>(self, value: bool) -> Result<Self::Value, E> {
                S::deserialize(value.into_deserializer()).map(ShortOrLong::Short)
            }

            fn visit_i64<E: de::Error>(self, value: i64) -> Result<Self::Value, E> {
                S::deserialize(value.into_deserializer()).map(ShortOrLong::Short)
            }

            fn visit_f64<E: de::Error>(self, value: f64) -> Result<Self::Value, E> {
                S::deserialize(value.into_deserializer()).map(ShortOrLong::Short)
            }

            fn visit_seq<A: SeqAccess<'de>>(self, items: A) -> Result<Self::Value, A::Error> {
                L::deserialize(SeqAccessDeserializer::new(items)).map(ShortOrLong::Long)
            }

            fn visit_map<A: MapAccess<'de>>(self, entries: A) -> Result<Self::Value, A::Error> {
                L::deserialize(MapAccessDeserializer::new(entries)).map(ShortOrLong::Long)
            }
        }

        deserializer.deserialize_any(Either(PhantomData))
    }
}

/// Either an array `L` or a table `T`.
pub(super) enum ListOrTable<L, T> {
    List(L),
    Table(T),
}

impl<'de, L: Deserialize<'de>, T: Deserialize<'de>> Deserialize<'de> for ListOrTable<L, T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Either<L, T>(PhantomData<(L, T)>);

        impl<'de, L: Deserialize<'de>, T: Deserialize<'de>> Visitor<'de> for Either<L, T> {
            type Value = ListOrTable<L, T>;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("an array or a table")
            }

            fn visit_seq<A: SeqAccess<'de>>(self, items: A) -> Result<Self::Value, A::Error> {
                L::deserialize(SeqAccessDeserializer::new(items)).map(ListOrTable::List)
            }

            fn visit_map<A: MapAccess<'de>>(self, entries: A) -> Result<Self::Value, A::Error> {
                T::deserialize(MapAccessDeserializer::new(entries)).map(ListOrTable::Table)
            }
        }

        deserializer.deserialize_any(Either(PhantomData))
    }
}

/// One value, or an array that may be empty.
#[derive(Debug, Clone)]
pub(super) struct Any<T>(pub(super) Vec<T>);

impl<T> Default for Any<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<'de, T: Deserialize<'de>> Deserialize<'de> for Any<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Ok(Self(match ShortOrLong::<T, Vec<T>>::deserialize(deserializer)? {
            ShortOrLong::Short(one) => vec![one],
            ShortOrLong::Long(many) => many,
        }))
    }
}

/// One value, or an array of one or more. It is empty only where the key is left out.
#[derive(Debug, Clone)]
pub(super) struct List<T>(pub(super) Vec<T>);

impl<T> Default for List<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<'de, T: Deserialize<'de>> Deserialize<'de> for List<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        match Any::deserialize(deserializer)?.0 {
            // An empty condition could mean "nothing" or "anything", and either guess could leak routes.
            many if many.is_empty() => Err(de::Error::custom("this list may not be empty")),
            many => Ok(Self(many)),
        }
    }
}

impl<T> List<Text<T>> {
    pub(super) fn values(self) -> Vec<T> {
        self.0.into_iter().map(|text| text.0).collect()
    }
}

/// A value that may be a boolean, a number or a word.
#[derive(Debug, Clone, serde::Deserialize)]
#[serde(untagged, expecting = "expected true, false, a whole number or a string")]
pub(super) enum Scalar {
    Flag(bool),
    Number(i64),
    Word(String),
}

/// `true`, `false`, or a number of hops.
#[derive(Debug, Clone, Copy, serde::Deserialize)]
#[serde(try_from = "Scalar")]
pub(super) enum Hops {
    Off,
    On,
    Count(u8),
}

impl TryFrom<Scalar> for Hops {
    type Error = &'static str;

    fn try_from(value: Scalar) -> Result<Self, Self::Error> {
        match value {
            Scalar::Flag(on) => Ok(if on { Self::On } else { Self::Off }),
            Scalar::Number(count @ 1..=255) => Ok(Self::Count(count as u8)),
            _ => Err("expected true, false, or a number of hops from 1 to 255"),
        }
    }
}

#[derive(Debug, Clone, Copy, serde::Deserialize)]
#[serde(try_from = "i64")]
pub(super) struct AsNumber(pub(super) Asn);

impl TryFrom<i64> for AsNumber {
    type Error = &'static str;

    fn try_from(number: i64) -> Result<Self, Self::Error> {
        match u32::try_from(number).map(Asn) {
            Ok(Asn::TRANS) => Err("AS 23456 only stands in for four-octet AS numbers; give the real number"),
            Ok(asn @ Asn(1..)) => Ok(Self(asn)),
            _ => Err("an AS number lies between 1 and 4294967295"),
        }
    }
}

/// A duration with its unit.
#[derive(Debug, Clone, Copy, serde::Deserialize)]
#[serde(try_from = "Scalar")]
pub(super) struct Time(pub(super) Duration);

impl TryFrom<Scalar> for Time {
    type Error = String;

    fn try_from(value: Scalar) -> Result<Self, String> {
        const YEAR: Duration = Duration::from_secs(366 * 86_400);
        match value {
            Scalar::Word(text) => match humantime::parse_duration(&text) {
                Ok(duration) if duration <= YEAR => Ok(Self(duration)),
                Ok(_) => Err("a duration may be at most a year".to_owned()),
                Err(_) => Err(format!("{text:?} is not a duration, such as \"90s\", \"10m\" or \"1h\"")),
            },
            Scalar::Number(number) => Err(format!("a duration needs its unit, as in \"{number}s\"")),
            Scalar::Flag(_) => Err("expected a duration, such as \"90s\"".to_owned()),
        }
    }
}

/// Bits per second with their unit.
#[derive(Debug, Clone, Copy, serde::Deserialize)]
#[serde(try_from = "Scalar")]
pub(super) struct Rate(pub(super) te::Bps);

impl TryFrom<Scalar> for Rate {
    type Error = &'static str;

    fn try_from(value: Scalar) -> Result<Self, Self::Error> {
        let parse = |text: &str| {
            // "MBps" would be bytes, so the "b" must be small.
            let number = ["bps", "bit/s", "bit"].iter().find_map(|unit| text.trim().strip_suffix(unit))?;
            let power =
                ["", "kK", "mM", "gG", "tT"].iter().position(|letters| number.ends_with(|c| letters.contains(c)));
            let value: f64 = number[..number.len() - usize::from(power.is_some())].trim().parse().ok()?;
            Some(value * 1000f64.powi(power.unwrap_or(0) as i32)).filter(|bps| bps.is_finite() && *bps >= 0.0)
        };
        let rate = if let Scalar::Word(text) = value { parse(&text) } else { None };
        rate.map(|bps| Self(te::Bps(bps))).ok_or("expected a rate with its unit, such as \"500Mbps\" or \"2.5Gbps\"")
    }
}

/// A prefix with no bits set past its length.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Prefix(pub(crate) IpNet);

impl FromStr for Prefix {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.parse::<IpNet>() {
            Ok(prefix) if prefix == prefix.trunc() => Ok(Self(prefix)),
            Ok(prefix) => Err(format!("{prefix} has bits set past its length; did you mean {}?", prefix.trunc())),
            Err(_) => Err(format!("{text:?} is not a prefix, such as \"203.0.113.0/24\" or \"2001:db8::/32\"")),
        }
    }
}

/// A duration on the command line or in a request.
pub(crate) fn duration(text: &str) -> Result<Duration, String> {
    Time::try_from(text.parse().map_or_else(|_| Scalar::Word(text.to_owned()), Scalar::Number)).map(|time| time.0)
}

/// A prefix, or a single address.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Addresses {
    Prefix(IpNet),
    One(IpAddr),
}

impl Addresses {
    pub(crate) fn range(self) -> IpNet {
        match self {
            Self::Prefix(prefix) => prefix,
            Self::One(address) => address.into(),
        }
    }
}

impl FromStr for Addresses {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.parse() {
            Ok(address) => Ok(Self::One(address)),
            Err(_) if text.contains('/') => text.parse().map(|Prefix(prefix)| Self::Prefix(prefix)),
            Err(_) => Err(format!("{text:?} is neither an address nor a prefix")),
        }
    }
}

impl Display for Addresses {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Prefix(prefix) => prefix.fmt(f),
            Self::One(address) => address.fmt(f),
        }
    }
}
