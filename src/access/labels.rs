//! Numbers for new labels.

use chase_engine::{Atom, NullId, Probe, RelationId, Store, Term};
use pgrx::pg_sys::Oid;
use rustc_hash::FxHashSet;
use smallvec::SmallVec;

use super::null_index::NullTable;
use super::tables::{Engine, Tables};
use crate::catalog::Catalog;
use crate::catalog::extension::{Extension, Parameter};
use crate::catalog::table::Table;
use crate::pg::error::{Code, Error, Result};
use crate::pg::lock::{Lock, PgLockMode};
use crate::pg::{lock, object, progress, rights, settings};

/// The furthest that imported labels move the sequence at once. One beyond this is stepped over
/// when its turn comes, so that it cannot use up the numbers that fit an integer column.
pub const LONGEST_JUMP: u64 = 100_000_000;

const LAST: &str = "SELECT (last_value - (NOT is_called)::int)::text FROM @schema@.chase_labels";
const ADVANCE: &str = "SELECT setval($1::regclass, $2)::text";

/// The labels that one update has drawn.
#[derive(Default)]
pub struct Labels {
    /// By the number of each new null.
    drawn: SmallVec<[Option<NullId>; 2]>,
    latch: Option<Lock>,
}

fn is_held(tables: &mut Tables, label: NullId, relations: &[RelationId]) -> Result<bool> {
    let (catalog, mut rows) = (tables.catalog, Vec::new());
    for table in relations.iter().map(|id| catalog.table(*id)).filter(|table| table.is_open_to(rights::current_user()))
    {
        for (at, _) in table.columns.iter().enumerate().filter(|(_, column)| column.holds_labels()) {
            let probe: Probe =
                (0..table.columns.len()).map(|other| (other == at).then_some(Term::Null(label))).collect();
            tables.scan(table.id, &probe, 1, &mut rows)?;
        }
    }
    Ok(!rows.is_empty())
}

/// Keeps those who draw labels, until they have indexed them, apart from those who import them.
fn latch(extension: &Extension, mode: PgLockMode) -> Lock {
    Lock::Token(extension.labels, mode)
}

/// The numbers that this server may draw.
struct Numbers<'e> {
    extension: &'e Extension,
    node: u64,
    nodes: u64,
    /// Those that are set aside for this update, from the next one on.
    reserved: std::ops::Range<u64>,
    /// The least label in use from the last one that was looked up on.
    taken: Option<u64>,
}

impl<'e> Numbers<'e> {
    fn of(catalog: &'e Catalog) -> Result<Self> {
        let (node, nodes) = settings::share_of_labels(catalog.node)?;
        Ok(Self { extension: &catalog.extension, node, nodes, reserved: 0..0, taken: Some(0) })
    }

    /// The next label that the null index does not have.
    fn next_free(&mut self, index: &mut NullTable, wanted: usize) -> Result<NullId> {
        loop {
            progress::tick()?;
            let label = NullId::label(self.next(wanted)?);
            let label = label.ok_or_else(|| Code::Limit.error("the sequence chase_labels is out of range"))?;
            if self.taken.is_some_and(|taken| taken < label.number()) {
                self.taken = index.first_label(label.number());
            }
            if self.taken != Some(label.number())
                || (index.introducer(label).is_none() && index.places(label).is_empty())
            {
                return Ok(label);
            }
        }
    }

    /// `wanted` more are likely to follow, this one included.
    fn next(&mut self, wanted: usize) -> Result<u64> {
        let Self { extension, node, nodes, .. } = *self;
        if nodes == 1 {
            return Ok(object::next_value(extension.labels)? as u64);
        } else if self.reserved.is_empty() {
            // Of two writers that move the sequence at once, the later could move it back.
            let latch = Lock::Token(extension.nulls, PgLockMode::EXCLUSIVE);
            latch.take(true);
            let from = object::next_value(extension.labels)? as u64;
            let first = from + (node + nodes - from % nodes) % nodes;
            let last = first + (wanted as u64 - 1) * nodes;
            advance(extension, last)?;
            latch.release();
            self.reserved = first..last + 1;
        }
        self.reserved.start += nodes;
        Ok(self.reserved.start - nodes)
    }
}

fn advance(extension: &Extension, last: u64) -> Result<()> {
    extension.write(ADVANCE, &[Parameter::Table(extension.labels), Parameter::Int(last as i64)])
}

