//! What a lab is made of, read from a containerlab file or put together in code.
//!
//! Only what containerlab's `linux` kind does is understood. Any other key is refused, because a lab that silently
//! differs between the two runners would be worse than one that does not start.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use serde::Deserialize;
use serde_json::Value;

/// Nodes and the links between them.
#[derive(Clone, Debug)]
pub struct Topology {
    /// The name by which `weir-lab exec` finds the lab.
    pub name: String,
    pub(crate) nodes: BTreeMap<String, NodeSpec>,
    pub(crate) links: Vec<[String; 2]>,
}

/// One machine of a topology.
#[derive(Clone, Debug, Default)]
pub struct NodeSpec {
    pub(crate) cmd: Option<String>,
    pub(crate) files: BTreeMap<String, Vec<u8>>,
    pub(crate) env: BTreeMap<String, String>,
    pub(crate) sysctls: BTreeMap<String, String>,
    pub(crate) exec: Vec<String>,
}

impl NodeSpec {
    /// A node that forwards and whose IPv6 addresses work at once. It runs nothing.
    pub fn host() -> Self {
        let sysctls = [
            ("net.ipv4.ip_forward", "1"),
            ("net.ipv4.conf.all.rp_filter", "0"),
            ("net.ipv4.conf.default.rp_filter", "0"),
            ("net.ipv6.conf.all.forwarding", "1"),
            ("net.ipv6.conf.default.accept_dad", "0"),
        ];
        Self { sysctls: sysctls.map(|(key, value)| (key.into(), value.into())).into(), ..Self::default() }
    }

    /// Sets the daemon, which starts before the node has links.
    pub fn cmd(mut self, command: &str) -> Self {
        self.cmd = Some(command.into());
        self
    }

    /// Holds the daemon back until the node's addresses can be used, for one that looks for them only once.
    pub fn after_links(mut self) -> Self {
        let wait = "until [ -e /run/linked ] && ! ip -6 address show tentative | grep -q .; do sleep 0.05; done";
        self.cmd = self.cmd.map(|daemon| format!("sh -c '{wait}; exec \"$@\"' sh {daemon}"));
        self.exec("touch /run/linked")
    }

    /// Adds a file under `/etc`, `/run` or `/var/lib`.
    pub fn file(mut self, path: &str, content: impl Into<Vec<u8>>) -> Self {
        self.files.insert(path.into(), content.into());
        self
    }

    /// Adds a command to run once the links exist.
    pub fn exec(mut self, command: impl Into<String>) -> Self {
        self.exec.push(command.into());
        self
    }

    fn apply(&mut self, entry: &NodeEntry, directory: &Path) -> Result<()> {
        let text = |(key, value): (&String, &Value)| {
            (key.clone(), value.as_str().map_or_else(|| value.to_string(), str::to_owned))
        };
        self.cmd = entry.cmd.clone().or(self.cmd.take());
        self.env.extend(entry.env.iter().map(text));
        self.sysctls.extend(entry.sysctls.iter().map(text));
        self.exec.extend(entry.exec.iter().cloned());
        for bind in &entry.binds {
            let ([source, target] | [source, target, "ro" | "rw"]) = bind.split(':').collect::<Vec<_>>()[..] else {
                bail!("the bind `{bind}` is not SOURCE:TARGET");
            };
            self.copy(&directory.join(source), target)?;
        }
        Ok(())
    }

    fn copy(&mut self, source: &Path, target: &str) -> Result<()> {
        if source.is_dir() {
            for entry in fs::read_dir(source)? {
                let entry = entry?;
                self.copy(&entry.path(), &format!("{target}/{}", entry.file_name().display()))?;
            }
        } else {
            let content = fs::read(source).with_context(|| format!("cannot read {}", source.display()))?;
            self.files.insert(target.into(), content);
        }
        Ok(())
    }
}

impl Topology {
    /// A topology with nothing in it.
    pub fn new(name: &str) -> Self {
        Self { name: name.into(), nodes: BTreeMap::new(), links: Vec::new() }
    }

    /// Reads a containerlab file, and the files that it binds.
    pub fn load(path: impl AsRef<Path>) -> Result<Self> {
        let path = path.as_ref();
        Self::read(path).with_context(|| path.display().to_string())
    }

    fn read(path: &Path) -> Result<Self> {
        let File { name, topology: Body { defaults, nodes, links } } = serde_norway::from_slice(&fs::read(path)?)?;
        let directory = path.parent().unwrap_or(path);
        let mut topology = Self::new(&name);
        for (name, entry) in nodes {
            let entry = entry.unwrap_or_default();
            ensure!(entry.kind.or(defaults.kind).is_some(), "node {name} needs `kind: linux`");
            ensure!(entry.image.is_some() || defaults.image.is_some(), "containerlab needs an image for node {name}");
            let mut spec = NodeSpec::default();
            for layer in [&defaults, &entry] {
                spec.apply(layer, directory).with_context(|| format!("node {name}"))?;
            }
            topology.nodes.insert(name, spec);
        }
        topology.links = links.into_iter().map(|link| link.endpoints).collect();
        Ok(topology)
    }

    /// The names of the nodes.
    pub fn nodes(&self) -> impl Iterator<Item = &str> {
        self.nodes.keys().map(String::as_str)
    }

    /// Adds a node.
    pub fn node(mut self, name: &str, spec: NodeSpec) -> Self {
        self.nodes.insert(name.into(), spec);
        self
    }

    /// Joins two nodes, which must have been added, by link `number`. Its interface is `ethNUMBER` at both ends. The
    /// first node gets `10.0.NUMBER.1/24` and `2001:db8:NUMBER::1/64`, and the second the addresses that end in 2.
    pub fn link(mut self, number: u8, first: &str, second: &str) -> Self {
        for (name, host) in [(first, 1), (second, 2)] {
            let addresses = [format!("10.0.{number}.{host}/24"), format!("2001:db8:{number}::{host}/64")];
            if let Some(node) = self.nodes.get_mut(name) {
                // Before the node's own commands, which may need the addresses.
                node.exec.splice(..0, addresses.map(|address| format!("ip address add {address} dev eth{number}")));
            }
        }
        self.links.push([format!("{first}:eth{number}"), format!("{second}:eth{number}")]);
        self
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    name: String,
    topology: Body,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Body {
    #[serde(default)]
    defaults: NodeEntry,
    nodes: BTreeMap<String, Option<NodeEntry>>,
    #[serde(default)]
    links: Vec<LinkEntry>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct NodeEntry {
    kind: Option<Kind>,
    image: Option<String>,
    cmd: Option<String>,
    binds: Vec<String>,
    env: BTreeMap<String, Value>,
    sysctls: BTreeMap<String, Value>,
    exec: Vec<String>,
}

#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Kind {
    Linux,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct LinkEntry {
    endpoints: [String; 2],
}
