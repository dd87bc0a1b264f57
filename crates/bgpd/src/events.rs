//! What has just happened, for whoever follows `/v1/events`. Like the log, it can be written to from anywhere.

use std::fmt;
use std::sync::LazyLock;
use std::time::SystemTime;

use ipnet::IpNet;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use te::{Module, Share};
use tokio::sync::broadcast::{self, error::RecvError};

/// How far a reader may fall behind before it misses some.
const KEPT: usize = 4096;

static CHANNEL: LazyLock<broadcast::Sender<Event>> = LazyLock::new(|| broadcast::Sender::new(KEPT));

#[derive(Clone, Serialize, Deserialize, JsonSchema)]
pub(crate) struct Event {
    /// Unix seconds.
    pub(crate) time: f64,
    #[serde(flatten)]
    pub(crate) what: What,
}

/// Further kinds may be added.
#[derive(Clone, Serialize, Deserialize, JsonSchema)]
#[serde(tag = "kind", rename_all = "snake_case")]
pub(crate) enum What {
    NeighborUp {
        neighbor: String,
        asn: u32,
    },
    NeighborDown {
        neighbor: String,
        reason: String,
    },
    Steered {
        prefix: IpNet,
        shares: Vec<Share>,
        module: Module,
        reason: String,
    },
    Released {
        prefix: IpNet,
    },
    Decided {
        updates: usize,
        summary: String,
    },
    Reloaded {
        changes: Vec<String>,
    },
    /// The reader was too slow.
    Missed {
        events: u64,
    },
}

impl From<What> for Event {
    fn from(what: What) -> Self {
        Self { time: SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs_f64(), what }
    }
}

impl fmt::Display for What {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NeighborUp { neighbor, asn } => write!(f, "neighbor {neighbor} of AS {asn} is up"),
            Self::NeighborDown { neighbor, reason } => write!(f, "neighbor {neighbor} is down: {reason}"),
            Self::Steered { prefix, shares, reason, .. } => {
                let links: Vec<&str> = shares.iter().map(|share| share.link.as_str()).collect();
                write!(f, "steering {prefix} onto {}: {reason}", links.join(" and "))
            }
            Self::Released { prefix } => write!(f, "{prefix} follows BGP again"),
            Self::Decided { updates, summary } => write!(f, "egress: {updates} updates. {summary}"),
            Self::Reloaded { changes } if changes.is_empty() => {
                write!(f, "configuration reloaded: nothing has changed")
            }
            Self::Reloaded { changes } => write!(f, "configuration reloaded: {}", changes.join("; ")),
            Self::Missed { events } => write!(f, "missed {events} events"),
        }
    }
}

pub(crate) fn publish(what: What) {
    // It fails when nobody is reading.
    let _ = CHANNEL.send(what.into());
}

/// Logs it too.
pub(crate) fn report(what: What) {
    tracing::info!("{what}");
    publish(what);
}

/// The events from now on.
pub(crate) fn follow() -> impl futures_util::Stream<Item = Event> {
    futures_util::stream::unfold(CHANNEL.subscribe(), async |mut receiver| match receiver.recv().await {
        Ok(event) => Some((event, receiver)),
        Err(RecvError::Lagged(events)) => Some((What::Missed { events }.into(), receiver)),
        Err(RecvError::Closed) => None,
    })
}
