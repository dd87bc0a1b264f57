//! What a nexthop group should hold.

use std::collections::BTreeMap;
use std::fmt;

use crate::{Family, Gateway, Tunnel};

/// Kernels before 6.12 take no larger weight.
const MAX_WEIGHT: u64 = 255;
/// With so few buckets, a last member of weight 1 beside one of [`MAX_WEIGHT`] has its share rounded to none.
const PROTECTED_BUCKETS: u16 = 64;

/// One way out of a group.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Member {
    Gateway(Gateway),
    /// Usable while [`Tunnels`](crate::Tunnels) name its kind and its source.
    Tunnel {
        tunnel: Tunnel,
        carries: Family,
        weight: u16,
    },
}

impl Member {
    pub(crate) fn weight(self) -> u16 {
        match self {
            Self::Gateway(Gateway { weight, .. }) | Self::Tunnel { weight, .. } => weight,
        }
    }

    pub(crate) fn with_weight(mut self, new: u16) -> Self {
        let (Self::Gateway(Gateway { weight, .. }) | Self::Tunnel { weight, .. }) = &mut self;
        *weight = new;
        self
    }
}

impl From<Gateway> for Member {
    fn from(gateway: Gateway) -> Self {
        Self::Gateway(gateway)
    }
}

impl fmt::Display for Member {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Gateway(gateway) => gateway.fmt(f),
            Self::Tunnel { tunnel, .. } => write!(f, "the {} tunnel to {}", tunnel.kind, tunnel.tail_end),
        }
    }
}

/// The caller's name for something that members depend on, such as a session. Blowing it takes them out of all their
/// groups, in a time that does not depend on the number of routes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Fuse(pub u32);

/// Members that share flows by weight. It serves routes of one family, and IPv4 routes may have IPv6 gateways.
///
/// The kernel cannot change a group's kind or its number of buckets, so doing that takes its routes out for a moment.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Group {
    pub(crate) members: Vec<Member>,
    pub(crate) backup: Option<Member>,
    pub(crate) buckets: Option<u16>,
    pub(crate) fuses: Vec<(Member, Option<Fuse>)>,
}

impl Group {
    /// Each member takes a range of hash values, so new weights also move flows among members that did not change.
    pub fn hashed(members: impl IntoIterator<Item: Into<Member>>) -> Self {
        Self { members: normalise(members.into_iter().map(Into::into)), ..Self::default() }
    }

    /// Flows hash to buckets, and new weights move at once those buckets that must move and no other.
    pub fn resilient(members: impl IntoIterator<Item: Into<Member>>, buckets: u16) -> Self {
        Self { buckets: Some(buckets), ..Self::hashed(members) }
    }

    /// The backup is in the kernel's group without a bucket. It gets all flows when no other member is left, which on
    /// carrier loss is the kernel's own doing.
    pub fn protected(members: impl IntoIterator<Item: Into<Member>>, backup: Option<Member>) -> Self {
        let group = Self::resilient(members, PROTECTED_BUCKETS);
        let is_new = |backup: &Member| group.members.iter().all(|member| member.with_weight(1) != *backup);
        Self { backup: backup.map(|backup| backup.with_weight(1)).filter(is_new), ..group }
    }

    /// Says what members and the backup depend on. One that is listed several times needs only one of its fuses.
    pub fn fused(self, fuses: impl IntoIterator<Item = (Member, Option<Fuse>)>) -> Self {
        Self { fuses: fuses.into_iter().map(|(member, fuse)| (member.with_weight(1), fuse)).collect(), ..self }
    }

    /// The group without the members whose fuses are blown. If that is all of them, they are still better than none.
    pub(crate) fn intact(&self, is_blown: impl Fn(Fuse) -> bool) -> (Vec<Member>, Option<Member>) {
        let is_intact = |member: &Member| {
            let mut fuses = self.fuses.iter().filter(|(fused, _)| *fused == member.with_weight(1)).peekable();
            fuses.peek().is_none() || fuses.any(|(_, fuse)| !fuse.is_some_and(&is_blown))
        };
        let any = self.members.iter().chain(&self.backup).any(is_intact);
        let stays = |member: &Member| !any || is_intact(member);
        (self.members.iter().copied().filter(stays).collect(), self.backup.filter(stays))
    }

    pub(crate) fn depends_on(&self, fuse: Fuse) -> bool {
        self.fuses.iter().any(|(_, own)| *own == Some(fuse))
    }
}

/// Sorts members, merges equal ones, drops those of weight 0, and scales the weights to what the kernel takes.
fn normalise(members: impl Iterator<Item = Member>) -> Vec<Member> {
    let mut weights = BTreeMap::<_, u64>::new();
    for member in members.filter(|member| member.weight() > 0) {
        *weights.entry(member.with_weight(0)).or_default() += u64::from(member.weight());
    }
    let greatest = weights.values().copied().fold(MAX_WEIGHT, u64::max);
    weights.into_iter().map(|(member, weight)| member.with_weight(scale(weight, greatest))).collect()
}

/// A weight on the scale where `greatest` is the most that the kernel takes.
pub(crate) fn scale(weight: u64, greatest: u64) -> u16 {
    ((weight * MAX_WEIGHT + greatest / 2) / greatest).max(1) as u16
}