impl Labels {
    /// Draws a label for each of the nulls. The null index may not know the labels in the `unindexed` relations.
    /// The caller must put the new labels in that index, and then call [`Self::release`].
    pub fn draw(
        tables: &mut Tables,
        nulls: impl ExactSizeIterator<Item = NullId>,
        unindexed: &[RelationId],
    ) -> Result<Self> {
        let (extension, count) = (&tables.catalog.extension, nulls.len());
        if count == 0 {
            return Ok(Self::default());
        }
        let latch = tables.is_shared().then(|| latch(extension, PgLockMode::ROW_EXCLUSIVE));
        latch.inspect(|latch| _ = latch.take(true));
        let (mut drawn, mut numbers) = (SmallVec::new(), Numbers::of(tables.catalog)?);
        extension.preserving_lastval(|| {
            for (at, null) in nulls.enumerate() {
                let label = loop {
                    let label = numbers.next_free(tables.nulls()?, count - at)?;
                    if unindexed.is_empty() || !is_held(tables, label, unindexed)? {
                        break label;
                    }
                };
                let index = null.new_index().expect("the null is new");
                drawn.resize(drawn.len().max(index + 1), None);
                drawn[index] = Some(label);
            }
            Ok(())
        })?;
        Ok(Self { drawn, latch })
    }

    /// Lets other writers bring labels of their own again.
    pub fn release(&self) {
        self.latch.into_iter().for_each(Lock::release);
    }

    /// Indexes stored atoms afresh, and reserves their labels. False if their keys may gain from a second round.
    pub fn import(engine: &mut Engine, atoms: &[Atom]) -> Result<bool> {
        Self::reserve(engine.store(), atoms)?;
        engine.plan_reindex(atoms)?;
        engine.store().acquire_locks()?;
        Ok(engine.update_null_index(&|_| None)?)
    }

    /// Moves the sequence past these numbers, as far as one jump goes, and returns where it was.
    pub fn pass(extension: &Extension, numbers: impl Iterator<Item = u64>) -> Result<u64> {
        let latch = latch(extension, PgLockMode::EXCLUSIVE);
        latch.take(true);
        let last: u64 = extension.read(LAST, &[])?.pop().unwrap_or(0);
        if let Some(highest) = numbers.filter(|it| (last + 1..=last + LONGEST_JUMP).contains(it)).max() {
            advance(extension, highest)?;
        }
        latch.release();
        Ok(last)
    }

    /// For the rows that a statement has written: reserves their labels, and checks the right to use them.
    pub fn admit(tables: &mut Tables, atoms: &[Atom]) -> Result<()> {
        Self::reserve(tables, atoms)?;
        Self::require_readable(tables, atoms)
    }

    /// Refuses to put a stored label in another relation, unless the role that writes it there may read a row that has it.
    /// The label's value would follow it.
    pub fn require_readable(tables: &mut Tables, atoms: &[Atom]) -> Result<()> {
        let (catalog, origin) = (tables.catalog, tables.origin.clone());
        Self::require_readable_by(tables, atoms, |table| match origin.is_foreign(catalog, table) {
            true => rights::owner(table.oid),
            false => rights::current_user(),
        })
    }

    pub fn require_readable_by(tables: &mut Tables, atoms: &[Atom], writer: impl Fn(&Table) -> Oid) -> Result<()> {
        let (catalog, mut seen) = (tables.catalog, FxHashSet::default());
        for (relation, label) in atoms.iter().flat_map(|atom| atom.nulls().map(|label| (atom.relation, label))) {
            if label.is_new() || !seen.insert((relation, label)) {
                continue;
            }
            progress::tick()?;
            let places = tables.places_of(label)?;
            let holders = Vec::from_iter(places.iter().filter_map(|place| catalog.tables.get(&place.relation)));
            if holders.is_empty() || holders.iter().any(|holder| holder.id == relation) {
                continue;
            }
            let (table, role) = (catalog.table(relation), writer(catalog.table(relation)));
            if !holders.iter().any(|holder| holder.is_readable_by(role)) {
                let error =
                    Code::Denied.error(format!("permission denied to use the label {label} in table {}", table.name()));
                return Err(error.hint("A stored label can be used only by a role that may read a row which has it."));
            }
        }
        Ok(())
    }

    /// Keeps the sequence from giving out labels that these atoms bring. If another writer has just
    /// brought one into use, the step waits for it and starts again.
    fn reserve(tables: &mut Tables, atoms: &[Atom]) -> Result<()> {
        let (extension, labels) = (&tables.catalog.extension, || atoms.iter().flat_map(Atom::nulls));
        if labels().next().is_none() {
            return Ok(());
        }
        let last = Self::pass(extension, labels().map(NullId::number))?;
        let Some(step) = tables.step else { return Ok(()) };
        for label in labels().filter(|label| label.number() <= last) {
            if let Some(writer) = tables.nulls()?.introducer(label) {
                step.retreat();
                lock::wait_for(writer);
                return Err(Error::Stale);
            }
        }
        Ok(())
    }

    pub fn get(&self, null: NullId) -> Option<Term> {
        self.drawn.get(null.new_index()?)?.map(Term::Null)
    }

    pub fn apply(&self, atom: &mut Atom) {
        for term in &mut atom.terms {
            *term = term.null().and_then(|null| self.get(null)).unwrap_or(*term);
        }
    }
}
