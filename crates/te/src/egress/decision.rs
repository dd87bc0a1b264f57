//! What one decision did, and what the operator can see of it.

use std::fmt;

use ipnet::IpNet;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{FailureOutlook, failure::Loads};
use crate::{Bps, LinkName, Links, Reason, UnixTime};

/// One update: a prefix's steering starts, changes or ends.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Move {
    pub prefix: IpNet,
    /// `None` returns the prefix to BGP.
    pub to: Option<LinkName>,
    /// The link planned for when `to` fails.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub backup: Option<LinkName>,
    pub reason: Reason,
}

impl Move {
    pub(super) fn release(prefix: IpNet, reason: Reason) -> Self {
        Self { prefix, to: None, backup: None, reason }
    }
}

/// The best plan found with a certain number of updates, as predicted.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct FrontPoint {
    /// Under the primary-backup strategy, changes of primary and of backup.
    pub updates: usize,
    pub imbalance: f64,
    pub cost: f64,
    /// With the billing objective: the monthly bill if these loads lasted.
    pub bill: Option<f64>,
    pub overload_bps: Bps,
    /// The highest utilisation with any one link down.
    pub worst_failure_utilisation: f64,
    /// The traffic that changes link.
    pub disturbed_bps: Bps,
    pub chosen: bool,
}

impl FrontPoint {
    pub(super) fn new(links: &Links, loads: &Loads, updates: usize) -> Self {
        Self {
            updates,
            imbalance: links.imbalance(&loads.normal),
            cost: links.cost(&loads.normal),
            bill: None,
            overload_bps: links.overload(&loads.normal),
            worst_failure_utilisation: loads.worst(links),
            disturbed_bps: Bps(0.0),
            chosen: false,
        }
    }
}

/// What is expected of one link in the coming interval.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct LinkOutlook {
    pub link: LinkName,
    /// With the steering as it stands after the decision.
    pub predicted_bps: Bps,
    /// Under plain BGP.
    pub bgp_bps: Bps,
    /// The usual error of the prediction.
    pub noise_bps: Bps,
    /// The 95th percentile of the billing month so far.
    pub percentile_bps: Bps,
    /// With the billing objective: the percentile aimed at.
    pub level_bps: Option<Bps>,
    /// Whether the link is spending its free 5%.
    pub bursting: bool,
    /// What its failure would do to the other links.
    pub failure: FailureOutlook,
}

/// What started a search of the primary-backup strategy.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Trigger {
    Operator,
    Routing,
    Schedule,
    /// A link's utilisation with all links up.
    Utilisation,
    /// A link's utilisation in the worst failure.
    Failure,
}

/// Why a decision made the moves it did, or none.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(tag = "kind", rename_all = "snake_case")]
pub enum Outcome {
    Improved,
    NoGain,
    WithinNoise,
    Calm,
    GainTooSmall,
    Standby,
    NoFlowData { seconds: u64 },
    LettingGo { seconds: u64 },
}

impl fmt::Display for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Improved => f.write_str("Moved prefixes to improve the objectives."),
            Self::NoGain => f.write_str("No move that is allowed now would be worth an update."),
            Self::WithinNoise => f.write_str("What could be gained is within the noise of the traffic."),
            Self::Calm => f.write_str("No link is above its trigger, nor would be after a failure."),
            Self::GainTooSmall => f.write_str("The best plan would gain less than min-gain."),
            Self::Standby => f.write_str("Standing by while the first controller is alive."),
            Self::NoFlowData { seconds: 0 } => f.write_str("Holding still: there is no flow data."),
            Self::NoFlowData { seconds } => write!(f, "Holding still: there has been no flow data for {seconds}s."),
            Self::LettingGo { seconds } => write!(f, "Returning to BGP: there has been no flow data for {seconds}s."),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Decision {
    pub time: UnixTime,
    pub outcome: Outcome,
    pub trigger: Option<Trigger>,
    pub moves: Vec<Move>,
    /// The objectives against the number of updates, starting from none. Empty when no search ran.
    pub front: Vec<FrontPoint>,
    /// In the order of the links. Empty without flow data.
    pub links: Vec<LinkOutlook>,
}
