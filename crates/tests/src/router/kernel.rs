//! The kernel's routes, as iproute2 shows them.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use anyhow::{Context, Result};
use ipnet::IpNet;

use crate::Node;

/// The protocol number of Weir's routes and nexthops, unless it is configured.
pub const PROTOCOL: u8 = 179;

/// Where each prefix goes, as `GATEWAY DEVICE`, in order. A route that forwards nowhere has an empty list.
pub type Table = BTreeMap<IpNet, Vec<String>>;

/// The routes of both families that `ip route show SELECTOR` lists, with nexthop objects looked up. A backup,
/// which has no bucket in its group, is left out.
pub fn routes(node: &Node, selector: &str) -> Result<Table> {
    let objects = node.run("ip nexthop show")?;
    let objects: BTreeMap<_, _> = objects.lines().filter_map(|line| Some((after(line, "id")?, line))).collect();
    let buckets = node.run("ip nexthop bucket show")?;
    let buckets: BTreeSet<_> = buckets.lines().map(|line| (after(line, "id"), after(line, "nhid"))).collect();
    let mut table = Table::new();
    for (family, default) in [("-4", "0.0.0.0/0"), ("-6", "::/0")] {
        for line in node.run(&format!("ip -oneline {family} route show {selector}"))?.lines() {
            let prefix = line.split(' ').take(2).find_map(|word| {
                let word = if word == "default" { default } else { word };
                word.parse().ok().or_else(|| Some(word.parse::<IpAddr>().ok()?.into()))
            });
            let object = after(line, "nhid").and_then(|id| objects.get(id).copied());
            let mut hops: Vec<_> = match object.and_then(|object| after(object, "group")) {
                Some(group) => {
                    let members = group.split('/').filter_map(|member| member.split(',').next());
                    let is_hashed = object.is_some_and(|object| !object.contains("resilient"));
                    let members = members.filter(|id| is_hashed || buckets.contains(&(after(line, "nhid"), Some(id))));
                    members.filter_map(|id| hop(objects.get(id)?)).collect()
                }
                None => object.unwrap_or(line).split("nexthop").filter_map(hop).collect(),
            };
            hops.sort();
            table.entry(prefix.with_context(|| format!("no prefix in `{line}`"))?).or_default().extend(hops);
        }
    }
    Ok(table)
}

fn hop(text: &str) -> Option<String> {
    Some(format!("{} {}", after(text, "via")?, after(text, "dev")?))
}

fn after<'a>(text: &'a str, keyword: &str) -> Option<&'a str> {
    text.split_whitespace().skip_while(|word| *word != keyword).nth(1)
}
