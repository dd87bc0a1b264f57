//! A border router with a primary and a backup provider, and a client whose packets show which one is in use.
//!
//! ```text
//! client ─9─ border ─1─ primary
//!              ├─────2─ backup      with a local backup
//!              └─3─ other ─2─ backup    with a tunnelled one
//! ```
//!
//! The providers' BGP is scripted, and the primary's BFD is BIRD's. `other` is a Weir that prefers the border's path,
//! so it would send back whatever did not come through the tunnel.

use std::net::{Ipv4Addr, SocketAddr, UdpSocket};

use anyhow::{Result, ensure};
use socket2::Type;

use crate::peer::{Attributes, Open, PORT, Peer};
use crate::router::{Bird, Frr, Router, Weir};
use crate::{Lab, NodeSpec, Topology};

const LOCAL_AS: u32 = 64512;
const PROBE_PORT: u16 = 9000;

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub enum Daemon {
    Weir,
    Bird,
    Frr,
}

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub enum Backup {
    Local,
    Tunnelled,
}

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub enum Detection {
    Carrier,
    /// The link keeps its carrier and delivers nothing.
    Bfd,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Provider {
    Primary = 1,
    Backup = 2,
}

impl Provider {
    pub const BOTH: [Self; 2] = [Self::Primary, Self::Backup];

    pub fn node(self) -> &'static str {
        if self == Self::Primary { "primary" } else { "backup" }
    }

    fn asn(self) -> u32 {
        64600 + self as u32
    }

    fn address(self) -> Ipv4Addr {
        Ipv4Addr::new(10, 0, self as u8, 2)
    }

    /// Its route to an origin. The backup's is the longer.
    pub fn route(self, origin: u32) -> Attributes {
        Attributes::new(&[vec![self.asn(); self as usize], vec![origin]].concat(), self.address().into())
    }
}

/// What to build.
#[derive(Clone, Copy)]
pub struct Setup<'a> {
    pub border: Daemon,
    pub backup: Backup,
    pub detection: Detection,
    pub bfd_milliseconds: u32,
    pub bfd_multiplier: u8,
    /// More keys for Weir's neighbor `primary`.
    pub keys: &'a str,
}

fn weir(host: u8, backup: Backup, providers: &[(Provider, String)]) -> NodeSpec {
    let mut config = format!("asn = {LOCAL_AS}\nrouter-id = '10.0.3.{host}'\n");
    for (provider, keys) in providers {
        let (address, asn) = (provider.address(), provider.asn());
        config +=
            &format!("[[neighbor]]\naddress = '{address}'\nasn = {asn}\npassive = true\nimport = 'accept'\n{keys}\n");
    }
    if backup == Backup::Tunnelled {
        config += &format!(
            "[[neighbor]]\naddress = '10.0.3.{}'\nasn = {LOCAL_AS}\nnext-hop-self = true\nconnect-retry = '200ms'\n\
             add-path = {{ receive = true, send = 'all' }}\n[tunnels]\naddress = '10.0.3.{host}'\n",
            3 - host
        );
    }
    Weir.spec(&config)
}

impl Setup<'_> {
    fn bird_bfd(&self, more: &str) -> String {
        let (interval, multiplier) = (self.bfd_milliseconds, self.bfd_multiplier);
        let timers = format!("interface \"*\" {{ interval {interval} ms; multiplier {multiplier}; }};");
        format!("log stderr {{ warning, error }};\nprotocol device {{}}\nprotocol bfd {{ {timers} {more} }}\n")
    }

    fn border(&self) -> NodeSpec {
        let (interval, multiplier) = (self.bfd_milliseconds, self.bfd_multiplier);
        let bfd = self.detection == Detection::Bfd;
        let if_bfd = |text: String| if bfd { text } else { String::new() };
        match self.border {
            Daemon::Weir => {
                let keys =
                    if_bfd(format!("bfd = {{ interval = '{interval}ms', multiplier = {multiplier} }}\n")) + self.keys;
                let providers = [(Provider::Primary, keys), (Provider::Backup, String::new())];
                weir(1, self.backup, &providers[..if self.backup == Backup::Local { 2 } else { 1 }])
            }
            Daemon::Bird => {
                let session = |provider: Provider, more| {
                    let (address, asn) = (provider.address(), provider.asn());
                    let table = "ipv4 { import all; export none; };";
                    format!(
                        "protocol bgp {{ local as {LOCAL_AS}; neighbor {address} as {asn}; passive; {more} {table} }}\n"
                    )
                };
                let sessions =
                    session(Provider::Primary, if_bfd("bfd;".into())) + &session(Provider::Backup, String::new());
                let kernel = "protocol kernel { ipv4 { export all; }; }\n";
                Bird.spec(&format!("router id 10.0.3.1;\n{}{kernel}{sessions}", self.bird_bfd("")))
            }
            Daemon::Frr => {
                let mut bgp = format!("router bgp {LOCAL_AS}\n bgp router-id 10.0.3.1\n no bgp ebgp-requires-policy\n");
                for (address, asn) in Provider::BOTH.map(|provider| (provider.address(), provider.asn())) {
                    bgp += &format!(" neighbor {address} remote-as {asn}\n neighbor {address} passive\n");
                    bgp += &format!(" neighbor {address} route-map nothing out\n");
                }
                bgp += &if_bfd(" neighbor 10.0.1.2 bfd\n neighbor 10.0.1.2 bfd profile weir\n".into());
                Frr.with_bfd(&(bgp + "route-map nothing deny 1\n"), interval, multiplier).after_links()
            }
        }
    }
}

