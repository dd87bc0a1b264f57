//! What deflection adds to the answers about links, steering and prefixes.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use te::deflection::Signal;
use te::{Bps, LinkName};

/// A link over the last tenth of a second. Of another border's link, only what we tunnel to it is known.
#[derive(Serialize, Deserialize, JsonSchema)]
pub(crate) struct Condition {
    /// What arrives at its queue.
    pub(crate) load_bps: Bps,
    pub(crate) queue_fill: f64,
    pub(crate) forwarding_delay_seconds: f64,
    pub(crate) congestion: Option<Signal>,
}

/// Where a prefix could be deflected to.
#[derive(Serialize, Deserialize, JsonSchema)]
pub(crate) struct Prospects {
    /// Why it cannot be deflected at all.
    pub(crate) obstacle: Option<String>,
    pub(crate) links: Vec<Prospect>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub(crate) struct Prospect {
    pub(crate) link: LinkName,
    /// The prefix uses it when it is not deflected.
    pub(crate) regular: bool,
    /// The type and the tail-end of the tunnel that leads to it.
    pub(crate) tunnel: Option<String>,
    /// Why the prefix cannot be deflected onto it.
    pub(crate) obstacle: Option<String>,
}
