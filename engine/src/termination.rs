//! Whether a null can ever lead to another of its own kind: joint acyclicity (Krötzsch and Rudolph, 2011), or weak
//! acyclicity where equalities can carry nulls into other columns.

use std::collections::BTreeSet;

use petgraph::algo::{astar, kosaraju_scc};
use petgraph::graphmap::DiGraphMap;
use petgraph::visit::{Dfs, Walker};
use rustc_hash::{FxHashMap, FxHashSet};

use crate::{Place, Program, RelationId, Rule, RuleId, Variable};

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

fn made_labels(program: &Program, id: RuleId) -> impl Iterator<Item = &Variable> {
    let existentials = program.rule(id).existentials.iter().zip(program.labelled(id));
    existentials.filter(|(_, labelled)| **labelled).map(|(variable, _)| variable)
}

fn takes_labels(program: &Program, rule: &Rule, variable: Variable) -> bool {
    let holds_labels = |(relation, column): (_, usize)| program.relation(relation).columns[column].holds_labels();
    Rule::places(&rule.body, variable).all(holds_labels) && !rule.needs_constant(variable)
}

/// How labels flow between columns. SQL NULL joins with nothing, so it starts no chain.
fn flow(program: &Program) -> DiGraphMap<Node, ()> {
    let mut graph = DiGraphMap::new();
    graph.add_node(Node::Start);
    let column = |(relation, column)| Node::Column(Place { relation, column: column as u16 });
    for (id, rule) in program.rules() {
        for variable in made_labels(program, id) {
            graph.add_edge(Node::Start, Node::Makes(id), ());
            graph.extend(Rule::places(&rule.head, *variable).map(|to| (Node::Makes(id), column(to))));
        }
        for variable in rule.frontier.iter().filter(|variable| takes_labels(program, rule, **variable)) {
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

/// The constraints whose frontier can take a null that is made for this variable. It must get to every column in which
/// a variable stands.
fn fed_by(program: &Program, id: RuleId, existential: Variable) -> FxHashSet<RuleId> {
    let mut pending: Vec<(RelationId, usize)> = Rule::places(&program.rule(id).head, existential).collect();
    let (mut reached, mut fed) = (FxHashSet::default(), FxHashSet::default());
    while let Some(place) = pending.pop() {
        for (id, index) in if reached.insert(place) { program.in_bodies(place.0) } else { &[] } {
            let rule = program.rule(*id);
            let variable = rule.body[*index].variables[place.1];
            if rule.frontier.contains(&variable)
                && Rule::places(&rule.body, variable).all(|place| reached.contains(&place))
                && takes_labels(program, rule, variable)
            {
                fed.insert(*id);
                pending.extend(Rule::places(&rule.head, variable));
            }
        }
    }
    fed
}

/// Those of the constraints whose nulls can come back to them.
fn jointly_cyclic(program: &Program, suspects: &BTreeSet<RuleId>) -> BTreeSet<RuleId> {
    let mut graph = DiGraphMap::<RuleId, ()>::new();
    for id in suspects {
        let fed = made_labels(program, *id).flat_map(|variable| fed_by(program, *id, *variable));
        graph.extend(fed.filter(|other| suspects.contains(other)).map(|other| (*id, other)));
    }
    let is_cycle = |rules: &Vec<RuleId>| rules.len() > 1 || graph.contains_edge(rules[0], rules[0]);
    kosaraju_scc(&graph).into_iter().filter(is_cycle).flatten().collect()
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
    let mut cyclic: BTreeSet<RuleId> =
        program.rules().map(|(id, _)| id).filter(|id| on_cycle(&Node::Makes(*id))).collect();
    if program.rules().all(|(_, rule)| rule.equalities.is_empty()) {
        cyclic = jointly_cyclic(program, &cyclic);
    }
    let start = Node::Makes(*cyclic.first()?);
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

impl Program {
    /// Whether the constraints are acyclic, so that every chase ends.
    pub fn terminates(&self) -> bool {
        *self.terminates.get_or_init(|| cycle(self).is_none())
    }
}
