//! The terms that one round of equalities has found to be equal.

use std::collections::VecDeque;

use rustc_hash::FxHashMap;

use crate::atom_cache::AtomId;
use crate::instance::Instance;
use crate::{Degree, Match, Merge, NullId, Store, Term};

/// A long chain of equalities is told by its first links.
const MOST_REASONS: usize = 8;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Node {
    Term(Term),
    /// The SQL NULL in this column of this atom.
    Cell(AtomId, u16),
}

impl Node {
    pub fn term(self) -> Term {
        if let Self::Term(term) = self { term } else { Term::SqlNull }
    }
}

#[derive(Default)]
pub(super) struct Classes {
    /// Each node that is not its class's value, with one that is preferred to it.
    better: FxHashMap<Node, Node>,
    /// Nulls before this one keep their names.
    first_movable: Option<NullId>,
    /// The matches that joined two classes, while causes are kept.
    edges: FxHashMap<Node, Vec<(Node, Match)>>,
    /// The next step from each node to its value, as far as that is worked out.
    steps: FxHashMap<Node, (Node, usize)>,
}

impl Classes {
    pub fn new(first_movable: Option<NullId>) -> Self {
        Self { first_movable, ..Self::default() }
    }

    pub fn is_movable(&self, null: NullId) -> bool {
        self.first_movable.is_none_or(|first| null >= first)
    }

    /// The least wins: a constant, then a stored null, then a shallow one, then an old one.
    fn rank<S: Store>(&self, instance: &Instance<S>, node: Node) -> (u8, bool, bool, Degree, Option<NullId>) {
        match node.term() {
            Term::Constant(_) => (0, false, false, 0, None),
            Term::Null(null) => (1, self.is_movable(null), null.is_new(), instance.degree(null), Some(null)),
            Term::SqlNull => (2, false, false, 0, None),
        }
    }

    pub fn value(&mut self, mut node: Node) -> Node {
        while let Some(&next) = self.better.get(&node) {
            let Some(&after) = self.better.get(&next) else { return next };
            self.better.insert(node, after);
            node = after;
        }
        node
    }

    /// Joins the classes of both nodes, or gives their values if these are two constants.
    pub fn join<S: Store>(
        &mut self,
        instance: &Instance<S>,
        nodes: [Node; 2],
        reason: Option<&Match>,
    ) -> Option<[Term; 2]> {
        let values = nodes.map(|node| self.value(node));
        if values[0] == values[1] {
            return None;
        } else if values.iter().all(|value| value.term().is_constant()) {
            return Some(values.map(Node::term));
        }
        let kept = usize::from(self.rank(instance, values[1]) < self.rank(instance, values[0]));
        self.better.insert(values[1 - kept], values[kept]);
        for (reason, side) in reason.into_iter().flat_map(|reason| [(reason, 0), (reason, 1)]) {
            self.edges.entry(nodes[side]).or_default().push((nodes[1 - side], reason.clone()));
        }
        None
    }

    /// Each node that has another for its value, with that value.
    pub fn losers(&mut self) -> Vec<(Node, Term)> {
        Vec::from_iter(self.better.keys().copied()).into_iter().map(|node| (node, self.value(node).term())).collect()
    }

    /// Why the node takes its value. No classes may be joined after this.
    pub fn merge(&mut self, mut node: Node) -> Merge {
        let (lost, value, mut reasons) = (node.term(), self.value(node), Vec::new());
        let mut pending = VecDeque::from_iter((node != value && !self.steps.contains_key(&node)).then_some(value));
        while let Some(from) = pending.pop_front() {
            for (at, (next, _)) in self.edges.get(&from).into_iter().flatten().enumerate() {
                if *next != value && !self.steps.contains_key(next) {
                    self.steps.insert(*next, (from, at));
                    pending.push_back(*next);
                }
            }
        }
        while let Some(&(next, at)) = self.steps.get(&node).filter(|_| reasons.len() < MOST_REASONS) {
            reasons.push(self.edges[&next][at].1.clone());
            node = next;
        }
        Merge { lost, value: value.term(), reasons }
    }
}
