//! The Adj-RIBs-Out of one family.
//!
//! Nothing that was sent is stored. A neighbor has two bitmaps: what it holds, and what it is still to be told about.
//! Neighbors with equal [`Rules`] form a group. The first of them to ask for a page of changes has it run through
//! policy and rewritten into a [`Batch`], and the others reuse that; each takes its own share of the batch with a few
//! operations on whole words. The bits count prefixes, or paths for a neighbor that has Add-Path.

mod batch;
mod offers;
mod rules;

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

pub use batch::Outgoing;
use batch::{Batch, Marker};
use bgp_wire::NextHop;
pub(crate) use offers::Offers;
pub(crate) use rules::Rules;
pub use rules::{Export, Exterior, SendPaths, Withheld};

use crate::SourceId;
use crate::bitmap::{Bitmap, PAGE_LEN, Page};
use crate::prefixes::PrefixId;
use crate::rib::Store;
use crate::table::{Table, Unit};

/// How far the neighbors of a group can drift apart and still share work. A batch is some 200 kB.
const CACHED_BATCHES: usize = 64;

pub(crate) struct Member {
    pub(crate) own_next_hop: Option<NextHop>,
    pub(crate) advertised: Bitmap,
    pub(crate) count: usize,
    /// To be sent, or withdrawn, as they now are.
    pending: Bitmap,
    /// Unchanged in themselves, but may have entered or left the best few.
    reordered: Bitmap,
    /// Pages are served in rotation, so that a busy one starves no other.
    cursor: u32,
    /// What goes before the next page, and what follows the last one of this round.
    opening: Option<Marker>,
    closing: Option<Marker>,
}

impl Member {
    fn resend(&mut self, table: &Table, unit: Unit) {
        (0..table.end(unit).div_ceil(PAGE_LEN)).for_each(|page| self.pending.merge(page, &Page::FULL));
    }

    fn next_page(&self) -> Option<u32> {
        [&self.pending, &self.reordered].into_iter().filter_map(|bitmap| bitmap.next_page(self.cursor)).min()
    }

    fn is_behind_on(&self, page: u32) -> bool {
        !self.pending.page(page).is_empty() || !self.reordered.page(page).is_empty()
    }
}

struct Group {
    rules: Arc<Rules>,
    members: BTreeMap<SourceId, Member>,
    batches: VecDeque<Arc<Batch>>,
}

impl Group {
    fn mark(&mut self, page: u32, changed: &Page, bitmap: impl Fn(&mut Member) -> &mut Bitmap) {
        self.batches.retain(|batch| batch.page != page);
        self.members.values_mut().for_each(|member| bitmap(member).merge(page, changed));
    }

    fn batch(&mut self, store: &Store, table: &Table, page: u32, wanted: Page) -> Arc<Batch> {
        let cached = self.batches.iter().position(|batch| batch.page == page).and_then(|at| self.batches.remove(at));
        let batch = cached.filter(|batch| (wanted - batch.covers).is_empty()).unwrap_or_else(|| {
            if self.rules.unit() == Unit::Prefix {
                table.warm_best(store, wanted.ids(page));
            }
            Arc::new(Batch::build(Offers::new(store, table, &self.rules), page, wanted, self.members.len()))
        });
        if self.members.values().any(|member| member.is_behind_on(page)) {
            self.batches.truncate(CACHED_BATCHES - 1);
            self.batches.push_front(batch.clone());
        }
        batch
    }
}

/// A walk that finds what a change of rules means to the neighbors that went through it.
struct Transition {
    old: Arc<Rules>,
    new: Arc<Rules>,
    members: Vec<SourceId>,
    page: u32,
}

#[derive(Default)]
pub(crate) struct AdjRibsOut {
    groups: Vec<Group>,
    transitions: VecDeque<Transition>,
}

impl AdjRibsOut {
    /// Starts a neighbor on the whole table, or moves it to other rules in the same [`Unit`].
    pub(crate) fn configure(
        &mut self,
        store: &mut Store,
        table: &mut Table,
        id: SourceId,
        rules: Rules,
        own_next_hop: Option<NextHop>,
    ) {
        let (old, mut member) = match self.take_member(id) {
            Some((old, member)) => (Some(old), member),
            None => {
                let (advertised, pending, reordered) = Default::default();
                (
                    None,
                    Member {
                        own_next_hop,
                        advertised,
                        count: 0,
                        pending,
                        reordered,
                        cursor: 0,
                        opening: None,
                        closing: Some(Marker::EndOfRib),
                    },
                )
            }
        };
        let at = self.groups.iter().position(|group| *group.rules == rules).unwrap_or_else(|| {
            self.groups.push(Group { rules: Arc::new(rules), members: BTreeMap::new(), batches: VecDeque::new() });
            self.groups.len() - 1
        });
        let new = self.groups[at].rules.clone();
        match old.filter(|_| member.own_next_hop == own_next_hop) {
            None => member.resend(table, new.unit()),
            Some(old) if old == new => {}
            Some(old) => match self.transitions.iter_mut().find(|t| t.page == 0 && (&t.old, &t.new) == (&old, &new)) {
                Some(transition) => transition.members.push(id),
                None => self.transitions.push_back(Transition { old, new, members: vec![id], page: 0 }),
            },
        }
        member.own_next_hop = own_next_hop;
        self.groups[at].members.insert(id, member);
        self.fit_table(store, table);
    }

