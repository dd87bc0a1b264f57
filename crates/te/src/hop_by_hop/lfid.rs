//! Loop-free inport-dependent routing (LFID), by Schneider, Zhang and Benmohamed.
//!
//! Next hops that lead closer to the destination cannot loop, but they are few. LFID starts from every neighbor that
//! has a way on, and takes out the *upward* ones that close a cycle of three or more routers. Cycles of two stay: the
//! rule that no packet returns to the neighbor it came from breaks them. Which hop of a cycle goes is a matter of
//! order, so each router works out the hops of all routers, in the same order, and keeps its own.

use std::{collections::BinaryHeap, time::Duration};

use super::graph::{Graph, Tree};
use super::{NextHop, RouterId};

#[derive(Clone, Copy, Debug)]
pub(super) struct Candidate {
    pub(super) to: usize,
    /// In microseconds.
    cost: u64,
    kind: Kind,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Kind {
    Downward,
    Unchecked,
    Upward,
}

impl Candidate {
    pub(super) fn next_hop(&self, via: RouterId) -> NextHop {
        NextHop { via, delay: Duration::from_micros(self.cost) }
    }
}

/// The next hops of every node toward one, the shortest first.
pub(super) fn toward(graph: &Graph, destination: usize) -> Vec<Vec<Candidate>> {
    let tree = graph.tree(destination, |arc| arc.delay);
    let mut hops = candidates(graph, &tree);
    remove_loops(&mut hops, &tree);
    remove_dead_ends(&mut hops);
    hops
}

fn candidates(graph: &Graph, tree: &Tree) -> Vec<Vec<Candidate>> {
    let mut without = tree.clone();
    let of_node = |node: usize| {
        if tree.parent[node].is_none() {
            return Vec::new();
        }
        // Taking the node out changes the distance only of those whose shortest path runs through it.
        let mut behind = vec![node];
        let mut next = 0;
        while let Some(&each) = behind.get(next) {
            let children = graph.arcs[each].iter().filter(|arc| tree.parent[arc.to] == Some((each, arc.id)));
            behind.extend(children.map(|arc| arc.to));
            without.distance[each] = f64::INFINITY;
            next += 1;
        }
        let around = behind[1..].iter().flat_map(|&each| &graph.arcs[each]).map(|arc| arc.to);
        let around: Vec<usize> = around.filter(|&each| without.distance[each].is_finite()).collect();
        graph.grow(&mut without, around, |arc| if arc.to == node { f64::INFINITY } else { arc.delay });

        let leading_on = graph.arcs[node].iter().filter(|arc| without.distance[arc.to].is_finite());
        let mut found: Vec<Candidate> = leading_on
            .map(|arc| {
                let rest = without.distance[arc.to];
                let kind = if rest < tree.distance[node] { Kind::Downward } else { Kind::Unchecked };
                Candidate { to: arc.to, cost: (arc.delay + rest) as u64, kind }
            })
            .collect();
        found.sort_by_key(|hop| (hop.cost, hop.to));
        behind.iter().for_each(|&each| without.distance[each] = tree.distance[each]);
        found
    };
    (0..graph.len()).map(of_node).collect()
}

/// Those with the most next hops give up theirs first, the longest detour before a shorter one.
fn remove_loops(hops: &mut [Vec<Candidate>], tree: &Tree) {
    let turn = |node: usize, own: &[Candidate]| {
        let position = own.iter().rposition(|hop| hop.kind == Kind::Unchecked)?;
        let Candidate { cost, to, .. } = own[position];
        Some((own.len(), cost - tree.distance[node] as u64, cost, to, node, position))
    };
    let mut queue: BinaryHeap<_> = hops.iter().enumerate().filter_map(|(node, own)| turn(node, own)).collect();
    while let Some((.., to, node, position)) = queue.pop() {
        if returns(hops, to, node) {
            hops[node].remove(position);
        } else {
            hops[node][position].kind = Kind::Upward;
        }
        queue.extend(turn(node, &hops[node]));
    }
}

/// Whether a packet that `node` hands to `neighbor` can come back other than directly.
fn returns(hops: &[Vec<Candidate>], neighbor: usize, node: usize) -> bool {
    let mut seen = vec![false; hops.len()];
    (seen[neighbor], seen[node]) = (true, true);
    let mut open = vec![neighbor];
    while let Some(at) = open.pop() {
        for hop in &hops[at] {
            if hop.to == node && at != neighbor {
                return true;
            }
            if !std::mem::replace(&mut seen[hop.to], true) {
                open.push(hop.to);
            }
        }
    }
    false
}

fn remove_dead_ends(hops: &mut [Vec<Candidate>]) {
    let mut open: Vec<usize> = (0..hops.len()).collect();
    while let Some(node) = open.pop() {
        if let [Candidate { to: only, .. }] = hops[node][..]
            && let Some(position) = hops[only].iter().position(|hop| hop.to == node && hop.kind == Kind::Upward)
        {
            hops[only].remove(position);
            open.push(only);
        }
    }
}
