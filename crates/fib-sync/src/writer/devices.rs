//! Tunnel devices. Ours are those in the interface group that holds our protocol number.

use std::net::Ipv4Addr;
use std::{fs, io};

use foldhash::HashMap;

use super::admission::{self, Filter};
use super::failures::Failures;
use crate::netlink::device::{self, Device, Settings};
use crate::netlink::link;
use crate::netlink::message::Requests;
use crate::netlink::socket::Socket;
use crate::tunnel::{Driver, Spec};
use crate::{IfIndex, Protocol, Tunnels};

const ALL_RP_FILTER: &str = "/proc/sys/net/ipv4/conf/all/rp_filter";
const LOOSE: u32 = 2;
/// Even the loose check of the reverse path fails on a device without an address, so it gets this one.
const ANCHOR: Ipv4Addr = Ipv4Addr::new(127, 0, 0, 179);

pub(super) struct Devices {
    protocol: Protocol,
    desired: Tunnels,
    /// Opened with the device for VXLAN-GPE, so that a router without it needs no nftables.
    pub(super) filter: Option<Filter>,
    pub(super) indices: HashMap<Driver, IfIndex>,
    /// The kernel may hold a device of ours that is not desired.
    strays: bool,
}

impl Devices {
    pub(super) fn new(protocol: Protocol) -> Self {
        Self { protocol, desired: Tunnels::default(), filter: None, indices: HashMap::default(), strays: true }
    }

    pub(super) fn set(&mut self, desired: Tunnels) {
        (self.desired, self.strays) = (desired, true);
        self.filter.iter_mut().for_each(|filter| filter.stale = true);
    }

    /// Tells whether all went well. Devices that are not desired stay until the sweep.
    pub(super) fn write(&mut self, socket: &mut Socket, swept: bool, failures: &mut Failures) -> io::Result<bool> {
        self.indices.clear();
        if self.desired.kinds.is_empty() && !(swept && self.strays) {
            return Ok(true);
        }
        let (protocol, before) = (self.protocol, failures.count);
        let list =
            |socket: &mut Socket| socket.collect(link::dump_links, |link| Device::parse(link, protocol.first_id()));
        let mut found = list(socket)?;
        let mut wanted: HashMap<_, _> =
            self.desired.devices().into_iter().map(|spec| (spec.name(protocol), spec)).collect();

        let filtered = Spec { driver: Driver::Vxlan, head_end: None }.name(protocol);
        let had_filter = swept && (self.filter.is_some() || found.iter().any(|device| device.name == filtered));
        if let Some(Err(error)) = (had_filter || admission::is_needed(&self.desired)).then(|| self.write_filter()) {
            failures.report(format_args!("cannot write the nftables table that admits head-ends: {error}"));
            wanted.remove(&filtered);
        }

        let mut asking = Asking { socket, failures };
        for stray in found.iter().filter(|device| swept && !wanted.contains_key(&device.name)) {
            asking.ask("delete", &stray.name, libc::ENODEV, |request| device::delete(request, stray.index));
        }
        let mut created = false;
        for (name, spec) in wanted.iter().filter(|(name, _)| found.iter().all(|device| device.name != **name)) {
            created |=
                asking.ask("create", name, 0, |request| device::create(request, *spec, name, protocol.first_id()));
        }
        if created {
            found = list(asking.socket)?;
        }
        // No route leads back through a tunnel, and the kernel takes the higher of the machine's setting and a device's.
        let is_filtering = fs::read_to_string(ALL_RP_FILTER).is_ok_and(|value| value.trim() != "0");
        for (device, spec) in found.iter().filter_map(|device| Some((device, *wanted.get(&device.name)?))) {
            let right =
                Settings { mtu: self.desired.mtu(spec.driver), rp_filter: if is_filtering { LOOSE } else { 0 } };
            if asking.set_up(device, spec, right) && spec.head_end.is_none() {
                self.indices.insert(spec.driver, device.index);
            }
        }
        self.strays = !swept || failures.count > before;
        Ok(failures.count == before)
    }

    fn write_filter(&mut self) -> io::Result<()> {
        let filter = self.filter.take().map_or_else(|| Filter::open(self.protocol), Ok)?;
        self.filter.insert(filter).write(&self.desired)
    }
}

struct Asking<'a> {
    socket: &'a mut Socket,
    failures: &'a mut Failures,
}

impl Asking<'_> {
    fn ask(&mut self, verb: &str, name: &str, harmless: i32, request: impl FnOnce(&mut Requests)) -> bool {
        let refusal = self.socket.call(request, |_| {}).err().filter(|refusal| refusal.errno != harmless);
        refusal
            .map(|refusal| self.failures.report(format_args!("cannot {verb} the device {name}: {refusal}")))
            .is_none()
    }

    /// A device is switched on only once it is safe.
    fn set_up(&mut self, Device { index, name, settings }: &Device, spec: Spec, right: Settings) -> bool {
        let is_safe = if spec.only_sends() {
            self.ask("filter", name, libc::EEXIST, |request| device::add_ingress(request, *index))
                && self.ask("filter", name, 0, |request| device::drop_arrivals(request, *index))
        } else {
            right.rp_filter != LOOSE
                || self.ask("address", name, libc::EEXIST, |request| device::add_host_address(request, *index, ANCHOR))
        };
        is_safe
            && (*settings == Some(right)
                || self.ask("set up", name, 0, |request| device::adjust(request, *index, right)))
    }
}
