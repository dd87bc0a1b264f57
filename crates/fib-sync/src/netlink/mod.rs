//! The part of rtnetlink that this crate speaks, from `linux/rtnetlink.h` and `linux/nexthop.h`.
//!
//! Messages are written straight into a shared buffer, and read by picking out the attributes that matter. An attribute
//! that a newer kernel adds is never looked at, so it cannot make a message unreadable.

pub(crate) mod device;
pub(crate) mod filter;
pub(crate) mod link;
pub(crate) mod message;
pub(crate) mod nexthop;
pub(crate) mod nftables;
pub(crate) mod qdisc;
pub(crate) mod route;
pub(crate) mod rule;
pub(crate) mod socket;
