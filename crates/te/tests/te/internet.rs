//! A flow-level simulation of deflection on an AS graph, after section V-B of the paper.
//!
//! Each AS is one router with links of 10 Mbit/s, and one that deploys deflection runs the daemon's controller. Flows of
//! 1 MB share links max-min fairly, as TCP roughly would. Every step, each flow is walked hop by hop through the
//! deflections in force, so a loop is found wherever one forms.

use std::collections::{BTreeMap, HashMap};
use std::net::{IpAddr, Ipv4Addr};
use std::time::{Duration, Instant};

use ipnet::IpNet;
use te::deflection::{Audience, BUCKETS, Choices, Controller, Reading, Routes, Sample, Settings, Toward};
use te::{Bps, Link, LinkId, LinkSet, Links, Mode, Steering};

use super::as_graph::{AsGraph, Class};

const CAPACITY: f64 = 10e6;
const FLOW_BITS: f64 = 8e6;
const GENERATORS: usize = 1000;
const STEP: Duration = Duration::from_millis(20);

type As = usize;

/// Whether routers keep to the valley-free rule. Breaking it shows that the simulation does find loops.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Rule {
    Kept,
    Broken,
}

/// What an AS knows of a destination.
struct Entry {
    best: As,
    audience: Audience,
    paths: Vec<(As, Toward)>,
}

/// Flows, and the routes of every AS that they can come to.
pub(crate) struct Workload {
    /// Start if one flow came a second, source and destination.
    flows: Vec<(f64, As, As)>,
    /// By AS and destination.
    entries: BTreeMap<(As, As), Entry>,
    /// Whether an AS deploys is decided by this number, so that a wider deployment includes a narrower one.
    eagerness: Vec<f64>,
}

#[derive(Debug)]
pub(crate) struct Outcome {
    /// Parts of all flows.
    pub(crate) above_half_capacity: f64,
    pub(crate) at_most_two_changes: f64,
    pub(crate) mean: Bps,
    pub(crate) looped_flows: usize,
}

/// Draws ASes in proportion to their weights.
fn lottery(weighted: impl Iterator<Item = (As, f64)>) -> impl Fn(&mut fastrand::Rng) -> As {
    let sums = weighted.scan(0.0, |sum, (node, weight)| {
        *sum += weight;
        Some((node, *sum))
    });
    let sums: Vec<(As, f64)> = sums.collect();
    move |rng| {
        let drawn = rng.f64() * sums[sums.len() - 1].1;
        sums[sums.partition_point(|&(_, sum)| sum < drawn)].0
    }
}

impl Workload {
    /// Content comes from the ASes with most providers and peers, the i-th sending in proportion to 1/i. It goes to the
    /// other stubs, each taking in proportion to its providers and peers.
    pub(crate) fn new(graph: &AsGraph, flows: usize, seed: u64) -> Self {
        let mut rng = fastrand::Rng::with_seed(seed);
        let degree = |node: As| graph.providers[node].len() + graph.peers[node].len();
        let mut ranked: Vec<As> = (0..graph.len()).collect();
        ranked.sort_by_key(|&node| std::cmp::Reverse(degree(node)));
        let (generators, others) = ranked.split_at(GENERATORS.min(graph.len() / 10));
        let source = lottery(generators.iter().zip(1..).map(|(&node, rank)| (node, 1.0 / f64::from(rank))));
        let stubs = others.iter().filter(|&&node| graph.customers[node].is_empty());
        let sink = lottery(stubs.map(|&node| (node, degree(node) as f64)));
        let mut time = 0.0;
        let flows = (0..flows).map(|_| {
            time -= (1.0 - rng.f64()).ln();
            (time, source(&mut rng), sink(&mut rng))
        });
        let mut flows: Vec<_> = flows.collect();
        let (mut sources, mut entries) = (BTreeMap::<As, Vec<As>>::new(), BTreeMap::new());
        flows.iter().for_each(|&(_, from, to)| sources.entry(to).or_default().push(from));
        for (to, reached) in sources {
            learn(graph, to, reached, &mut entries);
        }
        flows.retain(|&(_, from, to)| entries.contains_key(&(from, to)));
        Self { flows, entries, eagerness: (0..graph.len()).map(|_| rng.f64()).collect() }
    }

