//! Virtual peering in the daemon. One router may have any of four roles at once:
//!
//! ```text
//! tail-end ◄─ iBGP ─ requester ─ multihop eBGP ─► controller ─ iBGP ─► head-end
//!    ▲                                                                    │
//!    └──────────────────────── probes, then traffic ──────────────────────┘
//! ```
//!
//! No role reacts to single events. A *review* works out afresh, from the configuration, the RIB, the tunnel routes and
//! the probes, what each should be saying and doing, and only the differences reach the peers, the arbiter and the
//! kernel. It runs on any news and four times a second, so a peering cannot outlast what justified it.

mod controller;
mod describe;
mod directory;
mod head_end;
mod kernel;
mod ordinary;
mod plan;
mod probes;
mod requester;
mod sessions;
mod tail_end;
mod view;

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::{Duration, Instant};

use bgp_wire::AttributeCode;
use controller::Controller;
use directory::Directory;
use fib_sync::TunnelKind;
use head_end::HeadEnd;
pub(super) use head_end::Way;
use ipnet::IpNet;
use kernel::Installed;
use ordinary::Ordinary;
use plan::Plan;
pub(super) use plan::SavedPlan;
use probes::{Duties, Probes};
use requester::{Requester, usable_controllers};
use sessions::{Outbox, Sessions};
use tail_end::TailEnd;
use te::Module;
use view::View;

use crate::api::te::TeAction;
use crate::config::NeighborKey;
use crate::engine::{Engine, EngineHandle};
use crate::net::{Heard, Tasks};

const REVIEW_INTERVAL: Duration = Duration::from_millis(250);
/// Prefixes to a turn, when the RIB is searched for controllers and tunnels.
const EXAMINED: usize = 2048;

pub(in crate::engine) struct VirtualPeering {
    sessions: Sessions,
    directory: Directory,
    plan: Plan,
    requester: Requester,
    tail_end: TailEnd,
    controller: Controller,
    head_end: HeadEnd,
    ordinary: Ordinary,
    probes: Probes,
    installed: Installed,
    /// Those that are configured and that this kernel has.
    kinds: Vec<TunnelKind>,
    /// Whether there is any use in looking at routes.
    looking: bool,
    unexamined: BTreeSet<IpNet>,
    /// A search of the whole RIB, and how far it has come.
    search: Option<Option<IpNet>>,
    next_review: Option<Instant>,
    /// The arbiter has forgotten our wishes, or may judge them anew.
    must_wish: bool,
    /// The table has been configured, and the plan of an earlier run taken up.
    restored: bool,
}

/// The engine as the roles see it. A macro, so that the module's own state stays free to be changed.
macro_rules! view {
    ($engine:ident) => {
        View {
            config: &$engine.config,
            settings: view::settings(&$engine.config),
            rib: &$engine.rib,
            underlay: &$engine.underlay,
            neighbors: &$engine.neighbors,
            arbiter: &$engine.te.arbiter,
            kinds: $engine.virtual_peering.kinds.clone(),
        }
    };
}

impl VirtualPeering {
    pub(in crate::engine) fn new(tasks: &Tasks, engine: EngineHandle) -> Self {
        let (directory, plan, requester, tail_end, controller, head_end, ordinary, installed) = Default::default();
        Self {
            sessions: Sessions::new(),
            directory,
            plan,
            requester,
            tail_end,
            controller,
            head_end,
            ordinary,
            probes: Probes::spawn(tasks, engine),
            installed,
            kinds: Vec::new(),
            looking: false,
            unexamined: BTreeSet::new(),
            search: None,
            next_review: None,
            must_wish: false,
            restored: false,
        }
    }

    pub(in crate::engine) fn deadline(&self) -> Option<Instant> {
        self.next_review
    }

    /// The tunnels that may carry traffic, by prefix.
    pub(in crate::engine) fn ways(&self) -> &BTreeMap<IpNet, Way> {
        &self.head_end.ways
    }

    /// Notes the prefixes that may now name a controller or a tunnel, or no longer.
    pub(in crate::engine) fn heard(&mut self, batch: &[Heard]) {
        for heard in batch.iter().filter(|_| self.looking) {
            let Heard::Update(update, _) = heard else { continue };
            let codes = [AttributeCode::EXTENDED_COMMUNITIES, AttributeCode::TUNNEL_ENCAPSULATION];
            let notable = codes.into_iter().any(|code| update.attributes.get(code).is_some());
            if notable || !self.ordinary.routes.is_empty() {
                let lists = update.withdrawn.iter().chain(update.announced.iter().map(|announced| &announced.nlri));
                let prefixes = lists.flat_map(|list| list.iter()).map(|nlri| nlri.prefix);
                self.unexamined.extend(prefixes.filter(|prefix| notable || self.ordinary.routes.contains_key(prefix)));
            }
        }
    }

