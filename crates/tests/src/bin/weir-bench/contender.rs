//! The daemons that are measured, each set up to do the same job, with its other settings left alone.

use std::net::Ipv4Addr;
use std::path::{Path, PathBuf};

use weir_lab::NodeSpec;
use weir_lab::router::{Frr, OpenBgpd, Router, Weir};

use crate::load::{Load, Role};
use crate::stage::CACHE_ADDRESS;
use crate::table::{DAEMON_AS, Peer};

const LONG_HOLD: u16 = 3600;

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub(crate) enum Daemon {
    Weir,
    Bird,
    Bird3,
    Frr,
    Rustybgp,
    Openbgpd,
}

#[derive(Clone)]
pub(crate) struct Contender {
    pub(crate) daemon: Daemon,
    pub(crate) program: PathBuf,
}

/// `NAME` for one that is installed, or `NAME=PROGRAM`.
impl std::str::FromStr for Contender {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (name, program) = text.split_once('=').map_or((text, None), |(name, program)| (name, Some(program)));
        let daemon = clap::ValueEnum::from_str(name, true)?;
        let program = match (daemon, program) {
            (Daemon::Weir | Daemon::Frr | Daemon::Openbgpd, Some(_)) => {
                return Err(format!("{name} cannot be given by path"));
            }
            (_, Some(program)) => std::fs::canonicalize(program).map_err(|error| format!("{program}: {error}"))?,
            (Daemon::Weir, None) => "/".into(),
            (Daemon::Bird, None) => "/usr/sbin/bird".into(),
            (Daemon::Frr, None) => "/usr/lib/frr/bgpd".into(),
            (Daemon::Openbgpd, None) => "/usr/sbin/bgpd".into(),
            (Daemon::Bird3 | Daemon::Rustybgp, None) => return Err(format!("give its program, as in {name}=PATH")),
        };
        if Path::exists(&program) { Ok(Self { daemon, program }) } else { Err(format!("{name} is not installed")) }
    }
}

fn each<T>(items: impl IntoIterator<Item = T>, line: impl Fn(T) -> String) -> String {
    items.into_iter().map(line).collect()
}

fn when(condition: bool, text: &str) -> &str {
    if condition { text } else { "" }
}

impl Contender {
    pub(crate) fn name(&self) -> &'static str {
        ["Weir", "BIRD 2", "BIRD 3", "FRR", "RustyBGP", "OpenBGPD"][self.daemon as usize]
    }

    /// The names of the processes that are counted.
    pub(crate) fn processes(&self) -> &'static [&'static str] {
        match self.daemon {
            Daemon::Weir => &["weir"],
            Daemon::Bird | Daemon::Bird3 => &["bird"],
            Daemon::Frr | Daemon::Openbgpd => &["bgpd", "zebra"],
            Daemon::Rustybgp => &["rustybgpd"],
        }
    }

    /// Without a hold time, a peer need not interrupt its feed for keepalives. RustyBGP takes none for one that has
    /// run out, and is given one that outlasts a run.
    pub(crate) fn hold_seconds(&self) -> u16 {
        if self.daemon == Daemon::Rustybgp { LONG_HOLD } else { 0 }
    }

    /// A command that succeeds once it uses the ROAs that it was sent, where being quiet does not show that.
    pub(crate) fn has_roas(&self) -> Option<&'static str> {
        (self.daemon == Daemon::Frr).then_some("sh -c 'vtysh -c \"show rpki cache-connection\" | grep -q ^Connected'")
    }

    /// `None` if it has no way to do the job.
    pub(crate) fn spec(&self, load: &Load, peers: &[Peer]) -> Option<NodeSpec> {
        let (program, forwards) = (self.program.display(), load.role == Role::Forwarding);
        let run = |config: String, command: &str| NodeSpec::host().file("/etc/bench.conf", config).cmd(command);
        Some(match self.daemon {
            Daemon::Weir => Weir.spec(&weir(load, peers)),
            Daemon::Bird | Daemon::Bird3 => {
                run(bird(load, peers), &format!("{program} -f -c /etc/bench.conf -s /run/bench.ctl"))
            }
            Daemon::Frr if forwards => Frr.spec(&frr(load, peers)),
            Daemon::Frr => {
                let command = format!(
                    "{program} --log stdout --log-level warnings --no_zebra{}",
                    when(load.filter.is_some(), " -M rpki")
                );
                Frr.spec(&frr(load, peers)).cmd(&command)
            }
            // With `fib-update`, OpenBGPD 7.7 never comes to rest on Linux.
            Daemon::Rustybgp | Daemon::Openbgpd if forwards => return None,
            Daemon::Rustybgp => {
                run(rustybgp(load, peers), &format!("{program} -f /etc/bench.conf --api-hosts 127.0.0.1:50051"))
                    .after_links()
            }
            // It would not try its RPKI cache again for two minutes.
            Daemon::Openbgpd => OpenBgpd.spec(&openbgpd(load, peers)).after_links(),
        })
    }
}

