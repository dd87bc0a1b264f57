//! The one thing that every algorithm says: this prefix, over these links, in these shares, for this reason.

use std::fmt;

use ipnet::IpNet;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::deflection::Signal;
use crate::{Bps, LinkName};

/// Who wants a steering. An earlier module outranks a later one, and any of them outranks plain BGP.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Module {
    /// The operator's standing order: a pinned prefix.
    Operator,
    /// Relief for a link that is congested now.
    Deflection,
    /// A tunnel that another AS has asked for.
    VirtualPeering,
    /// The egress optimiser's plan.
    Egress,
}

impl fmt::Display for Module {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Operator => "operator",
            Self::Deflection => "deflection",
            Self::VirtualPeering => "virtual peering",
            Self::Egress => "egress",
        })
    }
}

/// One link's part of a prefix's traffic.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Share {
    pub link: LinkName,
    /// Relative to the other shares of the steering.
    pub weight: u16,
}

/// The wish that a prefix leave by certain links.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Steering {
    pub prefix: IpNet,
    pub shares: Vec<Share>,
    /// The link to fall to when none of the shares has a path. Without one, the prefix falls to BGP's choice.
    pub backup: Option<LinkName>,
    pub module: Module,
    pub reason: Reason,
}

impl Steering {
    /// All of a prefix's traffic over one link.
    pub fn whole(prefix: IpNet, link: LinkName, module: Module, reason: Reason) -> Self {
        Self { prefix, shares: vec![Share { link, weight: 1 }], backup: None, module, reason }
    }
}

/// Why a prefix was moved. The figures are those predicted when the move was decided; a pair of them describes the
/// whole decision that the move was part of.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(tag = "kind", rename_all = "snake_case")]
pub enum Reason {
    Overload { from: LinkName, bps: Bps, utilisation_before: f64, utilisation_after: f64 },
    Headroom { from: LinkName, bps: Bps, utilisation_before: f64, utilisation_after: f64 },
    Balance { from: LinkName, bps: Bps, imbalance_before: f64, imbalance_after: f64 },
    Cost { from: LinkName, bps: Bps, cost_before: f64, cost_after: f64 },
    Billing { from: LinkName, bps: Bps, level_bps: Bps },
    Burst { from: LinkName, bps: Bps, to: LinkName },
    Exchange { from: LinkName, bps: Bps },
    Congestion { from: LinkName, bps: Bps, signal: Signal, utilisation: f64, queue_fill: f64 },
    Primary { from: LinkName, bps: Bps, worst_before: f64, worst_after: f64 },
    Backup { primary: LinkName, backup: LinkName, bps: Bps, worst_before: f64, worst_after: f64 },
    VirtualPeering { requester: u32, tail_end: std::net::IpAddr },
    FellBack { from: LinkName },
    Pinned,
    Mirrored,
    NotNeeded,
    PathLost,
    Excluded,
    NoFlowData,
}

/// Of a plan of primaries and backups, which may gain in the normal state alone.
fn aim(worst_before: f64, worst_after: f64) -> String {
    let [before, after] = [worst_before, worst_after].map(|load| (load * 100.0).round());
    match worst_after < 0.99 * worst_before {
        true => format!("to take the worst failure's load from {before}% to {after}%"),
        false => format!("in a plan that lowers the fullest link's load and has the worst failure at {after}%"),
    }
}

impl fmt::Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Overload { from, bps, utilisation_before, utilisation_after }
            | Self::Headroom { from, bps, utilisation_before, utilisation_after } => {
                let state = if matches!(self, Self::Overload { .. }) { "overloaded" } else { "short of headroom" };
                let (before, after) = (utilisation_before * 100.0, utilisation_after * 100.0);
                write!(f, "Moved {bps} off {from}, which was {state}, to take it from {before:.0}% to {after:.0}%.")
            }
            Self::Balance { from, bps, imbalance_before: before, imbalance_after: after } => {
                write!(f, "Moved {bps} off {from} to even out the links: imbalance {before:.3} to {after:.3}.")
            }
            Self::Cost { from, bps, cost_before, cost_after } => {
                write!(f, "Moved {bps} off {from} to a cheaper link: cost {cost_before:.2} to {cost_after:.2}.")
            }
            Self::Billing { from, bps, level_bps } => {
                write!(f, "Moved {bps} off {from} to keep its 95th percentile near {level_bps}.")
            }
            Self::Burst { from, bps, to } => {
                write!(f, "Moved {bps} off {from} while {to} takes the peak in its free 5% of the month.")
            }
            Self::Exchange { from, bps } => write!(f, "Moved {bps} off {from} to make room for another move."),
            Self::Congestion { from, bps, signal, utilisation, queue_fill } => {
                let (load, fill) = (utilisation * 100.0, queue_fill * 100.0);
                write!(f, "Deflected {bps} off {from} because {signal}: load {load:.0}%, queue {fill:.0}% full.")
            }
            Self::Primary { from, bps, worst_before, worst_after } => {
                write!(f, "Moved {bps} off {from} {}.", aim(*worst_before, *worst_after))
            }
            Self::Backup { primary, backup, bps, worst_before, worst_after } => {
                write!(f, "Its {bps} go to {backup} if {primary} fails, {}.", aim(*worst_before, *worst_after))
            }
            Self::VirtualPeering { requester, tail_end } => {
                write!(f, "AS {requester} asked for a tunnel to {tail_end}, and answers its probes.")
            }
            Self::FellBack { from } => write!(f, "It has fallen to its planned backup, since {from} has no path."),
            Self::Pinned => f.write_str("The configuration pins it to this link."),
            Self::Mirrored => f.write_str("It follows the decision of the first controller."),
            Self::NotNeeded => f.write_str("BGP's own choice serves as well."),
            Self::PathLost => f.write_str("The path that it was steered onto is gone."),
            Self::Excluded => f.write_str("The configuration keeps the optimiser from moving it."),
            Self::NoFlowData => f.write_str("Flow data has been missing for too long."),
        }
    }
}
