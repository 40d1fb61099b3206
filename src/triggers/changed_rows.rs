//! The one reader of what a statement changed: a trigger's transition tables, or the one row of a row trigger.

use std::rc::Rc;

use chase_engine::{Atom, Constants, Term};
use smallvec::SmallVec;

use crate::catalog::table::Table;
use crate::pg::error::Result;
use crate::pg::spi::Row;
use crate::pg::transition::{KeptRows, Reader};
use crate::pg::trigger::{Operation, Trigger};
use crate::pg::{progress, types};
use crate::placeholders::records::record::Texts;

/// A batch ends once its atoms and their constants take this much memory.
const BATCH_BYTES: usize = 1 << 20;

pub struct ChangedRows<'t> {
    trigger: Trigger<'t>,
    table: &'t Table,
    /// Where each column of the relation is in a row. One without a place is not read, and gives SQL NULL.
    places: SmallVec<[Option<usize>; 8]>,
}

/// Some of the rows. In an update, each old row became the new row in the same place.
#[derive(Default)]
pub struct RowBatch {
    pub old: Vec<Atom>,
    pub new: Vec<Atom>,
    pub constants: Rc<Constants>,
}

/// What a comparison of the stored bytes shows, which makes no atoms.
pub struct ChangedColumns {
    /// Some row, old or new, holds a label.
    pub has_labels: bool,
    /// For each column of the relation, false if the statement left its value as it was in every row.
    changed: SmallVec<[bool; 16]>,
}

impl ChangedColumns {
    /// Whether one of the chosen columns may have changed.
    pub fn any(&self, chosen: impl Fn(usize) -> bool) -> bool {
        self.changed.iter().enumerate().any(|(at, changed)| *changed && chosen(at))
    }
}

impl<'t> ChangedRows<'t> {
    pub fn of(trigger: &Trigger<'t>, table: &'t Table) -> Self {
        Self { trigger: *trigger, table, places: table.places_in(&trigger.new_rows()).map(Some).collect() }
    }

    /// Reads only the chosen columns.
    pub fn only(mut self, chosen: impl Fn(usize) -> bool) -> Self {
        for (at, place) in self.places.iter_mut().enumerate() {
            *place = place.filter(|_| chosen(at));
        }
        self
    }

    pub fn old_count(&self) -> usize {
        self.trigger.old_rows().count()
    }

    pub fn new_count(&self) -> usize {
        self.trigger.new_rows().count()
    }

    /// Whether each old row became one new row.
    pub fn are_paired(&self) -> bool {
        self.old_count() == self.new_count()
    }

    pub fn columns(&self) -> Result<ChangedColumns> {
        let (mut old, mut new, mut has_labels) = (self.trigger.old_rows(), self.trigger.new_rows(), false);
        let placed = self.table.columns.iter().zip(&self.places).filter_map(|(column, at)| Some((column, (*at)?)));
        let labelled = SmallVec::<[_; 8]>::from_iter(placed.filter(|(column, _)| column.holds_labels()));
        let mut look_for_labels = |row: Row| {
            for (column, at) in &labelled {
                has_labels = has_labels || column.has_label(&row, *at)?;
            }
            Ok(())
        };
        let changed = old.read(|old| new.read(|new| old.compare(new, &mut look_for_labels)))?;
        let is_changed = |place: &Option<usize>| place.is_some_and(|at| changed.get(at).is_none_or(|it| *it));
        Ok(ChangedColumns { has_labels, changed: self.places.iter().map(is_changed).collect() })
    }

    /// Hands all rows to `work`. Each batch has constants of its own, so memory stays small however many and wide the rows are.
    pub fn for_each_batch(&self, work: impl FnMut(RowBatch) -> Result<()>) -> Result<()> {
        self.batches(Rc::default, work)
    }

    /// The same with constants that outlive the batches.
    pub fn for_each_batch_with(
        &self,
        constants: &Rc<Constants>,
        work: impl FnMut(RowBatch) -> Result<()>,
    ) -> Result<()> {
        self.batches(|| constants.clone(), work)
    }

    fn batches(
        &self,
        constants: impl Fn() -> Rc<Constants>,
        mut work: impl FnMut(RowBatch) -> Result<()>,
    ) -> Result<()> {
        let (mut old_rows, mut new_rows) = (self.trigger.old_rows(), self.trigger.new_rows());
        let mut left = old_rows.count().max(new_rows.count());
        let atom_bytes = size_of::<Atom>() + self.places.len() * size_of::<Term>();
        while left > 0 {
            let mut batch = RowBatch { old: Vec::new(), new: Vec::new(), constants: constants() };
            let most_bytes = batch.constants.bytes() + BATCH_BYTES;
            let mut fill = |old: &mut Reader, new: &mut Reader| {
                while left > 0
                    && batch.constants.bytes() + (batch.old.len() + batch.new.len()) * atom_bytes < most_bytes
                {
                    batch.old.extend(self.next_atom(old, &batch.constants)?);
                    batch.new.extend(self.next_atom(new, &batch.constants)?);
                    left -= 1;
                }
                Ok(())
            };
            old_rows.read(|old| new_rows.read(|new| fill(old, new)))?;
            progress::count_rows(batch.old.len() + batch.new.len(), 0);
            work(batch)?;
        }
        Ok(())
    }

    fn next_atom(&self, reader: &mut Reader, constants: &Constants) -> Result<Option<Atom>> {
        reader.next_row()?.map(|row| self.table.atom_at(&row, self.places.iter().copied(), constants)).transpose()
    }

    /// Shows `visit` the atom of each new row, with the texts of the values that the row has in these other columns.
    /// Those are printed only for an atom with an unknown.
    pub fn for_each_with_texts(
        &self,
        others: &[&str],
        mut visit: impl FnMut(&Atom, &Constants, Texts) -> Result<()>,
    ) -> Result<()> {
        let mut rows = self.trigger.new_rows();
        let others = Vec::from_iter(others.iter().filter_map(|name| Some((*name, rows.column(name)?))));
        rows.read(|reader| {
            while let Some(row) = reader.next_row()? {
                let constants = Constants::default();
                let atom = self.table.atom_at(&row, self.places.iter().copied(), &constants)?;
                let text = |(name, at): &(&str, usize)| Some((name.to_string(), types::to_text(row.typed(*at)?)));
                visit(&atom, &constants, others.iter().filter(|_| !atom.is_ground()).filter_map(text).collect())?;
            }
            Ok(())
        })
    }

    /// A copy of the new rows that outlives the trigger's call, for rows that are too many to hold as atoms.
    pub fn keep_new(&self) -> Result<Rc<KeptRows>> {
        self.trigger.new_rows().keep().map(Rc::new)
    }

    /// Refuses the new rows if one has text that does not convert to UTF-8. No later update could read that row.
    pub fn require_convertible(self) -> Result<()> {
        let (table, operation) = (self.table, self.trigger.operation());
        if !matches!(operation, Operation::Insert | Operation::Update) {
            return Ok(());
        }
        let changed = self.columns()?;
        let new_texts = self.only(|at| table.columns[at].type_.has_text() && changed.changed[at]);
        let mut rows = new_texts.trigger.new_rows();
        rows.read(|reader| {
            while new_texts.next_atom(reader, &Constants::default())?.is_some() {}
            Ok(())
        })
    }
}
