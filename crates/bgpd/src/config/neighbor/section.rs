//! `[[neighbor]]` and `[group.NAME]`.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::num::{NonZeroU16, NonZeroU32};
use std::sync::Arc;
use std::time::Duration;

use bgp_wire::{Asn, Family, Peering, Role};
use ipnet::IpNet;
use rib::policy::Action;
use rib::{Exterior, Import, PrefixLimit, Relation, SendPaths, Tally};
use schemars::JsonSchema;
use serde::Deserialize;

use super::{Neighbor, NeighborKey, Range, Transport};
use crate::config::BGP_PORT;
use crate::config::bfd::BfdSection;
use crate::config::fault::{Checked, Fault, require};
use crate::config::options::{Dampening, GracefulRestart, PeerAs, RoleName, Switch, Times};
use crate::config::policy::{Direction, Policies};
use crate::config::secret::{self, Password, Secret};
use crate::config::spanned::Spanned;
use crate::config::values::{AsNumber, Hops, List, Prefix, Scalar, ShortOrLong, Text, Time};

/// RFC 4271 §10.
const DEFAULT_HOLD_TIME: Duration = Duration::from_secs(90);
/// The RFC's 120 s dates from when a connection attempt was dear. Errors back off by themselves.
const DEFAULT_CONNECT_RETRY: Duration = Duration::from_secs(5);
/// In each family, for a neighbor without `max-prefixes`: forty full tables, and a few gigabytes.
const DEFAULT_LIMIT: PrefixLimit = PrefixLimit { limit: 50_000_000, tally: Tally::Received };
const DEFAULT_MAX_NEIGHBORS: u32 = 1000;
const LINK_LOCAL: IpNet = IpNet::new_assert(IpAddr::V6(std::net::Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, 0)), 10);

/// What a neighbor's settings depend on.
pub(in crate::config) struct Surroundings<'a> {
    pub(in crate::config) settings: &'a rib::Settings,
    /// The other member ASes of our confederation.
    pub(in crate::config) members: &'a [Asn],
    pub(in crate::config) policies: &'a Policies,
    /// Other files are named relative to this.
    pub(in crate::config) directory: &'a std::path::Path,
}

