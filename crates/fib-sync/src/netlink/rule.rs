//! Policy rule messages, from `linux/fib_rules.h`.

use ipnet::IpNet;
use libc::{RTM_DELRULE, RTM_GETRULE, RTM_NEWRULE};

use super::message::{ACK, CREATE, DUMP, Message, Requests, address, attributes, find, text, u32_at};
use crate::{Family, Mark, Protocol, Rule, RuleAction, TableId};

const FIXED_LEN: usize = 12;
const DESTINATION: u16 = 1;
const SOURCE: u16 = 2;
const IIF: u16 = 3;
const TARGET: u16 = 4;
const PRIORITY: u16 = 6;
const MARK: u16 = 10;
const SUPPRESS_LENGTH: u16 = 14;
const TABLE: u16 = 15;
const MASK: u16 = 16;
const OIF: u16 = 17;
const PROTOCOL: u16 = 21;
const INVERT: u32 = 2;

const LOOKUP: u8 = 1;
const GOTO: u8 = 2;
const NOP: u8 = 3;
const BLACKHOLE: u8 = 6;
const UNREACHABLE: u8 = 7;

/// A rule in the kernel.
pub(crate) struct Listed {
    /// `None` if it says more than a [`Rule`] can.
    pub(crate) rule: Option<Rule>,
    body: Vec<u8>,
}

impl Listed {
    /// Reads a rule that carries `protocol`.
    pub(crate) fn parse(message: Message<'_>, protocol: Protocol) -> Option<Self> {
        let ours = message.kind == RTM_NEWRULE && find(message.body.get(FIXED_LEN..)?, PROTOCOL)? == [protocol.0];
        ours.then(|| Self { rule: parse(message.body), body: message.body.to_vec() })
    }

    /// The kernel deletes the first rule that has all that this one has, which may be one that has more.
    pub(crate) fn delete(&self, requests: &mut Requests) {
        requests.begin(RTM_DELRULE, ACK, &self.body);
    }
}

fn parse(body: &[u8]) -> Option<Rule> {
    let (fixed, rest) = body.split_first_chunk::<FIXED_LEN>()?;
    let [family, destination_length, source_length, 0, _, _, _, action, ..] = *fixed else { return None };
    let number = |kind| u32_at(find(rest, kind)?, 0);
    let action = match action {
        LOOKUP => RuleAction::Lookup(TableId(number(TABLE)?)),
        GOTO => RuleAction::Goto(number(TARGET)?),
        NOP => RuleAction::Nop,
        BLACKHOLE => RuleAction::Blackhole,
        UNREACHABLE => RuleAction::Unreachable,
        _ => return None,
    };
    let mut rule = Rule::new(Family::parse(family)?, number(PRIORITY).unwrap_or(0), action);
    for (kind, value) in attributes(rest) {
        match kind {
            DESTINATION => rule.destination = IpNet::new(address(value)?, destination_length).ok(),
            SOURCE => rule.source = IpNet::new(address(value)?, source_length).ok(),
            IIF => rule.iif = Some(text(value)),
            OIF => rule.oif = Some(text(value)),
            MASK => rule.mark = Some(Mark { value: number(MARK).unwrap_or(0), mask: u32_at(value, 0)? }),
            SUPPRESS_LENGTH if u32_at(value, 0) == Some(u32::MAX) => {}
            TARGET | PRIORITY | MARK | TABLE | PROTOCOL => {}
            _ => return None,
        }
    }
    (u32_at(fixed, 8)? & INVERT == 0).then_some(rule)
}

pub(crate) fn add(requests: &mut Requests, rule: &Rule, protocol: Protocol) {
    let (action, argument) = match rule.action {
        RuleAction::Lookup(table) => (LOOKUP, Some((TABLE, table.0))),
        RuleAction::Goto(priority) => (GOTO, Some((TARGET, priority))),
        RuleAction::Nop => (NOP, None),
        RuleAction::Blackhole => (BLACKHOLE, None),
        RuleAction::Unreachable => (UNREACHABLE, None),
    };
    let length = |prefix: Option<IpNet>| prefix.map_or(0, |prefix| prefix.prefix_len());
    let fixed = [rule.family as u8, length(rule.destination), length(rule.source), 0, 0, 0, 0, action, 0, 0, 0, 0];
    requests
        .begin(RTM_NEWRULE, CREATE | ACK, &fixed)
        .number(PRIORITY, rule.priority)
        .attribute(PROTOCOL, &[protocol.0]);
    let mark = rule.mark.into_iter().flat_map(|mark| [(MARK, mark.value), (MASK, mark.mask)]);
    for (kind, number) in argument.into_iter().chain(mark) {
        requests.number(kind, number);
    }
    for (kind, prefix) in [(DESTINATION, rule.destination), (SOURCE, rule.source)] {
        if let Some(prefix) = prefix {
            requests.address(kind, prefix.addr());
        }
    }
    for (kind, name) in [(IIF, &rule.iif), (OIF, &rule.oif)] {
        if let Some(name) = name {
            requests.text(kind, name);
        }
    }
}

pub(crate) fn dump(requests: &mut Requests) {
    requests.begin(RTM_GETRULE, DUMP, &[0; FIXED_LEN]);
}