    fn review_now(&mut self) {
        self.next_review = Some(Instant::now());
    }

    fn is_idle(&self) -> bool {
        self.sessions.is_idle()
            && self.requester.asked.is_empty()
            && self.tail_end.inflows.is_empty()
            && self.ordinary.routes.is_empty()
    }
}

impl Engine {
    pub(in crate::engine) fn configure_virtual_peering(&mut self) {
        let (this, config) = (&mut self.virtual_peering, &self.config);
        let settings = view::settings(config);
        let honours = config.neighbors.values().any(|neighbor| !neighbor.tunnel_endpoints.is_empty());
        let tunnels = config.kernel.install && (honours || config.te.virtual_peering.is_some());
        this.kinds =
            view::configured_kinds(config).iter().copied().filter(|kind| tunnels && kind.is_available()).collect();
        this.looking = honours || !settings.tail_ends.is_empty();
        (this.search, this.must_wish) = (this.looking.then_some(None), true);
        if config.te.virtual_peering.is_some() && !std::mem::replace(&mut this.restored, true) {
            this.plan.restore(self.te.dormant.peerings.clone().unwrap_or_default());
        }
        if settings.goal.objectives.is_empty() || settings.tail_ends.is_empty() {
            this.plan.clear();
        }
        this.review_now();
        let communities = view!(self).advertisement();
        self.originator.attach(&communities, &mut self.rib, &self.underlay);
        self.save_peerings();
    }

    fn save_peerings(&mut self) {
        if self.virtual_peering.restored {
            self.te.dormant.peerings = Some(self.virtual_peering.plan.export());
            self.te.save();
        }
    }

    /// Makes a neighbor of a stranger that may ask for peerings.
    pub(in crate::engine) fn admit_requester(&mut self, address: IpAddr) {
        let (view, key) = (view!(self), NeighborKey { address, interface: None });
        if !view.settings.accept.is_empty()
            && !self.neighbors.all.contains_key(&key)
            && !self.config.ranges.iter().any(|range| range.has(&key))
            && let Some(asn) = self.virtual_peering.sessions.judge(address, &view)
            && let Some(neighbor) = self.config.controller_session(asn, true)
        {
            self.virtual_peering.sessions.open(&key, neighbor, &mut self.neighbors);
            self.virtual_peering.review_now();
        }
    }

    pub(super) fn operate_virtual_peering(&mut self, action: TeAction) {
        let this = &mut self.virtual_peering;
        match action {
            TeAction::Run => self.plan_peerings(),
            TeAction::Clear => {
                this.plan.clear();
                this.requester.manual.clear();
                this.controller.cases.clear();
                self.save_peerings();
            }
            TeAction::Pause | TeAction::Resume => {}
        }
        self.virtual_peering.must_wish = true;
        self.virtual_peering.review_now();
    }

    /// Whether there is more to do at once.
    pub(in crate::engine) fn work_virtual_peering(&mut self) -> bool {
        if std::mem::take(&mut self.te.interval_ended) {
            self.plan_peerings();
        }
        let (searching, this) = (self.examine_routes(), &mut self.virtual_peering);
        let news = this.sessions.listen(&mut self.neighbors) | this.probes.take_news();
        if news || this.next_review.is_some_and(|due| due <= Instant::now()) {
            let again = self.review_peerings();
            let this = &mut self.virtual_peering;
            let wait = if again { Duration::ZERO } else { REVIEW_INTERVAL };
            this.next_review = (again || !this.is_idle()).then(|| Instant::now() + wait);
        }
        self.virtual_peering.sessions.flush(&self.config, &self.neighbors);
        searching
    }

    fn examine_routes(&mut self) -> bool {
        let view = view!(self);
        let VirtualPeering { unexamined, search, directory, ordinary, next_review, .. } = &mut self.virtual_peering;
        let mut prefixes: Vec<IpNet> = std::iter::from_fn(|| unexamined.pop_first()).take(EXAMINED).collect();
        if let Some(last) = search.take() {
            let next: Vec<IpNet> = view.rib.prefixes_after(last).take(EXAMINED).collect();
            *search = next.get(EXAMINED - 1).copied().map(Some);
            prefixes.extend(next);
        }
        for &prefix in &prefixes {
            view.rib.paths(prefix).iter().for_each(|path| directory.examine(prefix, path.attributes, &view));
            ordinary.examine(prefix, &view);
        }
        if !prefixes.is_empty() {
            next_review.get_or_insert_with(Instant::now);
        }
        search.is_some() || !unexamined.is_empty()
    }

