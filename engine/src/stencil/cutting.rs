//! Makes a stencil, by one update of an empty store.

use super::{Numbering, Seed, Shape, Source, Stencil};
use crate::{
    Atom, Backoff, Change, Constants, Degree, Entry, Kind, Limit, Limits, NullId, NullIndex, Place, Probe, Program,
    RelationId, Result, Rule, Store, Term, Terms, Update,
};
use std::cmp::Ordering;
use std::collections::BTreeSet;

const MOST_ATOMS: usize = 32;
const MOST_PROBES: usize = 32;

/// A store without rows, which notes what it is asked. A question that a stencil cannot repeat is an error.
#[derive(Default)]
struct Void {
    misses: Vec<(RelationId, Probe)>,
    relied_on: Vec<(RelationId, Probe)>,
    records: BTreeSet<(Entry, Option<Vec<u8>>, Option<RelationId>)>,
    /// From then on, the keys that exist would shape those that are written.
    is_indexing: bool,
}

fn unfit<T>() -> Result<T> {
    Err(Limit::Changes(MOST_ATOMS).into())
}

impl Store for Void {
    fn scan(&mut self, relation: RelationId, probe: &[Option<Term>], _: usize, _: &mut Vec<Term>) -> Result<bool> {
        self.misses.push((relation, probe.into()));
        let is_bound = probe.iter().flatten().any(|term| term.is_constant());
        if is_bound && self.misses.len() <= MOST_PROBES { Ok(true) } else { unfit() }
    }

    fn size(&mut self, _: RelationId) -> Result<usize> {
        unfit()
    }

    fn places(&mut self, _: NullId) -> Result<Vec<Place>> {
        unfit()
    }

    fn first_key(&mut self, _: &[u8]) -> Result<Option<Vec<u8>>> {
        if self.is_indexing { unfit() } else { Ok(None) }
    }

    fn entries(&mut self, _: &[u8], _: usize) -> Result<Vec<Entry>> {
        unfit()
    }

    fn carriers(&mut self, _: RelationId) -> Result<Vec<Place>> {
        Ok(Vec::new())
    }

    fn carried(&mut self, _: RelationId, _: Place, _: usize) -> Result<Vec<NullId>> {
        unfit()
    }

    fn riders(&mut self, _: NullId, _: Place) -> Result<Vec<(Entry, RelationId)>> {
        unfit()
    }

    fn made_up(&mut self, _: Place) -> Result<Option<Term>> {
        unfit()
    }

    fn is_made_up(&mut self, _: &Atom) -> Result<bool> {
        unfit()
    }

    /// The only stored atom is the row that a statement has written.
    fn owns_blanks(&mut self, _: &Atom) -> Result<bool> {
        Ok(false)
    }

    fn compare(&mut self, _: Kind, _: u32, _: [&[u8]; 2]) -> Result<Ordering> {
        unfit()
    }

    fn is_shared(&self) -> bool {
        true
    }

    fn rely_on_no_more(&mut self, relation: RelationId, probe: &[Option<Term>]) {
        let relied_on = (relation, probe.into());
        self.relied_on.extend((!self.relied_on.contains(&relied_on)).then_some(relied_on));
    }

    fn tick(&mut self) -> Result<()> {
        Ok(())
    }
}

impl NullIndex for Void {
    fn record(&mut self, entry: Entry, key: Option<&[u8]>, rider: Option<RelationId>) -> Result<()> {
        self.records.insert((entry, key.map(Vec::from), rider));
        Ok(())
    }

    fn forget(&mut self, _: Entry) -> Result<Option<RelationId>> {
        unfit()
    }
}

/// Whether it treats all constants alike, and never makes two terms one.
fn is_generic(rule: &Rule) -> bool {
    rule.constants.is_empty() && rule.conditions.is_empty() && !rule.is_strict()
}

/// The places of the seed that constraints look at, unless one that it can reach looks at the values themselves.
fn places_read(program: &Program, seed: Seed, width: usize) -> Option<BTreeSet<usize>> {
    let (relations, read) = match seed {
        Seed::Asked(relation) | Seed::Written(relation) => {
            (vec![relation], (0..width).filter(|at| program.reads(relation, *at)).collect())
        }
        Seed::Match(rule) => {
            let rule = Some(program.rule(rule)).filter(|rule| is_generic(rule))?;
            (rule.head.iter().map(|pattern| pattern.relation).collect(), (0..width).collect())
        }
    };
    program.reach(&relations).1.into_iter().all(|rule| is_generic(program.rule(rule))).then_some(read)
}