pub struct Testbed {
    pub lab: Lab,
    detection: Detection,
    client: UdpSocket,
    /// By provider. They take packets for any address.
    pub sinks: [UdpSocket; 2],
}

impl Testbed {
    /// The primary's BFD waits for [`Testbed::start_bfd`].
    pub fn up(setup: Setup<'_>) -> Result<Self> {
        let sink = |spec: NodeSpec| {
            spec.exec("ip route add local default dev lo table 9").exec("ip rule add ipproto udp dport 9000 lookup 9")
        };
        let responder = Bird.spec(&format!("router id 10.0.1.2;\n{}", setup.bird_bfd("disabled; neighbor 10.0.1.1;")));
        let mut topology = Topology::new("failover")
            .node("client", NodeSpec::host().exec("ip route add default via 10.0.9.1"))
            .node("border", setup.border())
            .node("primary", sink(responder))
            .node("backup", sink(NodeSpec::host()))
            .link(9, "border", "client")
            .link(1, "border", "primary");
        topology = match setup.backup {
            Backup::Local => topology.link(2, "border", "backup"),
            Backup::Tunnelled => {
                let other = weir(2, setup.backup, &[(Provider::Backup, String::new())]);
                topology.node("other", other).link(3, "border", "other").link(2, "other", "backup")
            }
        };
        let lab = Lab::up(topology)?;
        let bind = |node: &str, port| -> Result<UdpSocket> {
            let socket = lab[node].socket(Type::DGRAM, (Ipv4Addr::UNSPECIFIED, port).into())?;
            socket.set_nonblocking(true)?;
            socket.set_recv_buffer_size(4 << 20)?;
            Ok(socket.into())
        };
        let (client, sinks) = (bind("client", 0)?, [bind("primary", PROBE_PORT)?, bind("backup", PROBE_PORT)?]);
        Ok(Self { lab, detection: setup.detection, client, sinks })
    }

    pub fn connect(&self, provider: Provider) -> Result<Peer> {
        let open = Open { hold_seconds: 0, ..Open::new(provider.asn(), provider.address()) };
        Peer::connect(&self.lab, &self.lab[provider.node()], ([10, 0, provider as u8, 1], PORT).into(), &open)
    }

    /// Where the failure is to be found by BFD, waits until that is up at its full speed.
    pub fn start_bfd(&self) -> Result<()> {
        if self.detection == Detection::Carrier {
            return Ok(());
        }
        self.lab.wait("BFD", || {
            self.lab["primary"].run("birdc enable bfd1")?;
            let sessions = self.lab["primary"].run("birdc show bfd sessions")?;
            let timeout = sessions.split_whitespace().last().and_then(|seconds| seconds.parse::<f64>().ok());
            ensure!(sessions.contains(" Up ") && timeout.is_some_and(|seconds| seconds < 3.0), "{sessions}");
            Ok(())
        })
    }

    /// Breaks the link to the primary, from its far end.
    pub fn cut(&self) -> Result<()> {
        let chain = |hook| format!("chain {hook} {{ type filter hook {hook} priority 0; policy drop; }};");
        let command = match self.detection {
            Detection::Carrier => "ip link set eth1 down".into(),
            Detection::Bfd => format!("nft 'table inet cut {{ {} {} }}'", chain("prerouting"), chain("postrouting")),
        };
        self.lab["primary"].run(&command).map(drop)
    }

    pub fn repair(&self) -> Result<()> {
        let command =
            if self.detection == Detection::Carrier { "ip link set eth1 up" } else { "nft delete table inet cut" };
        self.lab["primary"].run(command).map(drop)
    }

    pub fn send(&self, to: Ipv4Addr, payload: &[u8]) {
        // What cannot be sent is lost, as what is dropped on the way.
        let _ = self.client.send_to(payload, SocketAddr::from((to, PROBE_PORT)));
    }

    /// Waits until a packet sent from now on reaches a provider.
    pub fn delivers(&self, to: Ipv4Addr, by: Provider) -> Result<()> {
        let sink = &self.sinks[by as usize - 1];
        while sink.recv(&mut [0]).is_ok() {}
        self.lab.wait(&format!("packets for {to} to reach the {}", by.node()), || {
            self.send(to, b"?");
            Ok(sink.recv(&mut [0]).map(drop)?)
        })
    }
}
