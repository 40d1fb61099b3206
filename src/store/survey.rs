//! A quick look at a statement's rows as they are stored, which makes no atoms of them.

use super::stream::ROWS_PER_FETCH;
use crate::catalog::Catalog;
use crate::catalog::table::Table;
use crate::pg::error::Result;
use crate::pg::indexes;
use crate::pg::spi::Row;
use crate::pg::trigger::{Operation, Trigger};
use smallvec::SmallVec;

/// Fewer rows are read sooner than the sizes of indexes, which take system calls.
const ROWS_WORTH_A_LOOK_AT_INDEXES: usize = 100;

pub struct Survey {
    /// Some row, old or new, holds a label.
    pub has_labels: bool,
    /// For each column of the relation, false if the statement left its value as it was in every row.
    changed: SmallVec<[bool; 16]>,
}

impl Survey {
    pub fn of(trigger: &Trigger, table: &Table) -> Result<Self> {
        let (old, new, mut has_labels) = (trigger.old_rows(), trigger.new_rows(), false);
        let places: SmallVec<[usize; 16]> = table.places_in(&old).collect();
        let changed = old.compare(new, &mut |row: Row| {
            for (column, at) in table.columns.iter().zip(&places).filter(|(column, _)| column.holds_labels()) {
                has_labels = has_labels || column.has_label(&row, *at)?;
            }
            Ok(())
        })?;
        Ok(Self { has_labels, changed: places.iter().map(|at| changed.get(*at).is_none_or(|it| *it)).collect() })
    }

    /// Whether one of the chosen columns may have changed.
    pub fn changes(&self, chosen: impl Fn(usize) -> bool) -> bool {
        self.changed.iter().enumerate().any(|(at, changed)| *changed && chosen(at))
    }
}

/// Whether a row that the statement has deleted holds a label.
pub fn deletes_labels(trigger: &Trigger, catalog: &Catalog, table: &Table) -> Result<bool> {
    let is_many = trigger.old_rows().count() >= ROWS_WORTH_A_LOOK_AT_INDEXES && !table.description.partitioned;
    let unlabelled = is_many.then(|| indexes::unlabelled_columns(table.oid, catalog.extension.key_function));
    let is_unlabelled = |number| unlabelled.as_ref().is_some_and(|columns| columns.contains(number));
    let may_have = table.columns.iter().any(|column| column.holds_labels() && !is_unlabelled(&column.number));
    Ok(may_have && Survey::of(trigger, table)?.has_labels)
}

/// Refuses the new rows if one has text that does not convert. A shortcut would let it in, and no later update could read it.
pub fn require_convertible(trigger: &Trigger, table: &Table) -> Result<()> {
    let mut rows = trigger.new_rows();
    let update = (trigger.operation() == Operation::Update).then(|| Survey::of(trigger, table)).transpose()?;
    let is_new_text = |at: usize| table.columns[at].type_.has_text() && update.as_ref().is_none_or(|it| it.changed[at]);
    let columns = table.columns.iter().zip(table.places_in(&rows)).enumerate();
    let texts = Vec::from_iter(columns.filter(|(at, _)| is_new_text(*at)).map(|(_, text)| text));
    let mut convert = |row: Row| {
        texts.iter().try_for_each(|(column, at)| row.of_type(*at, column.type_oid).map(|it| _ = column.digest(it)))
    };
    while !texts.is_empty() && rows.fetch(ROWS_PER_FETCH, &mut convert)? {}
    Ok(())
}