/// The stencil for rows that have SQL NULL where this one has.
pub(super) fn cut(program: &Program, seed: Seed, row: &[Term], max_degree: Option<Degree>) -> Option<Stencil> {
    let (mut distinct, constants) = (places_read(program, seed, row.len())?, Constants::default());
    let stand_ins = (0..row.len()).map(|at| constants.intern(Kind(0), &at.to_be_bytes(), b""));
    let terms: Terms = stand_ins.zip(row).map(|(own, term)| if term.is_constant() { own } else { *term }).collect();
    let limits = Limits { max_degree, max_changes: MOST_ATOMS, max_search_steps: 0 };
    let mut update = Update::new(program, &constants, Void::default(), limits);
    update.instance.fired = Some(Vec::new());
    let atom = |relation| Atom { relation, terms: terms.clone() };
    let insertion = |relation, written| Change { inserted: vec![atom(relation)], written, ..Change::default() };
    let (applied, written) = match seed {
        Seed::Asked(relation) => (update.apply(insertion(relation, false)), None),
        Seed::Written(relation) => (update.apply(insertion(relation, true)), Some(atom(relation))),
        Seed::Match(rule) => (update.supply(rule, &terms), None),
    };
    let outcome = applied.and_then(|()| update.finish()).ok()?;
    let rank = |null: NullId| outcome.new_nulls.iter().position(|other| *other == null);
    let label = |null: NullId| NullId::label(rank(null)? as u64 + 1).map(Term::Null);
    update.store().is_indexing = true;
    update.plan_null_index().and_then(|_| update.update_null_index(&label)).ok()?;
    let (stats, touched) = (update.stats(), update.instance.touched.len());
    let Void { misses, relied_on, records, .. } = std::mem::take(update.store());

    let source = |at: usize| match outcome.asked[at] {
        true => Source::Asked,
        false => Source::Made(outcome.made.iter().find(|(place, _)| *place == at).map(|(_, rule)| *rule)),
    };
    let added = outcome.added.iter().enumerate().map(|(at, atom)| (atom.clone(), source(at)));
    let (mut shapes, mut again) = (Vec::new(), Void::default());
    for (atom, source) in added.chain(written.map(|atom| (atom, Source::Written))) {
        let is_own = |at: usize| {
            let probe = (0..atom.terms.len()).map(|other| Some(atom.terms[at]).filter(|_| other == at)).collect();
            misses.contains(&(atom.relation, probe))
        };
        let entries = records.iter().filter(|(entry, ..)| entry.place.relation == atom.relation);
        let shape = Shape {
            atom: atom.substituted(|null| rank(null).map(NullId::nth_new).map(Term::Null)),
            source,
            is_own: (0..atom.terms.len()).map(is_own).collect(),
            entry: entries.map(|(.., rider)| *rider).max(),
        };
        shape.index(&mut again, program, &constants, &atom.substituted(label)).ok()?;
        shapes.push(shape);
    }
    shapes.sort_by_key(|shape| shape.atom.relation);
    let relations = BTreeSet::from_iter(shapes.iter().map(|shape| shape.atom.relation));
    let is_plain = relations.len() == touched && shapes.len() == touched && outcome.removed.is_empty();

    // A probe keeps to its own row's atoms if it binds one value that no other row has.
    let place = |term: &Term| terms.iter().position(|other| other == term).filter(|_| term.is_constant());
    for (_, probe) in &misses {
        let bound = BTreeSet::from_iter(probe.iter().flatten().filter_map(place));
        distinct.extend(bound.first().filter(|_| bound.is_disjoint(&distinct)));
    }
    (is_plain && stats.blocks_tried == 0 && again.records == records).then(|| Stencil {
        distinct: distinct.into_iter().filter(|at| row[*at].is_constant()).collect(),
        nulls: outcome.new_nulls.len(),
        numbering: Numbering::of(seed, &update.instance.fired.take().unwrap_or_default(), &outcome.new_nulls),
        backoff: Backoff::default(),
        shapes,
        misses,
        relied_on,
        stats,
    })
}
