//! `[[neighbor]]` and `[group.NAME]`.

use std::collections::BTreeMap;
use std::fmt;
use std::net::IpAddr;
use std::num::{NonZeroU16, NonZeroU32};
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use bgp_wire::Family;
use rib::policy::{Action, Policy};
use rib::{PrefixLimit, Relation, SendPaths, Tally};
use serde::Deserialize;
use toml::Spanned;

use super::BGP_PORT;
use super::fault::{Checked, Fault, require};
use super::policy::{Direction, Policies};
use super::values::{AsNumber, Hops, List, Scalar, ShortOrLong, Time};

/// RFC 4271 §10.
const DEFAULT_HOLD_TIME: Duration = Duration::from_secs(90);
/// The RFC's 120 s dates from when a connection attempt was dear. Errors back off by themselves.
const DEFAULT_CONNECT_RETRY: Duration = Duration::from_secs(5);
/// `TCP_MD5SIG_MAXKEYLEN`.
const MAX_PASSWORD_LEN: usize = 80;

/// What tells neighbors apart, written `192.0.2.1` or `fe80::1%eth0`.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct NeighborKey {
    pub(crate) address: IpAddr,
    /// For a link-local address, and only for one.
    pub(crate) interface: Option<Arc<str>>,
}

impl FromStr for NeighborKey {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (address, interface) =
            text.split_once('%').map_or((text, None), |(address, name)| (address, Some(name.into())));
        let address: IpAddr = address.parse().map_err(|_| format!("{text:?} is not an address"))?;
        Ok(Self { address: address.to_canonical(), interface })
    }
}

impl fmt::Display for NeighborKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.address)?;
        self.interface.iter().try_for_each(|interface| write!(f, "%{interface}"))
    }
}

#[derive(Clone, PartialEq, Deserialize)]
#[serde(try_from = "Scalar")]
pub(crate) struct Password(String);

impl Password {
    pub(crate) fn as_bytes(&self) -> &[u8] {
        self.0.as_bytes()
    }
}

impl TryFrom<Scalar> for Password {
    type Error = &'static str;

    fn try_from(value: Scalar) -> Result<Self, Self::Error> {
        match value {
            Scalar::Word(word) if (1..=MAX_PASSWORD_LEN).contains(&word.len()) => Ok(Self(word)),
            _ => Err("a password is a string of 1 to 80 bytes"),
        }
    }
}

impl fmt::Debug for Password {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Password(..)")
    }
}

/// What goes into the TCP connection.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Transport {
    pub(crate) port: u16,
    pub(crate) local_address: Option<IpAddr>,
    pub(crate) password: Option<Password>,
    /// How far away the neighbor may be.
    pub(crate) hops: u8,
    /// RFC 5082: the distance is checked on what arrives, and not only limited on what leaves.
    pub(crate) ttl_security: bool,
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Neighbor {
    pub(crate) description: Option<String>,
    pub(crate) enabled: bool,
    pub(crate) relation: Relation,
    pub(crate) transport: Transport,
    pub(crate) session: session::Config,
    pub(crate) import: Arc<Policy>,
    pub(crate) export: Arc<Policy>,
    pub(crate) allow_as_sets: bool,
    pub(crate) next_hop_self: bool,
    pub(crate) send_paths: SendPaths,
    pub(crate) limit: Option<PrefixLimit>,
    /// How long the neighbor stays down after passing its limit; `None` is until the operator says.
    pub(crate) limit_restart: Option<Duration>,
}

impl Neighbor {
    /// Whether a session under these settings cannot go on under the new ones.
    pub(crate) fn is_reset_by(&self, new: &Self) -> bool {
        (&self.transport, self.relation) != (&new.transport, new.relation) || !self.session.has_terms_of(&new.session)
    }

    /// An external neighbor on a shared link.
    pub(crate) fn is_direct(&self) -> bool {
        self.relation == Relation::External && self.transport.hops == 1
    }
}

/// Declares the keys once, for the struct and for laying a neighbor over its group.
macro_rules! section {
    ($($key:ident: $type:ty,)*) => {
        #[derive(Default, Deserialize)]
        #[serde(deny_unknown_fields, rename_all = "kebab-case")]
        pub(super) struct Section {
            $($key: Option<$type>,)*
        }

        impl Section {
            fn over(&self, group: &Self) -> Self {
                Self { $($key: self.$key.clone().or_else(|| group.$key.clone()),)* }
            }
        }
    };
}

