//! The messages that replace one nftables table in one transaction, from `linux/netfilter/nf_tables.h`.

use libc::{NFT_MSG_DELTABLE, NFT_MSG_NEWCHAIN, NFT_MSG_NEWRULE, NFT_MSG_NEWTABLE};

use super::message::{ACK, APPEND, CREATE, Message, Requests, find, messages, text};
use super::socket::{Received, Socket};

const SUBSYSTEM: u8 = libc::NFNL_SUBSYS_NFTABLES as u8;
const FIXED_LEN: usize = 4;
/// The first attribute of a table, a chain and a rule alike.
const TABLE_NAME: u16 = 1;
const VERDICT_REGISTER: u32 = 0;
const REGISTER: u32 = 1;

#[derive(Clone, Copy)]
pub(crate) enum Hook {
    Prerouting = 0,
    Input = 1,
}

#[derive(Clone, Copy)]
pub(crate) enum Meta {
    Mark = 3,
    InputName = 6,
    Family = 15,
    Transport = 16,
}

#[derive(Clone, Copy)]
pub(crate) enum Header {
    Network = 1,
    Transport = 2,
}

/// A step of a rule. All work on one register, and a comparison that fails ends the rule.
pub(crate) enum Step {
    Load(Meta),
    Read { header: Header, offset: u32, length: u32 },
    Mask(Vec<u8>),
    Equals(Vec<u8>),
    Differs(Vec<u8>),
    Constant(Vec<u8>),
    Store(Meta),
    Jump(&'static str),
    Accept,
    Drop,
}

pub(crate) struct Chain {
    pub(crate) name: &'static str,
    pub(crate) hook: Option<Hook>,
    pub(crate) rules: Vec<Vec<Step>>,
}

/// Whether a notification is about this table.
pub(crate) fn concerns(message: Message<'_>, table: &str) -> bool {
    message.body.get(FIXED_LEN..).and_then(|rest| find(rest, TABLE_NAME)).is_some_and(|name| text(name) == table)
}

/// Whether the kernel can filter both families in one table. A transaction without an end changes nothing.
pub(crate) fn probe(socket: &mut Socket) -> bool {
    let requests = &mut socket.requests;
    requests.begin(libc::NFNL_MSG_BATCH_BEGIN as u16, 0, &[0, 0, 0, SUBSYSTEM]);
    begin(requests, NFT_MSG_NEWTABLE, CREATE, "probe");
    add_chain(requests, "probe", &Chain { name: "probe", hook: Some(Hook::Input), rules: Vec::new() }, ACK);
    socket.send().is_ok()
        && matches!(socket.receive(), Ok(Received::Datagram(answer))
            if messages(answer).any(|message| matches!(message.verdict(), Some(Ok(())))))
}

/// Replaces a table of the family `inet`, or with no chains deletes it. A chain comes before those that jump to it.
pub(crate) fn replace(requests: &mut Requests, table: &str, chains: &[Chain]) {
    requests.begin(libc::NFNL_MSG_BATCH_BEGIN as u16, 0, &[0, 0, 0, SUBSYSTEM]);
    // Deleting what is not there would fail the transaction.
    begin(requests, NFT_MSG_NEWTABLE, CREATE, table);
    begin(requests, NFT_MSG_DELTABLE, 0, table);
    if !chains.is_empty() {
        begin(requests, NFT_MSG_NEWTABLE, CREATE, table);
    }
    chains.iter().for_each(|chain| add_chain(requests, table, chain, 0));
    requests.begin(libc::NFNL_MSG_BATCH_END as u16, 0, &[0, 0, 0, SUBSYSTEM]);
}

fn add_chain(requests: &mut Requests, table: &str, chain: &Chain, flags: u16) {
    begin(requests, NFT_MSG_NEWCHAIN, CREATE | flags, table).text(3, chain.name);
    if let Some(hook) = chain.hook {
        requests.text(7, "filter").nested(4, |place| numbers(place, &[hook as u32, 0]));
    }
    for rule in &chain.rules {
        begin(requests, NFT_MSG_NEWRULE, CREATE | APPEND, table).text(2, chain.name);
        requests.nested(4, |list| rule.iter().fold(list, |list, step| list.nested(1, |item| step.write(item))));
    }
}

fn begin<'a>(requests: &'a mut Requests, kind: libc::c_int, flags: u16, table: &str) -> &'a mut Requests {
    let kind = u16::from(SUBSYSTEM) << 8 | kind as u16;
    requests.begin(kind, flags, &[libc::NFPROTO_INET as u8, 0, 0, 0]).text(TABLE_NAME, table)
}

/// Writes attributes 1, 2 and so on.
fn numbers<'a>(requests: &'a mut Requests, values: &[u32]) -> &'a mut Requests {
    (1..).zip(values).fold(requests, |requests, (kind, value)| requests.attribute(kind, &value.to_be_bytes()))
}

fn data<'a>(requests: &'a mut Requests, kind: u16, value: &[u8]) -> &'a mut Requests {
    requests.nested(kind, |data| data.attribute(1, value))
}

fn verdict<'a>(requests: &'a mut Requests, code: libc::c_int, chain: Option<&str>) -> &'a mut Requests {
    numbers(requests, &[VERDICT_REGISTER]).nested(2, |data| {
        data.nested(2, |verdict| chain.iter().fold(numbers(verdict, &[code as u32]), |rest, name| rest.text(2, name)))
    })
}

impl Step {
    fn write<'a>(&self, requests: &'a mut Requests) -> &'a mut Requests {
        let name = match self {
            Self::Load(_) | Self::Store(_) => "meta",
            Self::Read { .. } => "payload",
            Self::Mask(_) => "bitwise",
            Self::Equals(_) | Self::Differs(_) => "cmp",
            Self::Constant(_) | Self::Jump(_) | Self::Accept | Self::Drop => "immediate",
        };
        requests.text(1, name).nested(2, |rest| match self {
            Self::Load(key) => numbers(rest, &[REGISTER, *key as u32]),
            Self::Store(key) => rest.attribute(2, &(*key as u32).to_be_bytes()).attribute(3, &REGISTER.to_be_bytes()),
            Self::Read { header, offset, length } => numbers(rest, &[REGISTER, *header as u32, *offset, *length]),
            Self::Mask(mask) => {
                let masked = data(numbers(rest, &[REGISTER, REGISTER, mask.len() as u32]), 4, mask);
                data(masked, 5, &vec![0; mask.len()])
            }
            Self::Equals(value) => data(numbers(rest, &[REGISTER, libc::NFT_CMP_EQ as u32]), 3, value),
            Self::Differs(value) => data(numbers(rest, &[REGISTER, libc::NFT_CMP_NEQ as u32]), 3, value),
            Self::Constant(value) => data(numbers(rest, &[REGISTER]), 2, value),
            Self::Jump(chain) => verdict(rest, libc::NFT_JUMP, Some(chain)),
            Self::Accept => verdict(rest, libc::NF_ACCEPT, None),
            Self::Drop => verdict(rest, libc::NF_DROP, None),
        })
    }
}
