//! Reads whole tables, or transition tables, in batches of bounded size.

use crate::catalog::table::Table;
use crate::error::Result;
use crate::pg::object::Right;
use crate::pg::spi::{Cursor, Row};
use crate::pg::trigger::{Transition, Trigger};
use crate::{settings, watch};
use chase_engine::{Atom, Constants};
use std::rc::Rc;

const ROWS_PER_FETCH: usize = 256;
/// The part of `max_memory` that a batch's own rows may fill, which matters for wide ones.
const BATCH_SHARE: usize = 8;

/// Atoms with their constants.
#[derive(Default)]
pub struct Batch {
    pub constants: Rc<Constants>,
    pub atoms: Vec<Atom>,
}

/// Rows that a batch may have. Chasing them adds more, so it stays well within `max_changes`.
pub fn batch_size() -> usize {
    settings::BATCH_SIZE.get().min(settings::MAX_CHANGES.get()) as usize
}

enum Source {
    Cursor(Cursor),
    Transition(Transition),
}

/// The atoms of one table.
pub struct Stream {
    table: Rc<Table>,
    source: Source,
    /// Where each column of the relation is in a row.
    places: Vec<Option<usize>>,
}

impl Stream {
    /// The rows of `from`, the table or a partition of it, that meet an SQL condition under the
    /// active snapshot.
    pub fn select(table: &Rc<Table>, from: &str, condition: &str) -> Result<Self> {
        table.require(Right::Select)?;
        let sql = format!("SELECT {} FROM {from} t WHERE {condition}", table.column_list());
        let cursor = Cursor::open(&sql);
        Ok(Self {
            table: table.clone(),
            source: Source::Cursor(cursor),
            places: (0..table.columns.len()).map(Some).collect(),
        })
    }

    pub fn all(table: &Rc<Table>) -> Result<Self> {
        Self::select(table, table.sql(), "true")
    }

    /// The rows that hold a label or SQL NULL.
    pub fn incomplete(table: &Rc<Table>) -> Result<Self> {
        let labels =
            table.columns.iter().filter(|column| column.holds_labels()).map(|column| column.looks_like_label("t"));
        let blanks =
            table.columns.iter().filter(|column| column.nullable).map(|column| format!("{} IS NULL", column.sql("t")));
        Self::select(table, table.sql(), &blanks.chain(labels).chain(["false".into()]).collect::<Vec<_>>().join(" OR "))
    }

    pub fn transition(table: &Rc<Table>, trigger: &Trigger, rows: Transition) -> Self {
        let places = table.columns.iter().map(|column| trigger.column(&column.name)).collect();
        Self { table: table.clone(), source: Source::Transition(rows), places }
    }

    /// Appends up to `count` atoms; false once there are none left.
    pub fn fetch(&mut self, count: usize, constants: &Constants, atoms: &mut Vec<Atom>) -> Result<bool> {
        let (table, places, before) = (&self.table, &self.places, atoms.len());
        let mut take = |row: Row| {
            let terms = table
                .columns
                .iter()
                .zip(places)
                .map(|(column, at)| column.read(at.and_then(|at| row.get(at)), constants));
            atoms.push(Atom::new(table.id, terms));
            Ok(())
        };
        let more = match &mut self.source {
            Source::Cursor(cursor) => cursor.fetch(count, &mut take)?,
            Source::Transition(rows) => rows.fetch(count, &mut take)?,
        };
        watch::count_rows(atoms.len() - before, 0);
        Ok(more)
    }
}

/// Hands all atoms of the streams to `work`. Small tables share a batch.
pub fn in_batches(
    streams: impl IntoIterator<Item = Result<Stream>>,
    mut work: impl FnMut(Batch) -> Result<()>,
) -> Result<()> {
    let most_bytes = ((settings::MAX_MEMORY_MB.get() as usize) << 20) / BATCH_SHARE;
    let mut batch = Batch::default();
    for stream in streams {
        let mut stream = stream?;
        loop {
            // Short fetches at first, in case the rows are huge.
            let count = (batch_size() - batch.atoms.len()).min(ROWS_PER_FETCH).min(batch.atoms.len() + 8);
            let more = stream.fetch(count, &batch.constants, &mut batch.atoms)?;
            let bytes = batch.constants.bytes() + batch.atoms.len() * stream.places.len() * size_of::<Atom>();
            if batch.atoms.len() >= batch_size() || bytes >= most_bytes {
                work(std::mem::take(&mut batch))?;
            }
            if !more {
                break;
            }
        }
        if let Source::Cursor(cursor) = stream.source {
            cursor.close();
        }
    }
    if batch.atoms.is_empty() { Ok(()) } else { work(batch) }
}
