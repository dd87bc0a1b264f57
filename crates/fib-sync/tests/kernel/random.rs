//! Random changes race with random interference, and the kernel must end up equal to a plain model of the changes.

use std::collections::{BTreeMap, BTreeSet};

use fib_sync::{Change, Gateway, Group, GroupId};
use ipnet::IpNet;

use crate::isolated;
use crate::namespace::{gateway, ip, nth_prefix, route, try_ip};
use crate::observe::{json, net, nexthops, routes, settles};
use crate::writing::start;

const PREFIXES: u32 = 40;
const GROUPS: u32 = 8;

/// A linear congruential generator with Knuth's MMIX constants.
struct Dice(u64);

impl Dice {
    fn roll(&mut self, sides: u32) -> u32 {
        self.0 = self.0.wrapping_mul(6364136223846793005).wrapping_add(1442695040888963407);
        (self.0 >> 33) as u32 % sides
    }
}

/// Odd prefixes and groups are IPv6.
fn prefix(n: u32) -> IpNet {
    if n.is_multiple_of(2) { nth_prefix(n) } else { net(&format!("2001:db8:f:{n}::/64")) }
}

fn neighbour(family: u32, link: u32, host: u32) -> String {
    if family.is_multiple_of(2) { format!("10.0.{link}.{host}") } else { format!("2001:db8:{link}::{host}") }
}

#[derive(Default)]
struct Model {
    groups: BTreeMap<u32, BTreeSet<Gateway>>,
    routes: BTreeMap<u32, u32>,
    /// The prefixes for which another program has a route of our metric.
    foreign: BTreeSet<u32>,
}

impl Model {
    fn change(&mut self, dice: &mut Dice) -> Change {
        let (n, group) = (dice.roll(PREFIXES), dice.roll(GROUPS));
        match dice.roll(12) {
            0 => {
                self.groups.remove(&group);
                Change::RemoveGroup(GroupId(group))
            }
            1..=3 => {
                let pick = |dice: &mut Dice, link| gateway(&neighbour(group, link, 2 + dice.roll(2)), link);
                let links: Vec<_> = (0..dice.roll(4)).map(|_| 1 + dice.roll(2)).collect();
                let gateways: BTreeSet<_> = links.into_iter().map(|link| pick(dice, link)).collect();
                self.groups.insert(group, gateways.clone());
                Change::Group(GroupId(group), Group::hashed(gateways))
            }
            4 | 5 => {
                self.routes.remove(&n);
                route(prefix(n), None)
            }
            _ => {
                let group = group & !1 | n & 1;
                self.routes.insert(n, group);
                route(prefix(n), Some(group))
            }
        }
    }

    fn interference(&mut self, dice: &mut Dice, ids: &[String]) -> String {
        let (n, link) = (dice.roll(PREFIXES), 1 + dice.roll(2));
        let (prefix, via) = (prefix(n), neighbour(n, link, 9));
        let id = ids.get(dice.roll(ids.len() as u32 + 1) as usize).map_or("1", String::as_str);
        let taken = self.foreign.contains(&n);
        match dice.roll(11) {
            0 | 1 => format!("route del {prefix} proto 179"),
            2 if !taken => format!("route replace {prefix} via {via} proto 179 metric 1790"),
            3 if !taken => format!("route append {prefix} via {via} proto 179 metric 1790"),
            4 => format!("route add {prefix} via {via} proto 179 metric {}", dice.roll(2) * 3000),
            5 => format!("nexthop del id {id}"),
            6 => format!("nexthop replace id {id} via {via} dev e{link}"),
            7 => format!("link set p{link} down\nlink set p{link} up"),
            8 => format!(
                "link set e{link} down\nlink set e{link} up\naddress add 2001:db8:{link}::1/64 dev e{link} nodad"
            ),
            _ if taken => {
                self.foreign.remove(&n);
                format!("route del blackhole {prefix} proto 12 metric 1790")
            }
            _ => {
                self.foreign.insert(n);
                format!("route append blackhole {prefix} proto 12 metric 1790")
            }
        }
    }

    fn expected(&self) -> Vec<String> {
        let describe = |(n, group): (&u32, &u32)| {
            let gateways = self.groups.get(group).filter(|all| !all.is_empty() && !self.foreign.contains(n))?;
            let gateways: String = gateways.iter().map(|gateway| format!(" {}", gateway.address)).collect();
            Some(format!("{}{gateways}", prefix(*n)))
        };
        self.routes.iter().filter_map(describe).collect::<BTreeSet<_>>().into_iter().collect()
    }

    fn expected_nexthops(&self) -> usize {
        let members: BTreeSet<_> = self.groups.values().flatten().collect();
        members.len() + self.groups.values().filter(|gateways| !gateways.is_empty()).count()
    }
}

/// `ip nexthop replace` creates an object if ours has just gone, and that one is not ours to remove.
fn our_nexthops() -> usize {
    json(&[], "nexthop show protocol 179").len()
}

fn run(seed: u64) {
    println!("seed {seed}");
    let (mut dice, mut model, fib) = (Dice(seed), Model::default(), start());
    fib.apply(vec![Change::Sweep]);
    for _ in 0..8 {
        let ids: Vec<_> = nexthops().iter().map(|nexthop| nexthop["id"].to_string()).collect();
        let commands: Vec<_> = (0..10).map(|_| model.interference(&mut dice, &ids)).collect();
        println!("{}", commands.join("; "));
        std::thread::scope(|scope| {
            // Some commands fail because what they name has just gone.
            scope.spawn(|| try_ip(&[], &commands.join("\n")));
            for _ in 0..10 {
                fib.apply((0..dice.roll(12)).map(|_| model.change(&mut dice)).collect());
            }
        });
    }
    let expected = model.expected();
    let observe = || (routes(179), fib.status().installed, fib.status().desired, our_nexthops());
    settles(observe, (expected.clone(), expected.len(), model.routes.len(), model.expected_nexthops()));
    fib.stop().unwrap();
    assert_eq!((routes(179).len(), our_nexthops(), routes(12).len()), (0, 0, model.foreign.len()));
    ip("nexthop flush");
    model.foreign.iter().for_each(|n| drop(ip(&format!("route del {} proto 12", prefix(*n)))));
}

#[test]
fn the_kernel_ends_equal_to_the_desired_state() {
    isolated(|| {
        (0..std::env::var("WEIR_SEEDS").map_or(4, |count| count.parse().unwrap())).for_each(run);
    });
}