section! {
    address: Spanned<IpAddr>,
    asn: AsNumber,
    group: Spanned<String>,
    description: String,
    enabled: bool,
    passive: bool,
    port: NonZeroU16,
    local_address: Spanned<IpAddr>,
    interface: Spanned<String>,
    multihop: Hops,
    ttl_security: Spanned<Hops>,
    password: Password,
    hold_time: Spanned<Time>,
    send_hold_time: Spanned<Time>,
    connect_retry: Spanned<Time>,
    families: List<FamilyName>,
    add_path: AddPath,
    extended_messages: bool,
    four_octet_as: Spanned<bool>,
    import: Spanned<String>,
    export: Spanned<String>,
    next_hop_self: bool,
    route_reflector_client: Spanned<bool>,
    allow_as_sets: bool,
    max_prefixes: ShortOrLong<NonZeroU32, MaxPrefixes>,
}

#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum FamilyName {
    Ipv4,
    Ipv6,
}

#[derive(Clone, Copy, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct AddPath {
    receive: bool,
    send: Send,
}

#[derive(Clone, Copy, Default, Deserialize)]
#[serde(try_from = "Scalar")]
struct Send(Option<SendPaths>);

impl TryFrom<Scalar> for Send {
    type Error = &'static str;

    fn try_from(value: Scalar) -> Result<Self, Self::Error> {
        match value {
            Scalar::Flag(false) => Ok(Self(None)),
            Scalar::Word(word) if word == "all" => Ok(Self(Some(SendPaths::All))),
            Scalar::Number(count @ 1..=255) => Ok(Self(Some(SendPaths::Best(count as u32)))),
            _ => Err("expected \"all\", a number of paths from 1 to 255, or false"),
        }
    }
}

#[derive(Clone, Copy, Deserialize)]
#[serde(deny_unknown_fields)]
struct MaxPrefixes {
    limit: NonZeroU32,
    restart: Option<Time>,
    #[serde(default)]
    count: Count,
}

#[derive(Clone, Copy, Default, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum Count {
    #[default]
    Received,
    Accepted,
}

pub(super) fn check_all(
    sections: &[Spanned<Section>],
    groups: &BTreeMap<String, Section>,
    settings: &rib::Settings,
    policies: &Policies,
) -> Checked<BTreeMap<NeighborKey, Neighbor>> {
    for group in groups.values() {
        group.address.iter().try_for_each(|address| require(false, address, "a group has no address"))?;
        group.group.iter().try_for_each(|name| require(false, name, "a group cannot be in another group"))?;
        [&group.import, &group.export]
            .into_iter()
            .try_for_each(|name| policies.find(name.as_ref(), Action::Reject, Direction::Export).map(drop))?;
    }
    let (mut neighbors, no_group) = (BTreeMap::<NeighborKey, Neighbor>::new(), Section::default());
    for place in sections {
        let find = |name: &Spanned<String>| {
            groups.get(name.get_ref()).ok_or_else(|| Fault::unknown("group", name, groups.keys().map(String::as_str)))
        };
        let section = place.get_ref().over(place.get_ref().group.as_ref().map(find).transpose()?.unwrap_or(&no_group));
        let address = section.address.as_ref().ok_or_else(|| Fault::at(place, "this neighbor needs an `address`"))?;
        let (key, neighbor) = (section.key(address)?, section.check(address, settings, policies)?);
        for (other_key, other) in neighbors.range(NeighborKey { interface: None, ..key }..) {
            if other_key.address != key.address {
                break;
            }
            require(*other_key != key, address, "there is another neighbor with this address")?;
            let same = other.transport.password == neighbor.transport.password;
            require(
                same,
                address,
                "neighbors with one address must have one password: the kernel keeps them by address",
            )?;
        }
        neighbors.insert(key, neighbor);
    }
    Ok(neighbors)
}

impl Section {
    fn key(&self, place: &Spanned<IpAddr>) -> Checked<NeighborKey> {
        let address = place.get_ref().to_canonical();
        require(!address.is_unspecified() && !address.is_multicast(), place, "no host can have this address")?;
        let link_local = matches!(address, IpAddr::V6(address) if address.is_unicast_link_local());
        match &self.interface {
            Some(name) => require(link_local, name, "`interface` goes only with an IPv6 link-local address")?,
            None => require(!link_local, place, "a link-local neighbor needs an `interface`")?,
        }
        Ok(NeighborKey { address, interface: self.interface.as_ref().map(|name| name.get_ref().as_str().into()) })
    }