    pub(crate) fn remove(&mut self, store: &mut Store, table: &mut Table, id: SourceId) {
        if let Some((rules, mut member)) = self.take_member(id) {
            member.advertised.drain().for_each(|(page, _)| table.caught_up(rules.unit(), page));
            self.transitions.iter_mut().for_each(|transition| transition.members.retain(|member| *member != id));
            self.fit_table(store, table);
        }
    }

    /// Sends everything again (RFC 2918 §4).
    pub(crate) fn refresh(&mut self, table: &Table, id: SourceId, marked: bool) {
        for group in &mut self.groups {
            let Some(member) = group.members.get_mut(&id) else { continue };
            member.resend(table, group.rules.unit());
            // RFC 7313 §4: no marker may go before the End-of-RIB.
            if marked && member.closing != Some(Marker::EndOfRib) {
                (member.cursor, member.opening, member.closing) =
                    (0, Some(Marker::RefreshBegins), Some(Marker::RefreshEnds));
            }
        }
    }

    /// Passes the table's changes on to every neighbor's bitmaps.
    pub(crate) fn distribute(&mut self, store: &mut Store, table: &mut Table) {
        let counting = |unit| move |group: &&mut Group| group.rules.unit() == unit;
        for (page, changed) in table.journal.prefixes.drain() {
            let groups = self.groups.iter_mut().filter(counting(Unit::Prefix));
            groups.for_each(|group| group.mark(page, &changed, |member| &mut member.pending));
        }
        for (page, changed) in table.journal.steering.drain() {
            let groups =
                self.groups.iter_mut().filter(counting(Unit::Prefix)).filter(|group| group.rules.is_internal());
            groups.for_each(|group| group.mark(page, &changed, |member| &mut member.pending));
        }
        for (page, changed) in table.journal.paths.iter_mut().flat_map(Bitmap::drain) {
            let groups = self.groups.iter_mut().filter(counting(Unit::Path));
            groups.for_each(|group| group.mark(page, &changed, |member| &mut member.pending));
        }
        for (page, changed) in table.journal.reordered.iter_mut().flat_map(Bitmap::drain) {
            let groups = self.groups.iter_mut().filter(|group| group.rules.takes_best_few());
            groups.for_each(|group| group.mark(page, &changed, |member| &mut member.reordered));
        }
        for (page, changed) in table.journal.alternatives.iter_mut().flat_map(Bitmap::drain).collect::<Vec<_>>() {
            for group in self.groups.iter_mut().filter(|group| group.rules.takes_next_best()) {
                let (mut offers, mut hidden) = (Offers::new(store, table, &group.rules), Page::EMPTY);
                // While the rules are changing, the present ones do not tell whether a neighbor holds the best path.
                let settled = self.transitions.is_empty();
                changed
                    .ids(page)
                    .filter(|&id| !settled || !offers.offers_best(PrefixId(id)))
                    .for_each(|id| hidden.insert(id));
                group.mark(page, &hidden, |member| &mut member.pending);
            }
        }
        if !table.journal.superseded.is_empty() {
            for group in self.groups.iter_mut().filter(counting(Unit::Prefix)) {
                // Until a change of rules is through, the present rules do not tell what a neighbor holds.
                mark_superseded(group, store, table, self.transitions.is_empty());
            }
            table.journal.superseded.drain(..).for_each(|superseded| store.routes.release(superseded.route));
        }
    }

    /// The next page of changes for a neighbor, which may turn out to hold nothing for it.
    pub(crate) fn poll(&mut self, store: &Store, table: &mut Table, id: SourceId) -> Option<Outgoing> {
        let group = self.groups.iter_mut().find(|group| group.members.contains_key(&id))?;
        let member = group.members.get_mut(&id)?;
        if member.opening.is_some() || member.next_page().is_none() {
            member.cursor = 0;
            if let Some(marker) = member.opening.take().or_else(|| member.closing.take()) {
                return Some(Outgoing::marker(table.family, marker));
            }
        }
        let page = member.next_page()?;
        member.cursor = page + 1;
        let pending = member.pending.take(page);
        let wanted = pending | member.reordered.take(page);
        let batch = group.batch(store, table, page, wanted);

        let member = group.members.get_mut(&id)?;
        let (held, offered) = (member.advertised.take(page), batch.offered_to(id) & wanted);
        let (announce, withdraw) = (offered - (held - pending), (held & wanted) - offered);
        let holds = (held | announce) - withdraw;
        member.advertised.merge(page, &holds);
        member.count = member.count + holds.len() - held.len();
        table.caught_up(group.rules.unit(), page);
        Some(Outgoing::routes(table.family, batch, announce, withdraw, member.own_next_hop))
    }

