//! The daemons that are measured, each set up to do the same: accept everything, send everything to every peer, and
//! leave the kernel alone.

use weir_lab::router::{Bird, Router, Weir};

use crate::load::{DAEMON_AS, Load, peer_address, peer_as};

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub(crate) enum Contender {
    Weir,
    Bird,
}

impl Contender {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Weir => "Weir",
            Self::Bird => "BIRD",
        }
    }

    pub(crate) fn router(self) -> &'static dyn Router {
        match self {
            Self::Weir => &Weir,
            Self::Bird => &Bird,
        }
    }

    pub(crate) fn config(self, load: &Load) -> String {
        let head = match self {
            Self::Weir => format!("asn = {DAEMON_AS}\nrouter-id = \"10.0.0.1\"\n[kernel]\ninstall = false\n"),
            Self::Bird => "router id 10.0.0.1;\nlog stderr { warning, error };\nprotocol device {}\n".into(),
        };
        let neighbor = |link| {
            let (address, asn) = (peer_address(link), peer_as(link));
            match self {
                Self::Weir => format!(
                    "[[neighbor]]\naddress = \"{address}\"\nasn = {asn}\npassive = true\n\
                     import = \"accept\"\nexport = \"accept\"\n"
                ),
                Self::Bird => format!(
                    "protocol bgp {{ local as {DAEMON_AS}; neighbor {address} as {asn}; passive; \
                     ipv4 {{ import all; export all; }}; }}\n"
                ),
            }
        };
        head + &load.links().map(neighbor).collect::<String>()
    }
}
