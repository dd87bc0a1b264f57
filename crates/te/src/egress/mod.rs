//! The egress optimiser: moves a few prefixes each interval to keep links balanced or the bill low.
//!
//! The tabu strategy follows Uhlig and Bonaventure, "Designing BGP-based outbound traffic engineering techniques for stub ASes"
//! (2004). The primary-backup strategy plans for the failure of a link instead.
//!
//! The [`Controller`] holds the state; the daemon and [`replay`] both drive it.

mod billing;
mod controller;
mod decision;
mod failure;
mod forecast;
mod goal;
mod ladder;
mod moves;
mod pareto;
mod planner;
mod primary_backup;
mod replay;
mod search;
mod settings;
mod survey;

pub use controller::{Controller, SavedState};
pub use decision::{Decision, FrontPoint, LinkOutlook, Move, Outcome, Trigger};
pub use failure::{FailureOutlook, Taker};
pub use forecast::Measurement;
pub use replay::{Figures, Interval, LinkTotals, Replay, ReplayedInterval, Summary, Totals, replay};
pub use settings::{Budget, Method, Objective, Planner, Predictor, PrimaryBackup, Settings, SettingsError, Strategy};

use ipnet::IpNet;

use crate::Paths;

/// Gives a prefix's paths by link, with ids of the controller's current links. `None` means that BGP's choice leaves
/// by no link, and such a prefix is neither load nor steered.
pub trait Routes: Fn(IpNet) -> Option<Paths> {}

impl<F: Fn(IpNet) -> Option<Paths>> Routes for F {}
