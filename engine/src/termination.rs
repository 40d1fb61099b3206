//! Weak acyclicity: whether a null can ever lead to a new null in its own column.

use crate::{Place, Program, Rule, RuleId, Variable};
use petgraph::algo::{astar, kosaraju_scc};
use petgraph::graphmap::DiGraphMap;
use petgraph::visit::{Dfs, Walker};
use rustc_hash::FxHashMap;
use std::collections::BTreeSet;

#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
enum Node {
    Column(Place),
    /// A constraint copies a value through this variable.
    Copies(RuleId, Variable),
    /// A constraint makes a null.
    Makes(RuleId),
    /// Leads to every `Makes`.
    Start,
}

/// One constraint's part in a cycle.
#[derive(Debug, PartialEq, Eq)]
pub struct Step {
    pub rule: RuleId,
    pub from: Place,
    pub to: Place,
    pub makes_null: bool,
}

/// How labels flow between columns. SQL NULL joins with nothing, so it starts no chain.
fn flow(program: &Program) -> DiGraphMap<Node, ()> {
    let mut graph = DiGraphMap::new();
    graph.add_node(Node::Start);
    let column = |(relation, column)| Node::Column(Place { relation, column: column as u16 });
    let holds_labels = |(relation, column): (_, usize)| program.relation(relation).columns[column].holds_labels();
    for (id, rule) in program.rules() {
        for (variable, _) in rule.existentials.iter().zip(program.labelled(id)).filter(|(_, labelled)| **labelled) {
            graph.add_edge(Node::Start, Node::Makes(id), ());
            graph.extend(Rule::places(&rule.head, *variable).map(|to| (Node::Makes(id), column(to))));
        }
        for variable in rule.frontier.iter().filter(|v| Rule::places(&rule.body, **v).all(holds_labels)) {
            let copies = Node::Copies(id, *variable);
            graph.extend(
                Rule::places(&rule.body, *variable)
                    .flat_map(|from| [(column(from), copies), (column(from), Node::Makes(id))]),
            );
            graph.extend(Rule::places(&rule.head, *variable).map(|to| (copies, column(to))));
        }
    }
    graph
}

/// A shortest cycle through the first constraint that can make nulls without end, if one can.
pub fn cycle(program: &Program) -> Option<Vec<Step>> {
    let graph = flow(program);
    let components = kosaraju_scc(&graph);
    let component: FxHashMap<Node, usize> = components
        .iter()
        .enumerate()
        .flat_map(|(number, nodes)| nodes.iter().map(move |node| (*node, number)))
        .collect();
    let on_cycle = |node: &Node| component.get(node).is_some_and(|number| components[*number].len() > 1);
    let start = program.rules().map(|(id, _)| Node::Makes(id)).find(on_cycle)?;
    let (_, mut path) = astar(&graph, start, |node| graph.contains_edge(node, start), |_| 1, |_| 0)?;
    path.insert(0, *path.last()?);
    let step = |nodes: &[Node]| match *nodes {
        [Node::Column(from), Node::Makes(rule), Node::Column(to)] => Some(Step { rule, from, to, makes_null: true }),
        [Node::Column(from), Node::Copies(rule, _), Node::Column(to)] => {
            Some(Step { rule, from, to, makes_null: false })
        }
        _ => None,
    };
    Some(path.windows(3).filter_map(step).collect())
}

/// The columns into which the constraints can put a label that they made.
pub fn labelled_columns(program: &Program) -> BTreeSet<Place> {
    let graph = flow(program);
    let column = |node| if let Node::Column(place) = node { Some(place) } else { None };
    Dfs::new(&graph, Node::Start).iter(&graph).filter_map(column).collect()
}
