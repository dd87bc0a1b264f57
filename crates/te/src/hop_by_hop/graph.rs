//! An undirected graph with numbered nodes, and its shortest paths.

use std::{cmp::Reverse, collections::BinaryHeap, time::Duration};

/// One direction of an edge. Edge `e` has the arcs `2e` and `2e + 1`.
#[derive(Clone, Copy, Debug)]
pub(super) struct Arc {
    pub(super) id: usize,
    pub(super) to: usize,
    /// In whole microseconds, so that every router adds them up to the same sums, and never zero.
    pub(super) delay: f64,
}

#[derive(Clone, Debug)]
pub(super) struct Graph {
    pub(super) arcs: Vec<Vec<Arc>>,
}

/// The shortest paths from some roots.
#[derive(Clone)]
pub(super) struct Tree {
    pub(super) distance: Vec<f64>,
    /// The node before each, and the arc from there.
    pub(super) parent: Vec<Option<(usize, usize)>>,
}

impl Graph {
    pub(super) fn new(nodes: usize, edges: impl IntoIterator<Item = ([usize; 2], Duration)>) -> Self {
        let mut arcs = vec![Vec::new(); nodes];
        for (edge, ([a, b], delay)) in edges.into_iter().enumerate() {
            let delay = delay.as_micros().max(1) as f64;
            arcs[a].push(Arc { id: 2 * edge, to: b, delay });
            arcs[b].push(Arc { id: 2 * edge + 1, to: a, delay });
        }
        Self { arcs }
    }

    pub(super) fn len(&self) -> usize {
        self.arcs.len()
    }

    pub(super) fn tree(&self, root: usize, weight: impl Fn(&Arc) -> f64) -> Tree {
        let mut tree = Tree { distance: vec![f64::INFINITY; self.len()], parent: vec![None; self.len()] };
        tree.distance[root] = 0.0;
        self.grow(&mut tree, [root], weight);
        tree
    }

    /// Dijkstra's algorithm, from nodes whose distance is known.
    pub(super) fn grow(&self, tree: &mut Tree, from: impl IntoIterator<Item = usize>, weight: impl Fn(&Arc) -> f64) {
        // Floats that are not negative sort as their bits do.
        let mut queue: BinaryHeap<_> =
            from.into_iter().map(|node| Reverse((tree.distance[node].to_bits(), node))).collect();
        while let Some(Reverse((bits, node))) = queue.pop() {
            if bits != tree.distance[node].to_bits() {
                continue;
            }
            for arc in &self.arcs[node] {
                let distance = tree.distance[node] + weight(arc);
                if distance < tree.distance[arc.to] {
                    tree.distance[arc.to] = distance;
                    tree.parent[arc.to] = Some((node, arc.id));
                    queue.push(Reverse((distance.to_bits(), arc.to)));
                }
            }
        }
    }
}

impl Tree {
    /// The arcs from the root to a node.
    pub(super) fn path(&self, node: usize) -> Vec<usize> {
        let steps = std::iter::successors(self.parent[node], |&(before, _)| self.parent[before]);
        let mut arcs: Vec<usize> = steps.map(|(_, arc)| arc).collect();
        arcs.reverse();
        arcs
    }
}