    fn plan_peerings(&mut self) {
        let view = view!(self);
        let VirtualPeering { plan, requester, directory, sessions, .. } = &mut self.virtual_peering;
        directory.prune(&view);
        if !view.settings.tail_ends.is_empty() && !view.arbiter.is_paused() {
            let has_controller = |source| usable_controllers(source, directory, sessions, &view).is_ok();
            plan.decide(&self.te.demand, requester, has_controller, &view);
            self.save_peerings();
            self.virtual_peering.review_now();
        }
    }

    /// Whether one role has changed what another goes by, so that another review is due.
    fn review_peerings(&mut self) -> bool {
        let (view, mut outbox) = (view!(self), Outbox::default());
        let VirtualPeering {
            sessions,
            directory,
            plan,
            requester,
            tail_end,
            controller,
            head_end,
            ordinary,
            probes,
            ..
        } = &mut self.virtual_peering;
        let needed = requester.review(plan, directory, sessions, &view, &mut outbox);
        plan.observe(requester, &view);
        tail_end.review(requester, sessions, &view, &mut outbox);
        controller.admit(sessions, &view);
        let old = std::mem::replace(head_end, HeadEnd::review(controller, sessions, probes, &view, &mut outbox));
        let picks_changed = controller.direct(head_end, sessions, &view, &mut outbox);
        ordinary.recheck(&view);

        let unwanted = sessions.take_unwanted(&needed, &view);
        let (closed, ways_changed) = (!unwanted.is_empty(), old.ways != head_end.ways);
        for (key, farewell) in unwanted {
            sessions.close(&key, farewell, &mut self.neighbors, &mut self.rib);
        }
        for (key, asn) in needed.into_iter().filter(|_| !closed) {
            let neighbor = self.config.controller_session(asn, false);
            neighbor.into_iter().for_each(|neighbor| sessions.open(&key, neighbor, &mut self.neighbors));
        }
        sessions.post(outbox, &self.neighbors);
        // What comes out of a tunnel is counted by its outer source, which often is an address of the source's provider.
        let named =
            requester.asked.iter().flat_map(|asked| asked.duty().1.head_ends.into_iter().map(|at| (at, asked.source)));
        self.te.demand.head_ends.retain(|address, _| tail_end.inflows.keys().any(|inflow| inflow.head_end == *address));
        self.te.demand.head_ends.extend(named);

        let wished = std::mem::take(&mut self.virtual_peering.must_wish) || ways_changed;
        if wished {
            self.wish_peerings(old.ways.into_keys());
        }
        self.install_peerings();
        picks_changed || closed || wished
    }

    fn wish_peerings(&mut self, former: impl Iterator<Item = IpNet>) {
        let mode = view::settings(&self.config).mode;
        let (te, mut world) = self.te_and_world();
        let ways = world.ways;
        te.arbiter.replace(&[Module::VirtualPeering], ways.iter().map(|(prefix, way)| way.wish(*prefix)), world.live());
        te.arbiter.set_mode(Module::VirtualPeering, mode, world.live());
        te.apply_changes(&mut world);
        // The path to a tail-end may have changed while the wish has not.
        former.for_each(|prefix| te.apply(prefix, &mut world));
    }

    fn install_peerings(&mut self) {
        let view = view!(self);
        let VirtualPeering { installed, head_end, tail_end, ordinary, probes, .. } = &mut self.virtual_peering;
        let probed = || head_end.jobs.values().filter_map(|job| job.probed.clone());
        let granted =
            head_end.ways.iter().filter(|(prefix, way)| view.arbiter.in_force(**prefix) == Some(&way.wish(**prefix)));
        let routes = ordinary.in_use(&view).chain(granted.map(|(prefix, way)| (*prefix, way.tunnel))).collect();
        if let Some(forwarder) = self.forwarder.as_mut().filter(|_| !self.restart.defers()) {
            installed.update(routes, probed().map(|(tunnel, _)| tunnel).collect(), tail_end, &view, forwarder);
        }
        let (port, interval) = (view.settings.probe_port, view.settings.probe_interval);
        probes.assign(Duties {
            port,
            interval,
            probe: probed().map(|(_, end)| end).collect(),
            answer: tail_end.answering.clone(),
        });
    }
}
