//! The placeholder for a parent that one row lacks, where its stencil has no other atom.

use super::Child;
use super::link::Wanted;
use crate::catalog::Catalog;
use crate::catalog::table::Table;
use crate::catalog::value::Type;
use crate::pg::datum::Typed;
use crate::pg::error::Result;
use crate::pg::inserter::Inserter;
use crate::pg::rights::Right;
use crate::pg::settings;
use crate::store::locks::Wishes;
use crate::store::record::Form;
use crate::store::records::Records;
use crate::store::statement::Verb;
use crate::store::write::{quiet, stamp};
use crate::store::{Tables, claims, labels, making};
use chase_engine::{Atom, Constants, Digest, Entry, NullId, Place, Probe, Seed, Source, Term, Terms, fingerprint};
use pgrx::pg_sys::Datum;
use smallvec::SmallVec;

pub(super) struct Mold {
    /// A constant stands for the child's value in the column of its number. Each null occurs once.
    atom: Atom,
    nulls: usize,
    /// The child's columns whose values must all differ, since equal ones can match more.
    distinct: Vec<usize>,
    /// What is remembered of it, and the child's column for each value that this takes.
    record: (Form, Vec<usize>),
    pub wishes: Wishes,
}

fn source(term: Term) -> Option<usize> {
    if let Term::Constant(id) = term { Some(id.number()) } else { None }
}

impl Mold {
    /// `row` is of stand-ins, and `missed` its probe for the parent.
    pub fn new(
        catalog: &Catalog,
        wanted: &Wanted,
        row: &Atom,
        missed: &Probe,
        constants: &Constants,
    ) -> Result<Option<Self>> {
        let (program, child, parent) = (&catalog.program, catalog.table(row.relation), catalog.table(wanted.parent));
        let rule = program.rule(wanted.rule);
        let fits = |(to, from): &(usize, usize)| match (parent.columns[*to].type_, child.columns[*from].type_) {
            (Type::Integer { bits: room }, Type::Integer { bits }) => bits <= room,
            _ => true,
        };
        let is_fit = program.access(parent.id).is_pinned
            && (program.is_inert(parent.id) || !rule.is_adopted())
            && parent.description.foreign_keys.is_empty()
            && wanted.places.iter().all(fits);
        let Some(frontier) = wanted.frontier.as_ref().filter(|_| is_fit) else { return Ok(None) };
        let (columns, frontier) = (frontier, Terms::from_iter(frontier.iter().map(|at| row.terms[*at])));
        let (rows, missed) = ([&frontier[..]], (parent.id, missed));
        let Some(stencil) = program.stencil(Seed::Match(wanted.rule), &rows, settings::limits(program)) else {
            return Ok(None);
        };
        let [shape] = &stencil.shapes[..] else { return Ok(None) };
        let is_own = shape.source == Source::Made(Some(wanted.rule));
        if !is_own || !stamp::is_plain(catalog, shape) || !stencil.asks_only(&frontier, missed) {
            return Ok(None);
        }
        let printed = Wishes::of(|step| {
            let mut tables = Tables::new(catalog, constants, Some(step));
            tables.step = Some(step);
            let atom =
                stencil.print(&mut tables, (program, constants), &rows, Some(missed))?.and_then(|mut it| it.pop());
            Ok(atom.inspect(|atom| claims::note_added(&tables, atom, false)))
        })?;
        let Some((wishes, Some(atom))) = printed else { return Ok(None) };
        let Some((key, record)) = making::record_without_key(parent, &atom, rule) else { return Ok(None) };
        let (form, order) = Form::of(record, key.iter().map(|at| parent.columns[*at].name.clone()));
        let sources = order.iter().map(|name| source(atom.terms[parent.position(name)?])).collect::<Option<_>>();
        let sources = sources.filter(|_| atom.nulls().count() == stencil.nulls);
        let distinct = stencil.distinct.iter().map(|at| columns[*at]).collect();
        Ok(sources.map(|sources| Self { atom, nulls: stencil.nulls, distinct, record: (form, sources), wishes }))
    }