    /// Compares one page under old and new rules. False if no change of rules is under way.
    pub(crate) fn advance(&mut self, store: &Store, table: &Table) -> bool {
        let Some(mut transition) = self.transitions.pop_front() else { return false };
        let (mut old, mut new) =
            (Offers::new(store, table, &transition.old), Offers::new(store, table, &transition.new));
        let (page, end) = (transition.page, table.end(transition.new.unit()));
        let mut differs = Page::EMPTY;
        for id in Page::FULL.ids(page).take_while(|&id| id < end) {
            let (before, after) = (old.content(id), new.content(id));
            if before.map(|offer| old.get(offer)) != after.map(|offer| new.get(offer)) {
                differs.insert(id);
            }
        }
        for group in &mut self.groups {
            for id in &transition.members {
                if let Some(member) = group.members.get_mut(id) {
                    member.pending.merge(page, &differs);
                    if transition.old.takes_best_few() || transition.new.takes_best_few() {
                        member.reordered.merge(page, &Page::FULL);
                    }
                }
            }
        }
        transition.page += 1;
        if transition.page * PAGE_LEN < end {
            self.transitions.push_front(transition);
        }
        true
    }

    pub(crate) fn is_in_transition(&self) -> bool {
        !self.transitions.is_empty()
    }

    /// What some neighbor holds of a page.
    pub(crate) fn advertised(&self, unit: Unit, page: u32) -> Page {
        let members =
            self.groups.iter().filter(|group| group.rules.unit() == unit).flat_map(|group| group.members.values());
        members.fold(Page::EMPTY, |all, member| all | *member.advertised.page(page))
    }

    pub(crate) fn member(&self, id: SourceId) -> Option<(&Rules, &Member)> {
        self.groups.iter().find_map(|group| Some((&*group.rules, group.members.get(&id)?)))
    }

    pub(crate) fn group_count(&self) -> usize {
        self.groups.len()
    }

    fn take_member(&mut self, id: SourceId) -> Option<(Arc<Rules>, Member)> {
        let taken = self.groups.iter_mut().find_map(|group| Some((group.members.remove(&id)?, group.rules.clone())));
        self.groups.retain(|group| !group.members.is_empty());
        taken.map(|(member, rules)| (rules, member))
    }

    /// Has the table record and hold only what some neighbor needs.
    fn fit_table(&self, store: &mut Store, table: &mut Table) {
        let fit = |bitmap: &mut Option<Bitmap>, needs: fn(&Rules) -> bool| {
            *bitmap = self.groups.iter().any(|group| needs(&group.rules)).then(|| bitmap.take().unwrap_or_default());
        };
        fit(&mut table.journal.paths, |rules| rules.unit() == Unit::Path);
        fit(&mut table.journal.reordered, Rules::takes_best_few);
        fit(&mut table.journal.alternatives, Rules::takes_next_best);
        table.offer_default(store, self.groups.iter().any(|group| group.rules.default_route));
    }
}

/// RFC 4271 §9.2: a route that a neighbor already holds is not sent again.
fn mark_superseded(group: &mut Group, store: &Store, table: &Table, skip_duplicates: bool) {
    let (rules, mut differs) = (group.rules.clone(), Bitmap::default());
    let mut offers = Offers::new(store, table, &rules);
    for superseded in &table.journal.superseded {
        let (id, prefix) = (superseded.prefix.0, table.prefixes.prefix(superseded.prefix));
        let (before, after) = (offers.consider(prefix, superseded.route, superseded.source).ok(), offers.offer(id));
        let (before, after) = (before.map(|offer| offers.get(offer)), after.map(|offer| offers.get(offer)));
        match before.zip(after) {
            Some((before, after)) if skip_duplicates && before.route == after.route => {
                // All is as it was, except for the two neighbors that are not sent their own routes.
                for source in [before.source, after.source].iter().filter(|_| before.source != after.source) {
                    group.members.get_mut(source).into_iter().for_each(|member| member.pending.insert(id));
                }
                group.batches.retain(|batch| batch.page != id / PAGE_LEN);
            }
            _ => differs.insert(id),
        }
    }
    differs.drain().for_each(|(page, changed)| group.mark(page, &changed, |member| &mut member.pending));
}
