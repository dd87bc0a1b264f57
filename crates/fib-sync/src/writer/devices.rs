//! Tunnel devices. Ours are those in the interface group that holds our protocol number.

use std::net::Ipv4Addr;
use std::{fs, io};

use foldhash::HashMap;

use super::admission::Filter;
use super::failures::Failures;
use crate::netlink::device::{self, Device, Settings};
use crate::netlink::link;
use crate::netlink::message::Requests;
use crate::netlink::socket::Socket;
use crate::tunnel::Driver;
use crate::{IfIndex, Protocol, Tunnels};

const ALL_RP_FILTER: &str = "/proc/sys/net/ipv4/conf/all/rp_filter";
const LOOSE: u32 = 2;

pub(super) struct Devices {
    protocol: Protocol,
    desired: Tunnels,
    /// Opened with the first device, so that a router without tunnels needs no nftables.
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
        let needs_filter = !(found.is_empty() && self.desired.kinds.is_empty() && self.filter.is_none());
        if let Some(Err(error)) = needs_filter.then(|| self.write_filter()) {
            failures.report(format_args!("cannot write the nftables table that admits head-ends: {error}"));
            if !self.desired.kinds.is_empty() {
                return Ok(false);
            }
        }
        let wanted: Vec<_> =
            self.desired.devices().map(|(driver, mtu)| (driver, driver.device(protocol), mtu)).collect();
        let mut ask = |socket: &mut Socket, verb, name: &str, harmless, request: &dyn Fn(&mut Requests)| {
            if let Some(refusal) = socket.call(request, |_| {}).err().filter(|refusal| refusal.errno != harmless) {
                failures.report(format_args!("cannot {verb} the tunnel device {name}: {refusal}"));
            }
        };
        for stray in found.iter().filter(|device| swept && wanted.iter().all(|(_, name, _)| *name != device.name)) {
            ask(socket, "delete", &stray.name, libc::ENODEV, &|request| device::delete(request, stray.index));
        }
        for (driver, name, _) in &wanted {
            if found.iter().all(|device| device.name != *name) {
                ask(socket, "create", name, 0, &|request| device::create(request, *driver, name, protocol.first_id()));
                found = list(socket)?;
            }
        }
        // No route leads back through a tunnel. The kernel takes the higher of the machine's setting and the device's,
        // and even its loose check fails on a device without an address.
        let is_filtering = fs::read_to_string(ALL_RP_FILTER).is_ok_and(|value| value.trim() != "0");
        let anchor = Ipv4Addr::new(127, 179, 0, protocol.0);
        for (driver, name, mtu) in wanted {
            let Some(&Device { index, settings, .. }) = found.iter().find(|device| device.name == name) else {
                continue;
            };
            let right = Settings { mtu, rp_filter: if is_filtering { LOOSE } else { 0 } };
            if settings != Some(right) {
                ask(socket, "set up", &name, 0, &|request| device::adjust(request, index, right));
            }
            if is_filtering {
                ask(socket, "address", &name, libc::EEXIST, &|request| {
                    device::add_host_address(request, index, anchor)
                });
            }
            self.indices.insert(driver, index);
        }
        self.strays = !swept || failures.count > before;
        Ok(failures.count == before)
    }

    fn write_filter(&mut self) -> io::Result<()> {
        let filter = self.filter.take().map_or_else(|| Filter::open(self.protocol), Ok)?;
        self.filter.insert(filter).write(&self.desired)
    }
}