    /// Makes the child's parent, if it can and `secure` gets its locks. An adopted key acts as the parent's owner.
    pub fn cast(&self, catalog: &Catalog, child: Child, is_adopted: bool, secure: &dyn Fn() -> bool) -> Result<bool> {
        if self.distinct.len() > 1 && self.repeats_a_value(child) {
            return Ok(false);
        }
        let parent = catalog.table(self.atom.relation);
        let cast = || self.cast_in(catalog, parent, child, secure);
        if is_adopted { parent.as_adopter(cast).map_err(|it| it.hint_refusal(making::HINT)) } else { cast() }
    }

    #[inline(never)]
    fn repeats_a_value(&self, child: Child) -> bool {
        let digests = self.distinct.iter().map(|at| child.table.columns[*at].digest(child.get(*at)));
        let digests = SmallVec::<[Digest; 4]>::from_iter(digests);
        (1..digests.len()).any(|at| digests[..at].contains(&digests[at]))
    }

    fn cast_in(&self, catalog: &Catalog, parent: &Table, child: Child, secure: &dyn Fn() -> bool) -> Result<bool> {
        let can_reach = |right| catalog.can_reach(parent, right);
        if !can_reach(Right::Write)? || !can_reach(Right::Select)? || !quiet::allows(parent, Verb::Insert) {
            return Ok(false);
        }
        let inserter = Inserter::open(parent.oid, catalog.extension.key_function);
        let is_at_hand = |at: usize| {
            let type_oid = child.table.columns[at].type_.carrier();
            child.get(at).is_some_and(|datum| !Typed { type_oid, datum }.is_toasted_text())
        };
        if !inserter.is_plain() || !self.record.1.iter().all(|at| is_at_hand(*at)) || !secure() {
            inserter.close();
            return Ok(false);
        }
        let mut row = SmallVec::<[Option<Datum>; 16]>::from_elem(None, inserter.width());
        let hash = if self.nulls == 0 {
            self.fill(parent, child, &[], &mut row)?
        } else {
            labels::with_new(catalog, self.nulls, |index, labels| {
                let fingerprint = self.fill(parent, child, labels, &mut row)?;
                for (column, term) in self.atom.terms.iter().enumerate() {
                    if let Some(number) = term.null().and_then(NullId::new_index) {
                        let place = Place { relation: parent.id, column: column as u16 };
                        index.record(Entry { label: Some(labels[number]), place, fingerprint }, None, None)?;
                    }
                }
                Ok(fingerprint)
            })?
        };
        inserter.insert(&row)?;
        let (form, sources) = &self.record;
        let record = form.filled(|number, put| {
            let (type_, datum) = (child.table.columns[sources[number]].type_, child.get(sources[number]));
            type_.decode(datum.expect("the key is whole"), |key, _| type_.with_text(key, put));
        });
        Records::put_one(catalog, parent.id, hash, &record).map(|()| true)
    }

    /// Puts the parent's values in its row, and returns the hash of its atom.
    #[inline(never)]
    fn fill(&self, parent: &Table, child: Child, labels: &[NullId], row: &mut [Option<Datum>]) -> Result<u64> {
        let mut digests = SmallVec::<[Digest; 16]>::new();
        for (column, term) in parent.columns.iter().zip(&self.atom.terms) {
            let (value, digest) = match (source(*term), term.null().and_then(NullId::new_index)) {
                (Some(at), _) => {
                    let (from, datum) = (&child.table.columns[at], child.get(at));
                    (datum.map(|datum| from.type_.carried(datum)), from.digest(datum))
                }
                (_, Some(number)) => (Some(column.write_label(labels[number])?), Digest::Null(labels[number])),
                _ => (None, Digest::Blank),
            };
            row[column.number as usize - 1] = value;
            digests.push(digest);
        }
        Ok(fingerprint(&digests))
    }
}