    pub(crate) fn run(&self, per_second: f64, deployment: f64, rule: Rule) -> Outcome {
        let mut nodes: Vec<As> = self.entries.keys().map(|&(node, _)| node).collect();
        nodes.dedup();
        nodes.retain(|&node| self.eagerness[node] < deployment);
        let routers = nodes.into_iter().filter_map(|node| Some((node, Router::new(self, node, rule)?)));
        let mut routers: HashMap<As, Router> = routers.collect();
        let (mut waiting, start) = (self.flows.iter().enumerate().peekable(), Instant::now());
        let (mut active, mut done, mut elapsed) = (Vec::<Flow>::new(), Vec::new(), Duration::ZERO);
        while waiting.peek().is_some() || !active.is_empty() {
            while let Some((id, &(_, from, to))) =
                waiting.next_if(|(_, flow)| flow.0 <= elapsed.as_secs_f64() * per_second)
            {
                active.push(Flow { id: id as u32, from, to, left: FLOW_BITS, ..Flow::default() });
            }
            active.iter_mut().for_each(|flow| self.walk(flow, &routers));
            let mut sent: HashMap<(As, As), Vec<Sample>> = HashMap::new();
            for (rate, flow) in fair_rates(&active).into_iter().zip(&mut active) {
                let bits = flow.left.min(rate * STEP.as_secs_f64());
                (flow.left, flow.seconds) = (flow.left - bits, flow.seconds + bits / rate);
                let sample = Sample { destination: address(flow.to), flow: flow.id, bytes: (bits / 8.0) as u32 };
                flow.path.iter().for_each(|hop| sent.entry(*hop).or_default().push(sample));
            }
            done.extend(active.extract_if(.., |flow| flow.left <= 0.0 || flow.looped));
            elapsed += STEP;
            routers.values_mut().for_each(|router| router.step(start + elapsed, &sent));
        }
        let rate = |flow: &Flow| if flow.looped { 0.0 } else { FLOW_BITS / flow.seconds };
        let part =
            |test: &dyn Fn(&Flow) -> bool| done.iter().filter(|flow| test(flow)).count() as f64 / done.len() as f64;
        Outcome {
            // Two flows that share a link all their lives have exactly half, whatever rounding says.
            above_half_capacity: part(&|flow| rate(flow) > CAPACITY / 2.0 + 1.0),
            at_most_two_changes: part(&|flow| flow.changes <= 2),
            mean: Bps(done.iter().map(rate).sum::<f64>() / done.len() as f64),
            looped_flows: done.iter().filter(|flow| flow.looped).count(),
        }
    }

    fn walk(&self, flow: &mut Flow, routers: &HashMap<As, Router>) {
        let (mut at, mut path) = (flow.from, Vec::new());
        while at != flow.to && !flow.looped {
            let buckets = routers.get(&at).and_then(|router| router.buckets.get(&flow.to));
            let bucket = fastrand::Rng::with_seed((at as u64) << 32 | u64::from(flow.id)).usize(..usize::from(BUCKETS));
            let next = buckets.map_or(self.entries[&(at, flow.to)].best, |buckets| buckets[bucket]);
            path.push((at, next));
            flow.looped = path.iter().any(|&(visited, _)| visited == next);
            at = next;
        }
        flow.changes += u32::from(!flow.path.is_empty() && flow.path != path);
        flow.path = path;
    }
}

/// Fills in the paths to `to` that BGP gives the ASes in `reached`, and every AS that those paths lead to.
fn learn(graph: &AsGraph, to: As, mut reached: Vec<As>, entries: &mut BTreeMap<(As, As), Entry>) {
    let routes = graph.routes_to(to);
    let goes_to_all =
        |node: As| routes[node].is_some_and(|route| matches!(route.class, Class::Origin | Class::Customer));
    let path =
        |from: As| std::iter::successors(Some(from), |&at| routes[at].filter(|_| at != to).map(|route| route.next));
    while let Some(node) = reached.pop() {
        let Some(route) = routes[node].filter(|_| node != to && !entries.contains_key(&(node, to))) else { continue };
        let customers =
            graph.customers[node].iter().filter(|&&next| goes_to_all(next)).map(|&next| (next, Toward::Customer));
        let peers = graph.peers[node].iter().filter(|&&next| goes_to_all(next));
        let providers = graph.providers[node].iter().filter(|&&next| routes[next].is_some());
        let paths = customers.chain(peers.chain(providers).map(|&next| (next, Toward::Other)));
        let paths: Vec<_> = paths.filter(|&(next, _)| path(next).all(|hop| hop != node)).collect();
        reached.extend(paths.iter().map(|&(next, _)| next));
        let audience = if goes_to_all(node) { Audience::Anyone } else { Audience::Customers };
        entries.insert((node, to), Entry { best: route.next, audience, paths });
    }
}

#[derive(Default)]
struct Flow {
    id: u32,
    from: As,
    to: As,
    left: f64,
    seconds: f64,
    path: Vec<(As, As)>,
    changes: u32,
    looped: bool,
}

/// Max-min fairness: the link with the smallest fair share fixes its flows' rates, and so on.
fn fair_rates(flows: &[Flow]) -> Vec<f64> {
    let mut links: BTreeMap<(As, As), Vec<usize>> = BTreeMap::new();
    for (index, flow) in flows.iter().enumerate() {
        flow.path.iter().for_each(|hop| links.entry(*hop).or_default().push(index));
    }
    let mut shared: Vec<Vec<usize>> = links.into_values().filter(|users| users.len() > 1).collect();
    let mut rates: Vec<Option<f64>> = vec![None; flows.len()];
    while !shared.is_empty() {
        let share = |users: &Vec<usize>| {
            let taken: f64 = users.iter().filter_map(|&user| rates[user]).sum();
            (CAPACITY - taken) / users.iter().filter(|&&user| rates[user].is_none()).count() as f64
        };
        let shares: Vec<f64> = shared.iter().map(share).collect();
        let least = shares.iter().copied().fold(f64::INFINITY, f64::min);
        let tightest = shared.iter().zip(shares).filter(|(_, share)| *share <= least);
        tightest.flat_map(|(users, _)| users).for_each(|&user| rates[user] = rates[user].or(Some(least)));
        shared.retain(|users| users.iter().any(|&user| rates[user].is_none()));
    }
    rates.into_iter().map(|rate| rate.unwrap_or(CAPACITY)).collect()
}