/// Declares the keys once, for the struct and for laying a neighbor over its group.
macro_rules! section {
    ($($key:ident: $type:ty,)*) => {
        #[derive(Default, Deserialize, JsonSchema)]
        #[serde(deny_unknown_fields, rename_all = "kebab-case")]
        pub(in crate::config) struct Section {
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
    range: Spanned<Text<Prefix>>,
    max_neighbors: NonZeroU32,
    asn: PeerAs,
    local_as: Spanned<AsNumber>,
    group: Spanned<String>,
    description: String,
    enabled: bool,
    passive: bool,
    port: NonZeroU16,
    local_address: Spanned<IpAddr>,
    interface: Spanned<String>,
    multihop: Hops,
    ttl_security: Spanned<Hops>,
    password: Secret,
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
    route_server_client: Spanned<bool>,
    role: Spanned<RoleName>,
    require_role: Spanned<bool>,
    check_first_as: Spanned<bool>,
    allowas_in: Times,
    as_override: Spanned<bool>,
    remove_private_as: Spanned<bool>,
    default_originate: bool,
    extended_next_hop: bool,
    link_bandwidth: bool,
    graceful_restart: Spanned<Switch<GracefulRestart>>,
    dampening: Spanned<Switch<Dampening>>,
    bfd: Spanned<Switch<BfdSection>>,
    hide_failure: Spanned<Time>,
    tunnel_endpoints: List<Text<crate::config::Addresses>>,
    allow_as_sets: bool,
    max_prefixes: ShortOrLong<NonZeroU32, MaxPrefixes>,
}

#[derive(Clone, Copy, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
enum FamilyName {
    Ipv4,
    Ipv6,
}

#[derive(Clone, Copy, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
struct AddPath {
    receive: bool,
    send: Send,
}

#[derive(Clone, Copy, Default, Deserialize)]
#[serde(try_from = "Scalar")]
pub(in crate::config) struct Send(Option<SendPaths>);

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

#[derive(Clone, Copy, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct MaxPrefixes {
    limit: NonZeroU32,
    restart: Option<Time>,
    #[serde(default)]
    count: Count,
}

#[derive(Clone, Copy, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
enum Count {
    #[default]
    Received,
    Accepted,
}

pub(in crate::config) fn check_all(
    sections: &[Spanned<Section>],
    groups: &BTreeMap<String, Section>,
    surroundings: &Surroundings<'_>,
) -> Checked<(BTreeMap<NeighborKey, Neighbor>, Vec<Range>)> {
    for group in groups.values() {
        group.address.iter().try_for_each(|address| require(false, address, "a group has no address"))?;
        group.range.iter().try_for_each(|range| require(false, range, "a group has no range"))?;
        group.group.iter().try_for_each(|name| require(false, name, "a group cannot be in another group"))?;
        surroundings.policies.find(group.import.as_ref(), Action::Reject, Direction::Import)?;
        surroundings.policies.find(group.export.as_ref(), Action::Reject, Direction::Export)?;
    }
    let (mut neighbors, mut ranges, no_group) = (BTreeMap::new(), Vec::<Range>::new(), Section::default());
    // The kernel keeps MD5 keys by address alone, and gives a range's key to every address within it.
    let mut passwords: Vec<(IpNet, Option<Password>)> = Vec::new();
    for place in sections {
        let find = |name: &Spanned<String>| {
            groups.get(name.get_ref()).ok_or_else(|| Fault::unknown("group", name, groups.keys().map(String::as_str)))
        };
        let section = place.get_ref().over(place.get_ref().group.as_ref().map(find).transpose()?.unwrap_or(&no_group));
        let (addresses, interface) = section.addresses(place)?;
        let neighbor = section.check(&addresses, surroundings)?;
        let (prefix, password) = (*addresses.get_ref(), neighbor.transport.password.clone());
        let clashes =
            |(other, theirs): &(IpNet, Option<Password>)| match (other.contains(&prefix), prefix.contains(other)) {
                (true, true) => *theirs != password,
                (true, false) => theirs.is_some() && password.is_none(),
                (false, within) => within && password.is_some() && theirs.is_none(),
            };
        require(
            !passwords.iter().any(clashes),
            &addresses,
            "this overlaps a neighbor whose password the kernel could not keep apart",
        )?;
        passwords.push((prefix, password));
        let fresh = if section.address.is_some() {
            neighbors.insert(NeighborKey { address: prefix.addr(), interface }, neighbor).is_none()
        } else {
            let fresh = ranges.iter().all(|other| (other.prefix, &other.interface) != (prefix, &interface));
            ranges.push(Range {
                prefix,
                interface,
                most: section.max_neighbors.map_or(DEFAULT_MAX_NEIGHBORS, NonZeroU32::get),
                neighbor,
            });
            fresh
        };
        require(fresh, &addresses, "there is another neighbor with this address")?;
    }
    // The first range that has an address is then the narrowest.
    ranges.sort_by_key(|range| (std::cmp::Reverse(range.prefix.prefix_len()), range.prefix, range.interface.clone()));
    Ok((neighbors, ranges))
}

pub(in crate::config) fn any_external(surroundings: &Surroundings<'_>) -> Checked<Neighbor> {
    let anywhere = Spanned::new(0..0, IpNet::default());
    Section { asn: Some(PeerAs::External), ..Section::default() }.check(&anywhere, surroundings)
}

/// What a key that is `true`, `false` or a table stands for.
fn switched<T: Clone + Default, U>(
    key: &Option<Spanned<Switch<T>>>,
    check: impl Fn(&T) -> Result<U, &'static str>,
) -> Checked<Option<U>> {
    let checked =
        |key: &Spanned<Switch<T>>| Some(check(&key.get_ref().table()?).map_err(|cause| Fault::at(key, cause)));
    key.as_ref().and_then(checked).transpose()
}

/// A switch that is on, and so where to point if it may not be.
fn on(key: &Option<Spanned<bool>>) -> Option<&Spanned<bool>> {
    key.as_ref().filter(|key| *key.get_ref())
}

impl Section {
    /// Where the neighbor is: at an address, within a range, or on an unnumbered link.
    fn addresses(&self, place: &Spanned<Self>) -> Checked<(Spanned<IpNet>, Option<Arc<str>>)> {
        let addresses = match (&self.address, &self.range, &self.interface) {
            (Some(address), None, _) => {
                let host = address.get_ref().to_canonical();
                require(!host.is_unspecified() && !host.is_multicast(), address, "no host can have this address")?;
                require(place.get_ref().max_neighbors.is_none(), address, "`max-neighbors` goes only with a range")?;
                Spanned::new(address.span(), host.into())
            }
            (None, Some(range), _) => Spanned::new(range.span(), range.get_ref().0.0),
            (None, None, Some(interface)) => Spanned::new(interface.span(), LINK_LOCAL),
            (Some(_), Some(range), _) => return Err(Fault::at(range, "give either an `address` or a `range`")),
            (None, None, None) => {
                return Err(Fault::at(place, "this neighbor needs an `address`, a `range` or an `interface`"));
            }
        };
        let link_local = LINK_LOCAL.contains(addresses.get_ref());
        match &self.interface {
            Some(name) => require(link_local, name, "`interface` goes only with an IPv6 link-local address, or alone")?,
            None => require(!link_local, &addresses, "a link-local neighbor needs an `interface`")?,
        }
        Ok((addresses, self.interface.as_ref().map(|name| name.get_ref().as_str().into())))
    }

    fn relation(&self, peer_asn: Asn, surroundings: &Surroundings<'_>) -> Checked<Relation> {
        let (internal, member) = (peer_asn == surroundings.settings.asn, surroundings.members.contains(&peer_asn));
        let client = on(&self.route_reflector_client);
        client.iter().try_for_each(|key| require(internal, key, "only a neighbor in our own AS can be a client"))?;
        let switches = [&self.route_server_client, &self.check_first_as, &self.as_override, &self.remove_private_as];
        let exterior = switches.into_iter().filter_map(on).map(Spanned::span);
        for span in exterior.chain(self.local_as.iter().map(Spanned::span)).chain(self.role.iter().map(Spanned::span)) {
            require(!internal && !member, &Spanned::new(span, ()), "this is only for a neighbor outside our AS")?;
        }
        on(&self.require_role).iter().try_for_each(|key| require(self.role.is_some(), key, "this needs a `role`"))?;
        Ok(match () {
            _ if member => Relation::Member,
            _ if client.is_some() => Relation::Client,
            _ if internal => Relation::Internal,
            _ if on(&self.route_server_client).is_some() => Relation::ServerClient,
            _ => Relation::External,
        })
    }

    fn check(&self, addresses: &Spanned<IpNet>, surroundings: &Surroundings<'_>) -> Checked<Neighbor> {
        let Surroundings { settings, policies, .. } = surroundings;
        let peer_asn = match self.asn.ok_or_else(|| Fault::at(addresses, "this neighbor needs an `asn`"))? {
            PeerAs::Number(asn) => asn,
            PeerAs::External => session::Config::ANY_EXTERNAL,
            PeerAs::Internal => settings.asn,
        };
        let relation = self.relation(peer_asn, surroundings)?;
        let session = self.session(addresses.get_ref().addr(), peer_asn, relation, settings)?;
        let clash = relation.is_external() && [session.local_asn, settings.public_asn()].contains(&peer_asn);
        require(!clash, addresses, "this neighbor's AS is the one that we show to it")?;
        let by_default = if relation.is_internal() { Action::Accept } else { Action::Reject }; // RFC 8212
        let max_prefixes = self.max_prefixes.as_ref().map(|either| match *either {
            ShortOrLong::Short(limit) => MaxPrefixes { limit, restart: None, count: Count::Received },
            ShortOrLong::Long(table) => table,
        });
        let tally = |count| if count == Count::Received { Tally::Received } else { Tally::Accepted };
        let local_as = self.local_as.as_ref().map(|number| number.get_ref().0);
        let import = Import {
            allow_as_sets: self.allow_as_sets.unwrap_or(false),
            allow_own_as: self.allowas_in.map_or(0, |times| times.0),
            local_as,
            check_first_as: on(&self.check_first_as).is_some(),
            role: session.role,
            limit: Some(
                max_prefixes
                    .map_or(DEFAULT_LIMIT, |max| PrefixLimit { limit: max.limit.get(), tally: tally(max.count) }),
            ),
            damping: switched(&self.dampening, Dampening::check)?,
            heed_bandwidth: self.link_bandwidth.unwrap_or(false),
            ..Import::with_policy(policies.find(self.import.as_ref(), by_default, Direction::Import)?)
        };
        let transport = self.transport(addresses.get_ref().addr(), relation.is_internal(), surroundings)?;
        let only_external = "only the failure of a neighbor outside our AS can be hidden";
        self.hide_failure.iter().try_for_each(|key| require(relation.is_external(), key, only_external))?;
        Ok(Neighbor {
            description: self.description.clone(),
            enabled: self.enabled.unwrap_or(true),
            relation,
            bfd: switched(&self.bfd, |section| section.check(transport.hops))?,
            hide_failure: self.hide_failure.as_ref().map(|time| time.get_ref().0).filter(|time| !time.is_zero()),
            transport,
            role: session.role.map(Role::counterpart),
            import,
            export: policies.find(self.export.as_ref(), by_default, Direction::Export)?,
            exterior: Exterior {
                role: session.role,
                local_as,
                overridden_as: None,
                remove_private_as: on(&self.remove_private_as).is_some(),
            },
            as_override: on(&self.as_override).is_some(),
            default_originate: self.default_originate.unwrap_or(false),
            stale_time: switched(&self.graceful_restart, |it| Ok(it.stale_time()))?.unwrap_or_default(),
            tunnel_endpoints: self
                .tunnel_endpoints
                .iter()
                .flat_map(|list| &list.0)
                .map(|text| text.0.range())
                .collect(),
            next_hop_self: self.next_hop_self.unwrap_or(false),
            send_paths: self.add_path.and_then(|add_path| add_path.send.0).unwrap_or(SendPaths::All),
            limit_restart: max_prefixes.and_then(|max| max.restart).map(|time| time.0),
            session,
        })
    }

    fn transport(&self, address: IpAddr, internal: bool, surroundings: &Surroundings<'_>) -> Checked<Transport> {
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
            password: secret::read(self.password.as_ref(), surroundings.directory)?,
            hops,
            ttl_security: security.is_some(),
        })
    }

    fn session(
        &self,
        address: IpAddr,
        peer_asn: Asn,
        relation: Relation,
        settings: &rib::Settings,
    ) -> Checked<session::Config> {
        let (local_asn, peering) = match relation {
            Relation::Internal | Relation::Client => (settings.asn, Peering::Internal),
            Relation::Member => (settings.asn, Peering::Confederation),
            _ => (self.local_as.as_ref().map_or(settings.public_asn(), |number| number.get_ref().0), Peering::External),
        };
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
                local_asn.max(peer_asn).0 <= u16::MAX.into(),
                key,
                "an AS number of this session needs four octets",
            )?;
        }
        let mut families = match &self.families {
            Some(names) => names.0.iter().map(|&name| rib::FAMILIES[name as usize]).collect(),
            // An unnumbered link has no family of its own.
            None if self.address.is_none() && self.range.is_none() => rib::FAMILIES.to_vec(),
            None => vec![Family::unicast(address)],
        };
        families.sort();
        families.dedup();
        let add_path = self.add_path.unwrap_or_default();
        Ok(session::Config {
            local_asn,
            peering,
            router_id: settings.router_id,
            peer_asn,
            hold_time: hold_time.as_secs() as u16,
            send_hold_time,
            connect_retry: connect_retry.unwrap_or(DEFAULT_CONNECT_RETRY),
            passive: self.passive.unwrap_or(false) || self.range.is_some(),
            extended_next_hop: families.contains(&Family::IPV4_UNICAST)
                && self.extended_next_hop.unwrap_or(address.is_ipv6()),
            role: self.role.as_ref().map(|name| Role::from(*name.get_ref()).counterpart()),
            require_role: on(&self.require_role).is_some(),
            restart: switched(&self.graceful_restart, GracefulRestart::offer)?,
            families,
            add_path_receive: add_path.receive,
            add_path_send: add_path.send.0.is_some(),
            four_octet_as: self.four_octet_as.as_ref().is_none_or(|key| *key.get_ref()),
            extended_messages: self.extended_messages.unwrap_or(true),
            tunnels: self.tunnel_endpoints.is_some() || relation.is_internal(), // RFC 9012 §11
        })
    }
}