    fn check(&self, address: &Spanned<IpAddr>, settings: &rib::Settings, policies: &Policies) -> Checked<Neighbor> {
        let session = self.session(address, settings)?;
        let internal = session.peer_asn == settings.asn;
        let client = self.route_reflector_client.as_ref().filter(|client| *client.get_ref());
        client.iter().try_for_each(|key| require(internal, key, "only a neighbor in our own AS can be a client"))?;
        let by_default = if internal { Action::Accept } else { Action::Reject }; // RFC 8212
        let max_prefixes = self.max_prefixes.as_ref().map(|either| match *either {
            ShortOrLong::Short(limit) => MaxPrefixes { limit, restart: None, count: Count::Received },
            ShortOrLong::Long(table) => table,
        });
        let tally = |count| if count == Count::Received { Tally::Received } else { Tally::Accepted };
        Ok(Neighbor {
            description: self.description.clone(),
            enabled: self.enabled.unwrap_or(true),
            relation: match (internal, client) {
                (false, _) => Relation::External,
                (true, None) => Relation::Internal,
                (true, Some(_)) => Relation::Client,
            },
            transport: self.transport(address.get_ref().to_canonical(), internal)?,
            session,
            import: policies.find(self.import.as_ref(), by_default, Direction::Import)?,
            export: policies.find(self.export.as_ref(), by_default, Direction::Export)?,
            allow_as_sets: self.allow_as_sets.unwrap_or(false),
            next_hop_self: self.next_hop_self.unwrap_or(false),
            send_paths: self.add_path.and_then(|add_path| add_path.send.0).unwrap_or(SendPaths::All),
            limit: max_prefixes.map(|max| PrefixLimit { limit: max.limit.get(), tally: tally(max.count) }),
            limit_restart: max_prefixes.and_then(|max| max.restart).map(|time| time.0),
        })
    }

    fn transport(&self, address: IpAddr, internal: bool) -> Checked<Transport> {
        if let Some(local) = &self.local_address {
            require(local.get_ref().is_ipv4() == address.is_ipv4(), local, "this is not of the neighbor's family")?;
        }
        let security = self.ttl_security.as_ref().filter(|hops| !matches!(hops.get_ref(), Hops::Off));
        let hops = match (security.map(|place| (place, *place.get_ref())), self.multihop.unwrap_or(Hops::Off)) {
            (Some((place, Hops::On)), Hops::On) => {
                return Err(Fault::at(place, "with multihop = true, give the number of hops here"));
            }
            (Some((_, Hops::Count(hops))), _) | (_, Hops::Count(hops)) => hops,
            (_, Hops::On) => u8::MAX,
            (None, Hops::Off) if internal => u8::MAX,
            (_, Hops::Off) => 1,
        };
        Ok(Transport {
            port: self.port.map_or(BGP_PORT, NonZeroU16::get),
            local_address: self.local_address.as_ref().map(|local| *local.get_ref()),
            password: self.password.clone(),
            hops,
            ttl_security: security.is_some(),
        })
    }

    fn session(&self, address: &Spanned<IpAddr>, settings: &rib::Settings) -> Checked<session::Config> {
        let peer_asn = self.asn.ok_or_else(|| Fault::at(address, "this neighbor needs an `asn`"))?.0;
        let time = |place: &Option<Spanned<Time>>, holds: &dyn Fn(Duration) -> bool, otherwise| {
            let given = place.as_ref().map(|place| (place, place.get_ref().0));
            given.map(|(place, time)| require(holds(time), place, otherwise).map(|()| time)).transpose()
        };
        let fits_open = |time: Duration| time.subsec_nanos() == 0 && matches!(time.as_secs(), 0 | 3..=65_535);
        let hold_time = time(&self.hold_time, &fits_open, "the hold time is \"0s\", or whole seconds from 3 to 65535")?;
        let hold_time = hold_time.unwrap_or(DEFAULT_HOLD_TIME);
        let longer = "the send hold time must be longer than the hold time, which may not be zero"; // RFC 9687 §4.4
        let send_hold_time = time(&self.send_hold_time, &|time| time > hold_time && !hold_time.is_zero(), longer)?;
        let connect_retry = time(&self.connect_retry, &|time| time.as_millis() >= 100, "the least is \"100ms\"")?;
        if let Some(key) = self.four_octet_as.as_ref().filter(|key| !key.get_ref()) {
            require(
                settings.asn.max(peer_asn).0 <= u16::MAX.into(),
                key,
                "an AS number of this session needs four octets",
            )?;
        }
        let mut families = match &self.families {
            Some(names) => names.0.iter().map(|&name| rib::FAMILIES[name as usize]).collect(),
            None => vec![Family::unicast(address.get_ref().to_canonical())],
        };
        families.sort();
        families.dedup();
        let add_path = self.add_path.unwrap_or_default();
        Ok(session::Config {
            local_asn: settings.asn,
            router_id: settings.router_id,
            peer_asn,
            hold_time: hold_time.as_secs() as u16,
            send_hold_time,
            connect_retry: connect_retry.unwrap_or(DEFAULT_CONNECT_RETRY),
            passive: self.passive.unwrap_or(false),
            families,
            add_path_receive: add_path.receive,
            add_path_send: add_path.send.0.is_some(),
            four_octet_as: self.four_octet_as.as_ref().is_none_or(|key| *key.get_ref()),
            extended_messages: self.extended_messages.unwrap_or(true),
            tunnels: peer_asn == settings.asn, // RFC 9012 §11
        })
    }
}
