//! A constraint, compiled once.

use crate::join::{Binding, Query, Side, Slot};
use crate::{Constants, RelationId, Term, Value};
use smallvec::smallvec;
use std::cell::OnceCell;
use std::collections::HashMap;

/// Numbers a constraint's variables in order of appearance. A constant is a variable bound from the start.
pub type Variable = usize;

#[derive(Clone, Debug)]
pub enum Argument {
    Named(String),
    /// `_`, or a column that is not mentioned.
    Anonymous,
    Constant(Value),
}

/// An atom of a constraint with its relation found and an argument for every column.
#[derive(Clone, Debug)]
pub struct RuleAtom {
    pub relation: RelationId,
    pub arguments: Vec<Argument>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Pattern {
    pub relation: RelationId,
    pub variables: Vec<Variable>,
}

/// What a deletion does to a match that it breaks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum OnBreak {
    /// Replaces its head, or gives up its marked atom.
    Mend,
    Reject,
    /// A foreign key decides. The chase leaves such a constraint alone as well: its matches fire
    /// through [`Update::supply`](crate::Update::supply), when their rows are written.
    LeaveToKey,
}

pub struct Rule {
    pub name: String,
    pub body: Vec<Pattern>,
    pub head: Vec<Pattern>,
    /// The body atom that a deletion gives up.
    pub marked: usize,
    pub on_break: OnBreak,
    /// The variables that body and head share.
    pub frontier: Vec<Variable>,
    pub existentials: Vec<Variable>,
    pub constants: Vec<(Variable, Value)>,
    pub variable_count: usize,
    /// Finds the values of the frontier.
    pub(crate) triggers: Query,
    /// Finds the values of the frontier and of the marked atom.
    pub(crate) breaks: Query,
    pub(crate) witnesses: Query,

    pieces: Vec<OnceCell<Query>>,
}

#[derive(Default)]
struct Numbering {
    named: HashMap<String, Variable>,
    constants: Vec<(Variable, Value)>,
    count: usize,
}

impl Numbering {
    fn variable(&mut self, argument: Argument) -> Variable {
        let next = self.count;
        let variable = match argument {
            Argument::Named(name) => *self.named.entry(name).or_insert(next),
            Argument::Anonymous => next,
            Argument::Constant(value) => {
                self.constants.push((next, value));
                next
            }
        };
        self.count = next.max(variable + 1);
        variable
    }

    fn patterns(&mut self, atoms: Vec<RuleAtom>) -> Vec<Pattern> {
        let pattern = |atom: RuleAtom| Pattern {
            relation: atom.relation,
            variables: atom.arguments.into_iter().map(|argument| self.variable(argument)).collect(),
        };
        atoms.into_iter().map(pattern).collect()
    }
}

impl Rule {
    pub fn new(name: String, body: Vec<RuleAtom>, marked: usize, head: Vec<RuleAtom>) -> Self {
        let mut numbering = Numbering::default();
        let body = numbering.patterns(body);
        let in_body = numbering.count;
        let head = numbering.patterns(head);
        let Numbering { constants, count, .. } = numbering;

        let variables = |patterns: &[Pattern]| {
            let mut all: Vec<Variable> = patterns.iter().flat_map(|pattern| pattern.variables.clone()).collect();
            all.retain(|variable| constants.binary_search_by_key(variable, |constant| constant.0).is_err());
            all.sort_unstable();
            all.dedup();
            all
        };
        let (frontier, existentials): (Vec<_>, Vec<_>) = variables(&head).into_iter().partition(|v| *v < in_body);
        let mut with_marked = [frontier.clone(), variables(&body[marked..=marked])].concat();
        with_marked.sort_unstable();
        with_marked.dedup();
        Self {
            triggers: Query::new(body.clone(), Side::Body, frontier.clone(), count),
            breaks: Query::new(body.clone(), Side::Body, with_marked, count),
            witnesses: Query::new(head.clone(), Side::Head, Vec::new(), count),
            pieces: head.iter().map(|_| OnceCell::new()).collect(),
            name,
            body,
            head,
            marked,
            on_break: OnBreak::Mend,
            frontier,
            existentials,
            constants,
            variable_count: count,
        }
    }

    /// The same for two constraints exactly when only their names and variable names differ.
    pub fn meaning(&self) -> impl Eq + std::hash::Hash + use<> {
        (self.body.clone(), (self.marked, self.on_break), self.head.clone(), self.constants.clone())
    }

    pub fn is_adopted(&self) -> bool {
        self.on_break == OnBreak::LeaveToKey
    }

    /// The relation and column of each use of the variable.
    pub fn places(patterns: &[Pattern], variable: Variable) -> impl Iterator<Item = (RelationId, usize)> + '_ {
        patterns.iter().flat_map(move |pattern| {
            let columns = pattern.variables.iter().enumerate().filter(move |(_, other)| **other == variable);
            columns.map(|(column, _)| (pattern.relation, column))
        })
    }

    /// The head atoms that existentials tie to this one, which comes first. The query finds the
    /// values of their frontier variables.
    pub(crate) fn piece(&self, index: usize) -> &Query {
        self.pieces[index].get_or_init(|| {
            let mut rest = self.head.clone();
            let mut piece = vec![rest.remove(index)];
            let mut followed = 0;
            while let Some(mut ties) = piece.get(followed).map(|pattern| pattern.variables.clone()) {
                ties.retain(|variable| self.existentials.binary_search(variable).is_ok());
                piece.extend(
                    rest.extract_if(.., |other| other.variables.iter().any(|variable| ties.contains(variable))),
                );
                followed += 1;
            }
            let wanted = self
                .frontier
                .iter()
                .copied()
                .filter(|variable| Self::places(&piece, *variable).next().is_some())
                .collect();
            Query::new(piece, Side::Head, wanted, self.variable_count)
        })
    }

    /// The constants bound, and `variables` bound to `values`.
    pub(crate) fn binding(&self, constants: &Constants, variables: &[Variable], values: &[Term]) -> Binding {
        let mut binding: Binding = smallvec![Slot::Free; self.variable_count];
        for (variable, value) in &self.constants {
            binding[*variable] = Slot::Is(constants.term(value));
        }
        for (variable, value) in variables.iter().zip(values) {
            binding[*variable] = Slot::Is(*value);
        }
        binding
    }
}
