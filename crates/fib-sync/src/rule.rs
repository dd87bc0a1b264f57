//! Policy rules, which choose the table that a packet is looked up in.

use ipnet::IpNet;

use crate::{Family, TableId};

/// Rules run from the lowest priority to the highest. Those of one priority have no order.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Rule {
    pub family: Family,
    pub priority: u32,
    pub action: RuleAction,
    /// The interface that the packet came in by; `lo` stands for this machine's own packets.
    pub iif: Option<String>,
    /// The interface that the sending socket is bound to.
    pub oif: Option<String>,
    pub source: Option<IpNet>,
    pub destination: Option<IpNet>,
    pub mark: Option<Mark>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum RuleAction {
    /// Goes on to the next rule if the table has no route, or a `throw`.
    Lookup(TableId),
    /// Skips to the rule of this priority, which must be higher.
    Goto(u32),
    Nop,
    Unreachable,
    Blackhole,
}

/// Matches packets whose mark has `value` in the bits of `mask`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Mark {
    pub value: u32,
    pub mask: u32,
}

impl Rule {
    /// A rule for all packets of the family.
    pub fn new(family: Family, priority: u32, action: RuleAction) -> Self {
        Self { family, priority, action, iif: None, oif: None, source: None, destination: None, mark: None }
    }

    /// The rule as the kernel will list it.
    pub(crate) fn canonical(self) -> Self {
        let selective = |prefix: Option<IpNet>| prefix.filter(|prefix| prefix.prefix_len() > 0).map(|p| p.trunc());
        Self {
            source: selective(self.source),
            destination: selective(self.destination),
            mark: self.mark.filter(|mark| mark.mask != 0),
            ..self
        }
    }
}
