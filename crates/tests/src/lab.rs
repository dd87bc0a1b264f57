//! A running topology, and waiting for things to happen in it.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::ops::Index;
use std::sync::LazyLock;
use std::time::{Duration, Instant};
use std::{env, thread};

use anyhow::{Context, Result, anyhow};

use crate::binary;
use crate::namespace::Holder;
use crate::node::Node;
use crate::topology::Topology;

/// How long a condition may take. Only a failing test waits this long, so it is sized for a very busy machine.
pub(crate) static PATIENCE: LazyLock<Duration> = LazyLock::new(|| {
    let seconds = env::var("WEIR_LAB_PATIENCE").map(|text| text.parse().expect("WEIR_LAB_PATIENCE is in seconds"));
    Duration::from_secs(seconds.unwrap_or(90))
});
/// The MTU that containerlab gives its links.
const MTU: &str = "9500";
const LOG_LINES: usize = 30;

/// A lab that runs until it is dropped or its process ends. Index it by a node's name.
pub struct Lab {
    nodes: BTreeMap<String, Node>,
}

impl Lab {
    /// Brings a topology up in containerlab's order: daemons first, then links, then the `exec` commands.
    pub fn up(topology: Topology) -> Result<Self> {
        let runs_weir = topology.nodes.values().filter_map(|spec| spec.cmd.as_ref()).any(|cmd| cmd.contains("weir "));
        let weir = if runs_weir { Some(binary::weir()?) } else { binary::weir().ok() };
        let mut lab = Self { nodes: BTreeMap::new() };
        for (name, spec) in topology.nodes {
            let sibling = lab.nodes().next().map(|node| node.namespaces);
            let holder = Holder::new(&topology.name, &name, sibling, weir.as_deref())?;
            let node = Node::new(name.clone(), spec, holder)?;
            node.start()?;
            lab.nodes.insert(name, node);
        }
        for [first, second] in &topology.links {
            lab.connect(first, second)?;
        }
        lab.nodes().try_for_each(Node::run_exec)?;
        Ok(lab)
    }

    /// The nodes, by name.
    pub fn nodes(&self) -> impl Iterator<Item = &Node> {
        self.nodes.values()
    }

    /// Adds a link between two endpoints, each written `NODE:INTERFACE`.
    pub fn connect(&self, first: &str, second: &str) -> Result<()> {
        let ((near, near_name), (far, far_name)) = (self.endpoint(first)?, self.endpoint(second)?);
        let mut ip = near.namespaces.in_network();
        ip.args(["ip", "link", "add", "name", near_name, "up", "mtu", MTU, "type", "veth"]);
        ip.args(["peer", "name", far_name, "mtu", MTU, "netns", &far.namespaces.pid().to_string()]);
        near.check(&format!("ip link add {near_name}"), ip.output()?)?;
        far.run(&format!("ip link set dev {far_name} up")).map(drop)
    }

    fn endpoint<'a>(&self, endpoint: &'a str) -> Result<(&Node, &'a str)> {
        let found = endpoint.split_once(':').and_then(|(node, interface)| Some((self.nodes.get(node)?, interface)));
        found.with_context(|| format!("the endpoint `{endpoint}` is not NODE:INTERFACE with a node of this lab"))
    }

    /// Fails, with the logs, if a daemon has ended without being told to.
    pub fn check_daemons(&self) -> Result<()> {
        self.alive().map_err(|error| anyhow!("{error}\n{}", self.logs()))
    }

    fn alive(&self) -> Result<()> {
        self.nodes().try_for_each(Node::alive)
    }

    /// Repeats `check` until it succeeds. A failure gives its last error and the end of each node's log, and comes at
    /// once if a daemon dies.
    pub fn wait<T>(&self, what: &str, check: impl FnMut() -> Result<T>) -> Result<T> {
        self.wait_for(*PATIENCE, what, check)
    }

    /// [`Lab::wait`] for what takes longer than a few seconds on an idle machine.
    pub fn wait_for<T>(&self, patience: Duration, what: &str, check: impl FnMut() -> Result<T>) -> Result<T> {
        poll(patience, || self.alive(), check)
            .map_err(|error| anyhow!("gave up waiting for {what}: {:.4000}\n{}", format!("{error:#}"), self.logs()))
    }

    fn logs(&self) -> String {
        let mut text = String::new();
        for node in self.nodes() {
            let log = node.log();
            let lines: Vec<_> = log.lines().collect();
            for line in &lines[lines.len().saturating_sub(LOG_LINES)..] {
                let _ = writeln!(text, "{} | {line:.300}", node.name());
            }
        }
        text
    }
}

impl Index<&str> for Lab {
    type Output = Node;

    fn index(&self, name: &str) -> &Node {
        self.nodes.get(name).unwrap_or_else(|| panic!("the lab has no node {name}"))
    }
}

impl Drop for Lab {
    fn drop(&mut self) {
        if thread::panicking() {
            eprint!("{}", self.logs());
        }
    }
}

/// Repeats `check` until it succeeds, time runs out or `hope` fails.
pub(crate) fn poll<T>(
    patience: Duration,
    hope: impl Fn() -> Result<()>,
    mut check: impl FnMut() -> Result<T>,
) -> Result<T> {
    let start = Instant::now();
    loop {
        let asked = Instant::now();
        match check() {
            Err(_) if start.elapsed() < patience => hope()?,
            outcome => return outcome,
        }
        // Quick at first, and never so often that asking slows what is being waited for.
        let pause = (start.elapsed() / 8).clamp(Duration::from_millis(5), Duration::from_millis(250));
        thread::sleep(pause.max(asked.elapsed()));
    }
}