/// Each AS has one prefix, of one address.
fn address(node: As) -> IpAddr {
    Ipv4Addr::from_bits(node as u32).into()
}

fn owner(prefix: IpNet) -> As {
    let IpNet::V4(prefix) = prefix else { unreachable!("all addresses are IPv4") };
    prefix.addr().to_bits() as As
}

struct Table(HashMap<As, Choices>);

impl Routes for Table {
    fn prefix_of(&self, address: IpAddr) -> Option<IpNet> {
        Some(address.into())
    }

    fn choices(&self, prefix: IpNet) -> Option<Choices> {
        self.0.get(&owner(prefix)).copied()
    }
}

struct Router {
    node: As,
    neighbors: Vec<As>,
    table: Table,
    best: HashMap<As, As>,
    controller: Controller,
    /// The neighbor of each bucket, for each deflected destination.
    buckets: HashMap<As, Vec<As>>,
    /// Steps since it last sent or deflected anything. One that has long been idle has nothing to decide.
    idle: u32,
}

impl Router {
    /// As in the daemon, only so many links can be configured: those that are a choice for most destinations.
    fn new(workload: &Workload, node: As, rule: Rule) -> Option<Self> {
        let entries = workload.entries.range((node, 0)..(node + 1, 0)).filter(|(_, entry)| entry.paths.len() > 1);
        let mut uses: BTreeMap<As, usize> = BTreeMap::new();
        entries.clone().flat_map(|(_, entry)| &entry.paths).for_each(|(next, _)| *uses.entry(*next).or_default() += 1);
        let mut neighbors: Vec<As> = uses.keys().copied().collect();
        neighbors.sort_by_key(|next| std::cmp::Reverse(uses[next]));
        neighbors.truncate(Links::MAX);
        let link = |next: As| Some(LinkId(neighbors.iter().position(|&known| known == next)? as u8));
        let table = entries.clone().filter_map(|(&(_, to), entry)| {
            let paths = entry.paths.iter().filter_map(|&(next, toward)| Some((link(next)?, toward)));
            let audience = if rule == Rule::Kept { entry.audience } else { Audience::Customers };
            Some((to, Choices::new(LinkSet::from_iter([link(entry.best)?]), audience, paths)))
        });
        let (table, best) = (Table(table.collect()), entries.map(|(&(_, to), entry)| (to, entry.best)).collect());
        let links = Links::new(neighbors.iter().map(|next| Link::new(&next.to_string(), Bps(CAPACITY))).collect());
        let controller = Controller::new(links.unwrap(), Settings { mode: Mode::Apply, ..Settings::default() });
        (!neighbors.is_empty()).then(|| Self {
            node,
            neighbors,
            table,
            best,
            controller,
            buckets: HashMap::new(),
            idle: 0,
        })
    }

    fn step(&mut self, now: Instant, sent: &HashMap<(As, As), Vec<Sample>>) {
        let busy = !self.buckets.is_empty() || self.neighbors.iter().any(|&next| sent.contains_key(&(self.node, next)));
        self.idle = if busy { 0 } else { self.idle + 1 };
        if STEP * self.idle > Duration::from_millis(200) {
            return;
        }
        for (link, &next) in self.neighbors.iter().enumerate() {
            let samples = sent.get(&(self.node, next)).into_iter().flatten().copied();
            let sent_bytes = samples.clone().map(|sample| u64::from(sample.bytes)).sum();
            let reading = Reading { elapsed: STEP, sent_bytes, ..Reading::default() };
            self.controller.observe(now, LinkId(link as u8), reading, samples);
        }
        self.controller.decide(now, &self.table);
        if let Some(steering) = self.controller.take_steering() {
            self.buckets = steering.iter().map(|steering| (owner(steering.prefix), self.refill(steering))).collect();
        }
    }

    /// As a resilient nexthop group does: only the buckets that must move do.
    fn refill(&self, steering: &Steering) -> Vec<As> {
        let to = owner(steering.prefix);
        let mut buckets = self.buckets.get(&to).cloned().unwrap_or_else(|| vec![self.best[&to]; BUCKETS.into()]);
        let shares = steering.shares.iter().map(|share| (share.link.as_str().parse().unwrap(), share.weight));
        let mut due: Vec<As> = shares.flat_map(|(next, weight)| vec![next; weight.into()]).collect();
        let stays = |next: &As| due.iter().position(|owed| owed == next).map(|at| due.remove(at)).is_some();
        let staying: Vec<bool> = buckets.iter().map(stays).collect();
        let moving = buckets.iter_mut().zip(staying).filter(|(_, stays)| !stays);
        moving.zip(due).for_each(|((bucket, _), next)| *bucket = next);
        buckets
    }
}
