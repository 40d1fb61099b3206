//! Users' text stays text: plain SQL brings no label into a column, unless `unknowns` says `label` for it.
//!
//! A row may always keep its label, or move with it within a transaction. So the transaction remembers the labels that have left.

use std::cell::RefCell;

use chase_engine::{Atom, Constants, NullId, Outcome, Place, RelationId};
use pgrx::pg_sys::{CommandId, SubTransactionId};
use rustc_hash::{FxHashMap, FxHashSet};

use super::event::Event;
use crate::access::Tables;
use crate::catalog::Catalog;
use crate::pg::callbacks::subtransaction_id;
use crate::pg::error::{Code, Result};
use crate::pg::global::Global;
use crate::pg::object::literal;
use crate::pg::trigger::Operation;
use crate::pg::{progress, snapshot};

/// Each part has the subtransaction that added it, and goes if that rolls back.
#[derive(Default)]
struct Departed {
    /// A label with the column that an `UPDATE` took it from, or with none if its row was deleted and may go anywhere.
    labels: FxHashMap<(NullId, Option<Place>), SubTransactionId>,
    /// The relations that lost rows unseen, each with a command at which the null index still had their labels.
    emptied: Vec<(RelationId, CommandId, SubTransactionId)>,
}

static DEPARTED: Global<RefCell<Departed>> = Global::new();

/// The atom's labels with their columns, but for those that `other` has in the same column.
fn labels_beyond<'a>(atom: &'a Atom, other: Option<&'a Atom>) -> impl Iterator<Item = (NullId, Place)> {
    let changed =
        atom.terms.iter().enumerate().filter(move |(at, term)| other.is_none_or(|it| it.terms[*at] != **term));
    changed.filter_map(|(at, term)| Some((term.null()?, Place { relation: atom.relation, column: at as u16 })))
}

/// The labels that the rows on one side of an event have, and those on the other side lack.
fn changed_labels<'e>(event: &'e Event, side: &'e [Atom], other: &'e [Atom]) -> impl Iterator<Item = (NullId, Place)> {
    let is_paired = event.is_plain_update();
    side.iter().enumerate().flat_map(move |(at, atom)| labels_beyond(atom, other.get(at).filter(|_| is_paired)))
}

/// For a `TRUNCATE`, or a partition that is dropped or detached.
pub fn note_emptied(relation: RelationId) {
    let emptied = (relation, snapshot::command_number(), subtransaction_id());
    DEPARTED.borrow_mut().emptied.push(emptied);
}

/// Refuses the labels that these events bring. If the events came of writing an outcome, that has its own labels.
pub fn require_no_new_labels<'e>(
    catalog: &Catalog,
    events: impl Iterator<Item = &'e Event> + Clone,
    outcome: Option<&Outcome>,
) -> Result<()> {
    for event in events.clone() {
        for (label, place) in changed_labels(event, &event.old, &event.new) {
            progress::tick()?;
            let from = (event.operation != Operation::Delete).then_some(place);
            DEPARTED.borrow_mut().labels.entry((label, from)).or_insert_with(subtransaction_id);
        }
    }
    let mut brought = events.flat_map(|event| changed_labels(event, &event.new, &event.old)).peekable();
    if brought.peek().is_none() {
        return Ok(());
    }
    let atoms = outcome.iter().flat_map(|it| it.added.iter().chain(it.heirs.iter().map(|heir| &heir.new)));
    let written: FxHashSet<_> = atoms.flat_map(|atom| labels_beyond(atom, None)).collect();
    let labels: FxHashSet<NullId> = written.iter().map(|(label, _)| *label).collect();
    // Rows that refer to one of the outcome's by a foreign key follow it.
    let is_own = |(label, place): &(NullId, Place)| {
        let table = catalog.table(place.relation);
        let mut keys = table.description.foreign_keys.iter();
        written.contains(&(*label, *place))
            || (labels.contains(label)
                && keys.any(|key| key.columns.contains(&table.columns[place.column as usize].name)))
    };
    brought.filter(|it| !is_own(it)).try_for_each(|(label, place)| require_departed(catalog, label, place))
}

/// The same for rows that are inserted, and are too many to be an event.
pub fn require_no_new_labels_in(catalog: &Catalog, atoms: &[Atom]) -> Result<()> {
    let mut labels = atoms.iter().flat_map(|atom| labels_beyond(atom, None));
    labels.try_for_each(|(label, place)| require_departed(catalog, label, place))
}

fn require_departed(catalog: &Catalog, label: NullId, place: Place) -> Result<()> {
    progress::tick()?;
    let table = catalog.table(place.relation);
    let column = &table.columns[place.column as usize];
    let has_left = |from| DEPARTED.borrow().labels.contains_key(&(label, from));
    if column.imports_labels || has_left(None) || has_left(Some(place)) || was_emptied_out(catalog, label)? {
        return Ok(());
    }
    let call = |choice: &str| {
        let unknowns = serde_json::json!({ &column.name: choice }).to_string();
        format!("chase_register({}, unknowns => {})", literal(&table.name()), literal(&unknowns))
    };
    Err(Code::BadRequest.error(format!("the text {label} would read as a label in {}", column.title)).hint(format!(
        "If it is a label, use chase_insert, or call {} to let plain SQL write labels. If it is plain text, call {}.",
        call("label"),
        call("null")
    )))
}

fn was_emptied_out(catalog: &Catalog, label: NullId) -> Result<bool> {
    let (emptied, constants) = (DEPARTED.borrow().emptied.clone(), Constants::default());
    for (relation, command, _) in emptied {
        let holders = snapshot::latest(|| {
            snapshot::before_command(command, || {
                let mut tables = Tables::new(catalog, &constants, None);
                tables.relations_with(label).inspect(|_| tables.close())
            })
        })?;
        if holders.contains(&relation) {
            return Ok(true);
        }
    }
    Ok(false)
}

pub fn transaction_ends() {
    DEPARTED.take();
}

pub fn subtransaction_aborts(id: SubTransactionId) {
    let Departed { labels, emptied } = &mut *DEPARTED.borrow_mut();
    labels.retain(|_, noted| *noted < id);
    emptied.retain(|(.., noted)| *noted < id);
}