fn cache() -> (Ipv4Addr, u16) {
    (CACHE_ADDRESS.0.into(), CACHE_ADDRESS.1)
}

fn weir(load: &Load, peers: &[Peer]) -> String {
    let (install, (cache, port)) = (load.role == Role::Forwarding, cache());
    let head = format!("asn = {DAEMON_AS}\nrouter-id = '10.1.0.1'\n[kernel]\ninstall = {install}\n");
    let filter = each(&load.filter, |filter| {
        format!(
            "[[rpki]]\nserver = '{cache}:{port}'\n[prefix-set]\nblocked = [{}]\n\
             [[policy.in]]\nmatch = {{ prefix-set = 'blocked' }}\naction = 'reject'\n\
             [[policy.in]]\nmatch = {{ rpki = 'invalid' }}\naction = 'reject'\n[[policy.in]]\naction = 'accept'\n",
            each(&filter.blocked, |prefix| format!("'{prefix}',\n"))
        )
    });
    let import = if load.filter.is_some() { "in" } else { "accept" };
    let neighbors = each(peers, |&peer| {
        let options = [
            when(load.has_ipv6(), "families = ['ipv4', 'ipv6']\n"),
            when(load.role == Role::RouteServer, "route-server-client = true\n"),
            when(load.role == Role::Reflector, "route-reflector-client = true\n"),
            when(load.takes_all_paths(peer), "add-path = { send = 'all' }\n"),
        ];
        let (address, asn, options) = (peer.address(), load.asn(peer), options.concat());
        format!(
            "[[neighbor]]\naddress = '{address}'\nasn = {asn}\npassive = true\nimport = '{import}'\nexport = 'accept'\n{options}"
        )
    });
    head + &filter + &neighbors
}

fn bird(load: &Load, peers: &[Peer]) -> String {
    let (cache, port) = cache();
    let head = "router id 10.1.0.1;\nlog stderr { warning, error };\nprotocol device { scan time 1; }\n".to_owned();
    let kernel = when(load.role == Role::Forwarding, "protocol kernel { ipv4 { export all; }; }\n");
    // Its internal next hops are looked up in a table, which nothing must export.
    let igp = when(load.role == Role::Reflector, "ipv4 table inner;\nprotocol direct { ipv4 { table inner; }; }\n");
    let filter = each(&load.filter, |filter| {
        let blocked: Vec<_> = filter.blocked.iter().map(ToString::to_string).collect();
        format!(
            "roa4 table roas;\nprotocol rpki {{ roa4 {{ table roas; }}; remote {cache} port {port}; retry keep 1; }}\n\
             define BLOCKED = [{}];\n\
             filter checked {{ if net ~ BLOCKED || roa_check(roas, net, bgp_path.last) = ROA_INVALID then reject; accept; }}\n",
            blocked.join(",\n")
        )
    });
    let import = if load.filter.is_some() { "filter checked" } else { "all" };
    let neighbors = each(peers, |&peer| {
        let (address, asn, reflects) = (peer.address(), load.asn(peer), load.role == Role::Reflector);
        let role = [when(load.role == Role::RouteServer, "rs client; "), when(reflects, "rr client; ")].concat();
        let channel =
            [when(reflects, "igp table inner; "), when(load.takes_all_paths(peer), "add paths tx; ")].concat();
        let ipv6 = when(load.has_ipv6(), "ipv6 { import all; export all; next hop address 2001:db8:1::1; }; ");
        format!(
            "protocol bgp {{ local as {DAEMON_AS}; neighbor {address} as {asn}; passive; {role}\
             ipv4 {{ import {import}; export all; {channel}}}; {ipv6}}}\n"
        )
    });
    head + kernel + igp + &filter + &neighbors
}

