//! One description of a router, in the language of each other daemon.
//!
//! The router has Weir on link 2, and a scripted peer on link 3.

use std::net::IpAddr;

use weir_lab::router::{Bird, Frr, GoBgp, OpenBgpd, Router};

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Make {
    Bird,
    Frr,
    GoBgp,
    OpenBgpd,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Feature {
    /// The router opens the connection, where otherwise it waits for it.
    Dials,
    ReflectorClient,
    AddPaths,
    Password,
    /// BIRD does not offer four-octet AS numbers. GoBGP always does, and FRR 8.4 sends them whether it did or not.
    TwoOctet,
    RejectsAll,
}

pub(super) const PASSWORD: &str = "correct-horse";

pub(super) struct Session {
    pub(super) address: IpAddr,
    pub(super) asn: u32,
    pub(super) features: Vec<Feature>,
}

impl Session {
    /// `text` if the session has the feature.
    fn with<'a>(&self, feature: Feature, text: &'a str) -> &'a str {
        if self.features.contains(&feature) { text } else { "" }
    }

    fn passive(&self) -> bool {
        !self.features.contains(&Feature::Dials)
    }

    fn family(&self) -> &'static str {
        if self.address.is_ipv4() { "ipv4" } else { "ipv6" }
    }
}

impl Make {
    pub(super) fn router(self) -> &'static dyn Router {
        match self {
            Self::Bird => &Bird,
            Self::Frr => &Frr,
            Self::GoBgp => &GoBgp,
            Self::OpenBgpd => &OpenBgpd,
        }
    }

    pub(super) fn config(self, asn: u32, sessions: &[Session]) -> String {
        match self {
            Self::Bird => bird(asn, sessions),
            Self::Frr => frr(asn, sessions),
            Self::GoBgp => gobgp(asn, sessions),
            Self::OpenBgpd => openbgpd(asn, sessions),
        }
    }
}

fn bird(asn: u32, sessions: &[Session]) -> String {
    let session = |(number, session): (usize, &Session)| {
        format!(
            "protocol bgp s{number} {{ local as {asn}; neighbor {} as {}; passive {}; {} {} {}\n\
             connect delay time 1; connect retry time 1; error wait time 1, 1;\n\
             {} {{ import {}; export where source = RTS_BGP; {} }}; }}\n",
            session.address,
            session.asn,
            if session.passive() { "on" } else { "off" },
            session.with(Feature::ReflectorClient, "rr client;"),
            session.with(Feature::Password, &format!("password \"{PASSWORD}\";")),
            session.with(Feature::TwoOctet, "enable as4 off;"),
            session.family(),
            if session.features.contains(&Feature::RejectsAll) { "none" } else { "all" },
            session.with(Feature::AddPaths, "add paths on;"),
        )
    };
    let head = "router id 10.0.2.2;\nlog stderr all;\nprotocol device {}\nprotocol direct { ipv4; ipv6; }\n\
                protocol static { ipv4; route 10.0.1.0/24 via 10.0.2.1; }\n";
    head.to_owned() + &sessions.iter().enumerate().map(session).collect::<String>()
}

fn frr(asn: u32, sessions: &[Session]) -> String {
    let mut lines = vec![format!(
        "bgp route-map delay-timer 1\nroute-map ALL permit 1\nexit\nroute-map NONE deny 1\nexit\n\
         router bgp {asn}\nbgp router-id 10.0.2.2\nbgp log-neighbor-changes\ncoalesce-time 10\n\
         no bgp ebgp-requires-policy\nno bgp default ipv4-unicast"
    )];
    for session in sessions {
        let neighbor = |settings: &[&str]| -> Vec<String> {
            let given = settings.iter().filter(|setting| !setting.is_empty());
            given.map(|setting| format!("neighbor {} {setting}", session.address)).collect()
        };
        lines.extend(neighbor(&[
            &format!("remote-as {}", session.asn),
            if session.passive() { "passive" } else { "timers connect 1" },
            session.with(Feature::Password, &format!("password {PASSWORD}")),
        ]));
        lines.push(format!("address-family {} unicast", session.family()));
        lines.extend(neighbor(&[
            "activate",
            if session.features.contains(&Feature::RejectsAll) { "route-map NONE in" } else { "route-map ALL in" },
            session.with(Feature::ReflectorClient, "route-reflector-client"),
            session.with(Feature::AddPaths, "addpath-tx-all-paths"),
        ]));
        lines.push("exit-address-family".into());
    }
    lines.join("\n") + "\n"
}

fn openbgpd(asn: u32, sessions: &[Session]) -> String {
    let session = |session: &Session| {
        format!(
            "neighbor {0} {{\nremote-as {1}\n{2}\n{3}\n{4}\n{5}\n}}\n{6} from {0}\n",
            session.address,
            session.asn,
            if session.passive() { "passive" } else { "" },
            session.with(Feature::ReflectorClient, "route-reflector"),
            session.with(Feature::Password, &format!("tcp md5sig password \"{PASSWORD}\"")),
            session.with(Feature::AddPaths, "announce add-path recv yes\nannounce add-path send all"),
            if session.features.contains(&Feature::RejectsAll) { "deny" } else { "allow" },
        )
    };
    let head = format!("AS {asn}\nrouter-id 10.0.2.2\nfib-update no\nconnect-retry 1\nallow to any\n");
    head + &sessions.iter().map(session).collect::<String>()
}

fn gobgp(asn: u32, sessions: &[Session]) -> String {
    let session = |session: &Session| {
        format!(
            "[[neighbors]]\n[neighbors.config]\nneighbor-address = '{}'\npeer-as = {}\n{}\n\
             [neighbors.transport.config]\npassive-mode = {}\n\
             [neighbors.timers.config]\nconnect-retry = 1\n{}\n\
             [[neighbors.afi-safis]]\n[neighbors.afi-safis.config]\nafi-safi-name = '{}-unicast'\n{}\n",
            session.address,
            session.asn,
            session.with(Feature::Password, &format!("auth-password = '{PASSWORD}'")),
            session.passive(),
            session.with(Feature::ReflectorClient, "[neighbors.route-reflector.config]\nroute-reflector-client = true"),
            session.family(),
            session.with(Feature::AddPaths, "[neighbors.afi-safis.add-paths.config]\nreceive = true\nsend-max = 8"),
        )
    };
    // GoBGP has one import policy for all neighbors that are not route server clients.
    let rejects = sessions.iter().any(|session| session.features.contains(&Feature::RejectsAll));
    format!(
        "[global.config]\nas = {asn}\nrouter-id = '10.0.2.2'\n\
         [global.apply-policy.config]\ndefault-import-policy = '{}-route'\n{}",
        if rejects { "reject" } else { "accept" },
        sessions.iter().map(session).collect::<String>()
    )
}
