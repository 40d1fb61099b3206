//! Writes the outcome that a stencil gives for rows that meet nothing. It takes the locks that the engine's would.

use super::quiet;
use super::run::ROWS_PER_STATEMENT;
use crate::catalog::Catalog;
use crate::catalog::value::Type;
use crate::pg::error::{Error, Result};
use crate::pg::inserter::Inserter;
use crate::pg::rights::Right;
use crate::pg::{memory, progress, settings, snapshot};
use crate::store::locks::Step;
use crate::store::record::Texts;
use crate::store::records::{Records, minds_blanks};
use crate::store::statement::Verb;
use crate::store::{Labels, Tables, claims, making};
use chase_engine::{Atom, Constants, NullId, Probe, RelationId, Seed, Shape, Source, Stats, Stencil, Term};
use smallvec::SmallVec;

/// The null index must know all labels that are stored, if the stencil draws any.
pub struct Stamp<'a> {
    pub seed: Seed,
    pub rows: &'a [&'a [Term]],
    pub constants: &'a Constants,
    /// A probe that is known to find nothing under the step's snapshot.
    pub missed: Option<(RelationId, &'a Probe)>,
}

pub struct Stamped {
    /// A statement's own rows are among them.
    pub atoms: Vec<Atom>,
    pub stats: Stats,
}

/// Whether the atom is all of a row that is still to be written, and no code of a user's would check it.
pub fn is_plain(catalog: &Catalog, Shape { atom, source, .. }: &Shape) -> bool {
    let table = catalog.table(atom.relation);
    let is_bare = match source {
        Source::Written => false,
        // One with a key may have to give way to its twin.
        Source::Asked => table.relation.keys.is_empty(),
        Source::Made(rule) => !rule.is_some_and(|rule| making::needs_row(table, atom, catalog.program.rule(rule))),
    };
    is_bare
        && !table.description.has_checks
        && !table.is_distributed()
        && table.columns.iter().all(|column| !matches!(column.type_, Type::Other(_)))
}

/// Whether storing the atom is all that a statement would do. If so, this locks its table.
fn can_write(catalog: &Catalog, shape: &Shape) -> Result<bool> {
    let table = catalog.table(shape.atom.relation);
    Ok(shape.source == Source::Written
        || (is_plain(catalog, shape) && catalog.can_reach(table, Right::Write)? && quiet::allows(table, Verb::Insert)))
}

impl Stamp<'_> {
    /// `None` leaves the rows to the engine: nothing is written then, and the step needs no lock. No code of a user's runs.
    pub fn apply(&self, catalog: &Catalog, step: &Step) -> Result<Option<Stamped>> {
        let stencil = catalog.program.stencil(self.seed, self.rows, settings::limits(&catalog.program));
        let stamped = stencil.map_or(Ok(None), |stencil| {
            stencil.backoff.attempt(|| {
                let mut tables = Tables::new(catalog, self.constants, Some(step));
                let stamped = self.write(&stencil, &mut tables);
                if !Error::needs_abort(&stamped) {
                    tables.close();
                }
                stamped
            })
        })?;
        if stamped.is_none() {
            step.abandon();
        }
        Ok(stamped)
    }

    fn write(&self, stencil: &Stencil, tables: &mut Tables) -> Result<Option<Stamped>> {
        let (catalog, count) = (tables.catalog, self.rows.len());
        let Some(mut atoms) = self.decide(stencil, tables)? else { return Ok(None) };
        let mut inserters = SmallVec::<[_; 4]>::new();
        for shape in &stencil.shapes {
            let open = || Inserter::open(catalog.table(shape.atom.relation).oid, catalog.extension.key_function);
            inserters.push((shape.source != Source::Written).then(open));
        }
        if !inserters.iter().flatten().all(Inserter::is_plain) {
            inserters.into_iter().flatten().for_each(Inserter::close);
            return Ok(None);
        }
        let nulls = SmallVec::<[_; 2]>::from_iter((0..stencil.nulls * count).map(NullId::nth_new));
        Labels::indexing(tables, &nulls, |tables, labels| {
            for (at, atom) in atoms.iter_mut().enumerate() {
                progress::tick()?;
                labels.apply(atom);
                stencil.shapes[at / count].index(tables, &catalog.program, self.constants, atom)?;
            }
            Ok(())
        })?;
        for ((shape, atoms), inserter) in stencil.shapes.iter().zip(atoms.chunks(count)).zip(inserters) {
            inserter.map_or(Ok(()), |inserter| self.store(catalog, shape, atoms, inserter))?;
        }
        let probes = stencil.stats.probes * count as u64 + tables.seeks();
        let stats = Stats { probes, matches_fired: stencil.stats.matches_fired * count as u64, blocks_tried: 0 };
        Ok(Some(Stamped { atoms, stats }))
    }

    /// The new atoms, with the locks for them in hand.
    fn decide(&self, stencil: &Stencil, tables: &mut Tables) -> Result<Option<Vec<Atom>>> {
        let catalog = tables.catalog;
        // A snapshot that is behind must come to the same result, which takes the engine to tell.
        if snapshot::is_behind() {
            return Ok(None);
        }
        for shape in &stencil.shapes {
            if !can_write(catalog, shape)? {
                return Ok(None);
            }
        }
        for (relation, _) in &stencil.misses {
            let table = catalog.table(*relation);
            if table.is_distributed() || !catalog.can_reach(table, Right::Select)? {
                return Ok(None);
            }
        }
        let Some(atoms) = stencil.print(tables, (&catalog.program, self.constants), self.rows, self.missed)? else {
            return Ok(None);
        };
        for (at, atom) in atoms.iter().enumerate() {
            progress::tick()?;
            match stencil.shapes[at / self.rows.len()].source {
                Source::Written => _ = tables.needs().inspect(|needs| needs.addition(atom)),
                source => claims::note_added(tables, atom, source == Source::Asked),
            }
        }
        tables.secure()?;
        Ok((!snapshot::is_behind()).then_some(atoms))
    }

    fn store(&self, catalog: &Catalog, shape: &Shape, atoms: &[Atom], inserter: Inserter) -> Result<()> {
        let (table, constants) = (catalog.table(shape.atom.relation), self.constants);
        let mut first = Some(inserter);
        for atoms in atoms.chunks(ROWS_PER_STATEMENT) {
            let inserter = first.take().unwrap_or_else(|| Inserter::open(table.oid, catalog.extension.key_function));
            memory::scratch(|| quiet::insert(inserter, table, &mut atoms.iter(), constants))?;
            progress::count_rows(0, atoms.len());
        }
        let rule = if let Source::Made(Some(rule)) = shape.source { Some(catalog.program.rule(rule)) } else { None };
        if (rule.is_none() || table.relation.keys.is_empty()) && !minds_blanks(catalog, &shape.atom) {
            return Ok(());
        }
        Records::with(catalog, |records| {
            for atom in atoms {
                progress::tick()?;
                match rule.map(|rule| making::record_of(table, atom, rule, constants)).transpose()?.flatten() {
                    Some(record) => records.put(atom, constants, &record)?,
                    None => records.put_made(atom, constants, Texts::new())?,
                }
            }
            Ok(())
        })
    }
}