fn frr(load: &Load, peers: &[Peer]) -> String {
    let (cache, port) = cache();
    let filter = each(&load.filter, |filter| {
        each(filter.blocked.iter().zip(1..), |(prefix, number)| {
            format!("ip prefix-list BLOCKED seq {number} permit {prefix}\n")
        }) + "route-map IN deny 10\n match ip address prefix-list BLOCKED\nroute-map IN deny 20\n match rpki invalid\n"
            + &format!(
                "route-map IN permit 30\nrpki\n rpki retry_interval 1\n rpki cache {cache} {port} preference 1\n exit\n"
            )
    });
    // Without zebra it does not know its own IPv6 address.
    let own = when(load.has_ipv6(), "route-map OUT permit 10\n set ipv6 next-hop global 2001:db8:1::1\n");
    let head = format!(
        "router bgp {DAEMON_AS}\n bgp router-id 10.1.0.1\n no bgp ebgp-requires-policy\n bgp bestpath compare-routerid\n"
    );
    let sessions = each(peers, |&peer| {
        format!(" neighbor {0} remote-as {1}\n neighbor {0} passive\n", peer.address(), load.asn(peer))
    });
    let family = |name: &str, options: &dyn Fn(Peer) -> Vec<&'static str>| {
        let lines = |&peer: &Peer| {
            each(options(peer).iter().filter(|it| !it.is_empty()), |it| format!("  neighbor {} {it}\n", peer.address()))
        };
        format!(" address-family {name} unicast\n  maximum-paths 1\n{} exit-address-family\n", each(peers, lines))
    };
    let ipv4 = family("ipv4", &|peer| {
        vec![
            when(load.filter.is_some(), "route-map IN in"),
            when(load.role == Role::RouteServer, "route-server-client"),
            when(load.role == Role::Reflector, "route-reflector-client"),
            when(load.takes_all_paths(peer), "addpath-tx-all-paths"),
        ]
    });
    let ipv6 = family("ipv6", &|_| vec!["activate", "route-map OUT out"]);
    filter + own + &head + &sessions + &ipv4 + when(load.has_ipv6(), &ipv6)
}

fn rustybgp(load: &Load, peers: &[Peer]) -> String {
    let (cache, port) = cache();
    let head = format!("[global.config]\nas = {DAEMON_AS}\nrouter-id = '10.1.0.1'\n");
    let filter = each(&load.filter, |filter| {
        let statement = |name, condition| {
            format!(
                "[[policy-definitions.statements]]\nname = '{name}'\n{condition}\nactions.route-disposition = 'reject-route'\n"
            )
        };
        format!(
            "[global.apply-policy.config]\nimport-policy-list = ['in']\ndefault-import-policy = 'accept-route'\n\
             [[rpki-servers]]\nconfig = {{ address = '{cache}', port = {port} }}\n\
             [[defined-sets.prefix-sets]]\nprefix-set-name = 'blocked'\nprefix-list = [{}]\n\
             [[policy-definitions]]\nname = 'in'\n{}{}",
            each(&filter.blocked, |prefix| format!("{{ ip-prefix = '{prefix}', masklength-range = '24..24' }},\n")),
            statement("set", "conditions.match-prefix-set = { prefix-set = 'blocked', match-set-options = 'any' }"),
            statement("rpki", "conditions.bgp-conditions.rpki-validation-result = 'invalid'"),
        )
    });
    let neighbors = each(peers, |&peer| {
        let options = [
            when(load.role == Role::RouteServer, "route-server.config.route-server-client = true\n"),
            when(load.role == Role::Reflector, "route-reflector.config.route-reflector-client = true\n"),
            "[[neighbors.afi-safis]]\nconfig.afi-safi-name = 'ipv4-unicast'\n",
            when(load.takes_all_paths(peer), "add-paths.config.send-max = 8\n"),
            when(load.has_ipv6(), "[[neighbors.afi-safis]]\nconfig.afi-safi-name = 'ipv6-unicast'\n"),
        ];
        let (address, asn, options) = (peer.address(), load.asn(peer), options.concat());
        format!(
            "[[neighbors]]\nconfig = {{ neighbor-address = '{address}', peer-as = {asn} }}\ntransport.config.passive-mode = true\n\
             timers.config.hold-time = {LONG_HOLD}\n{options}"
        )
    });
    head + &filter + &neighbors
}

fn openbgpd(load: &Load, peers: &[Peer]) -> String {
    let ((cache, port), yes_if) = (cache(), |condition| if condition { "yes" } else { "no" });
    let (forwards, serves) = (yes_if(load.role == Role::Forwarding), yes_if(load.role == Role::RouteServer));
    let head = format!("AS {DAEMON_AS}\nrouter-id 10.1.0.1\nfib-update {forwards}\ntransparent-as {serves}\n");
    let sets = each(&load.filter, |filter| {
        format!(
            "rtr {cache} {{\nport {port}\n}}\nprefix-set blocked {{\n{}}}\n",
            each(&filter.blocked, |prefix| format!("{prefix}\n"))
        )
    });
    let neighbors = each(peers, |&peer| {
        let options = [
            when(load.has_ipv6(), "announce IPv4 unicast\nannounce IPv6 unicast\n"),
            when(load.role == Role::Reflector, "route-reflector\n"),
            when(load.takes_all_paths(peer), "announce add-path send all\n"),
        ];
        format!("neighbor {} {{\nremote-as {}\npassive\n{}}}\n", peer.address(), load.asn(peer), options.concat())
    });
    let denied = when(load.filter.is_some(), "deny from any prefix-set blocked\ndeny from any ovs invalid\n");
    head + &sets + &neighbors + "allow from any\nallow to any\n" + denied
}
