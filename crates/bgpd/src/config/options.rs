//! The values of neighbor keys that are more than a word or a number.

use std::time::Duration;

use bgp_wire::{Asn, Role};
use rib::Damping;
use schemars::JsonSchema;
use serde::Deserialize;

use super::values::{AsNumber, Scalar, ShortOrLong, Time};

/// An AS number, or any other AS than ours, or ours.
#[derive(Clone, Copy, Deserialize)]
#[serde(try_from = "Scalar")]
pub(super) enum PeerAs {
    Number(Asn),
    External,
    Internal,
}

impl TryFrom<Scalar> for PeerAs {
    type Error = &'static str;

    fn try_from(value: Scalar) -> Result<Self, Self::Error> {
        match value {
            Scalar::Number(number) => AsNumber::try_from(number).map(|number| Self::Number(number.0)),
            Scalar::Word(word) if word == "external" => Ok(Self::External),
            Scalar::Word(word) if word == "internal" => Ok(Self::Internal),
            _ => Err("expected an AS number, \"external\" or \"internal\""),
        }
    }
}

#[derive(Clone, Copy, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub(super) enum RoleName {
    Provider,
    Rs,
    RsClient,
    Customer,
    Peer,
}

impl From<RoleName> for Role {
    fn from(name: RoleName) -> Self {
        [Self::Provider, Self::RouteServer, Self::RouteServerClient, Self::Customer, Self::Peer][name as usize]
    }
}

/// `true` is once.
#[derive(Clone, Copy, Deserialize)]
#[serde(try_from = "Scalar")]
pub(super) struct Times(pub(super) u8);

impl TryFrom<Scalar> for Times {
    type Error = &'static str;

    fn try_from(value: Scalar) -> Result<Self, Self::Error> {
        match value {
            Scalar::Flag(once) => Ok(Self(once.into())),
            Scalar::Number(count @ 0..=255) => Ok(Self(count as u8)),
            _ => Err("expected true, false, or a number up to 255"),
        }
    }
}

/// `true` for the defaults, `false` for off, or a table.
pub(super) type Switch<T> = ShortOrLong<bool, T>;

impl<T: Clone + Default> Switch<T> {
    pub(super) fn table(&self) -> Option<T> {
        match self {
            Self::Short(on) => on.then(T::default),
            Self::Long(table) => Some(table.clone()),
        }
    }
}

#[derive(Clone, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub(super) struct GracefulRestart {
    helper_only: bool,
    restart_time: Time,
    stale_time: Time,
    long_lived: Time,
}

impl Default for GracefulRestart {
    /// The stale time is that of RFC 8538 §4.1.
    fn default() -> Self {
        let [restart_time, stale_time, long_lived] = [120, 180, 0].map(|seconds| Time(Duration::from_secs(seconds)));
        Self { helper_only: false, restart_time, stale_time, long_lived }
    }
}

impl GracefulRestart {
    pub(super) fn offer(&self) -> Result<session::Restart, &'static str> {
        match (self.restart_time.0.as_secs(), self.long_lived.0.as_secs()) {
            (4096.., _) => Err("`restart-time` may be at most 4095s"),
            (_, 0x100_0000..) => Err("`long-lived` may be at most 194 days"),
            _ => Ok(session::Restart {
                time: Some(self.restart_time.0).filter(|_| !self.helper_only),
                long_lived: self.long_lived.0,
            }),
        }
    }

    pub(super) fn stale_time(&self) -> Duration {
        self.stale_time.0
    }
}

#[derive(Clone, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub(super) struct Dampening {
    half_life: Time,
    suppress: u32,
    reuse: u32,
    max_suppress: Time,
}

impl Default for Dampening {
    /// RFC 7196 §6. The older threshold of 2000 suppresses ordinary convergence.
    fn default() -> Self {
        let [half_life, max_suppress] = [15, 60].map(|minutes| Time(Duration::from_secs(60 * minutes)));
        Self { half_life, suppress: 6000, reuse: 750, max_suppress }
    }
}

impl Dampening {
    pub(super) fn check(&self) -> Result<Damping, &'static str> {
        let damping = Damping {
            half_life: self.half_life.0,
            suppress: self.suppress,
            reuse: self.reuse,
            max_suppress: self.max_suppress.0,
        };
        match () {
            _ if damping.half_life.as_secs() == 0 => Err("`half-life` must be at least 1s"),
            _ if !(1..self.suppress).contains(&self.reuse) => Err("`reuse` must lie between 0 and `suppress`"),
            _ if damping.ceiling() <= self.suppress as f32 => {
                Err("no penalty can reach `suppress`: lower it, or raise `max-suppress`")
            }
            _ => Ok(damping),
        }
    }
}
