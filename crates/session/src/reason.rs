//! Why a connection ended.

use std::fmt;

use bgp_wire::Notification;

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Reason {
    /// We ended it. `detail` adds what the notification cannot say, such as the AS that was expected.
    Sent {
        notification: Notification,
        detail: Option<String>,
    },
    Received(Notification),
    Transport(String),
}

impl Reason {
    pub(crate) fn explained(notification: impl Into<Notification>, detail: String) -> Self {
        Self::Sent { notification: notification.into(), detail: Some(detail) }
    }

    pub(crate) fn sent(notification: impl Into<Notification>) -> Self {
        Self::Sent { notification: notification.into(), detail: None }
    }

    pub fn notification(&self) -> Option<&Notification> {
        match self {
            Self::Sent { notification, .. } | Self::Received(notification) => Some(notification),
            Self::Transport(_) => None,
        }
    }
}

impl fmt::Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Sent { notification, detail: None } => write!(f, "sent {notification}"),
            Self::Sent { notification, detail: Some(detail) } => write!(f, "sent {}: {detail}", notification.kind),
            Self::Received(notification) => write!(f, "received {notification}"),
            Self::Transport(cause) => f.write_str(cause),
        }
    }
}
