//! The rows that one write of a statement changed, as atoms.

use crate::catalog::table::Table;
use crate::pg::acting::Actor;
use crate::pg::error::Result;
use crate::pg::settings;
use crate::pg::trigger::{Operation, Trigger};
use crate::store::record::Record;
use crate::store::stream::Stream;
use chase_engine::{Atom, Constants, RelationId, Selector};
use std::rc::Rc;

const ROWS_PER_FETCH: usize = 1024;

/// One trigger's transition tables. For an update, rows are in matching order.
pub struct Event {
    pub relation: RelationId,
    pub operation: Operation,
    pub actor: Rc<Actor>,
    /// A user's statement made it, and neither an update of ours nor a foreign key's action.
    pub is_plain: bool,
    pub old: Vec<Atom>,
    pub new: Vec<Atom>,
    /// Atoms with what gives values to their labels, beside those of an update.
    pub pairs: Vec<(Atom, Atom)>,
    /// What would bring back the placeholders that it deletes.
    pub barred: Vec<Selector>,
    /// In a deferred statement, those placeholders themselves.
    pub forgotten: Vec<(Atom, Record)>,
    /// In a deferred statement, each placeholder that made room, with the row that took its place.
    pub heirs: Vec<(Atom, Atom)>,
    /// In a deferred statement, the atoms of the rows that an UPDATE wrote without changing them.
    pub touched: Vec<Atom>,
    /// Each row's changes are summed up, so no other event goes on from this one.
    pub is_net: bool,
}

impl Event {
    pub fn new(relation: RelationId, operation: Operation, actor: &Rc<Actor>) -> Self {
        let (old, new, pairs, barred, forgotten, heirs, touched) = Default::default();
        Self {
            relation,
            operation,
            actor: actor.clone(),
            old,
            new,
            pairs,
            barred,
            forgotten,
            heirs,
            touched,
            is_net: false,
            is_plain: false,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.operation != Operation::Truncate && self.old.is_empty() && self.new.is_empty()
    }

    /// Whether each old row became the new one in the same place.
    pub fn is_plain_update(&self) -> bool {
        self.operation == Operation::Update && self.old.len() == self.new.len() && self.pairs.is_empty()
    }

    pub fn read(trigger: &Trigger, table: &Rc<Table>, actor: &Rc<Actor>, constants: &Constants) -> Result<Self> {
        let mut event = Self::new(table.id, trigger.operation(), actor);
        let paired = trigger.old_rows().count() == trigger.new_rows().count();
        let [mut old_rows, mut new_rows] =
            [trigger.old_rows(), trigger.new_rows()].map(|rows| Stream::transition(table, rows));
        let (mut old, mut new, mut more) = (Vec::new(), Vec::new(), true);
        while more {
            more = old_rows.fetch(ROWS_PER_FETCH, constants, &mut old)?
                | new_rows.fetch(ROWS_PER_FETCH, constants, &mut new)?;
            if paired {
                if actor.is_deferred {
                    event
                        .touched
                        .extend(old.iter().zip(&new).filter(|(old, new)| old == new).map(|(old, _)| old.clone()));
                }
                // An UPDATE of other columns changes no atom.
                (old, new) = old.into_iter().zip(new).filter(|(old, new)| old != new).unzip();
            }
            event.old.append(&mut old);
            event.new.append(&mut new);
            settings::require_few_changes(event.old.len() + event.new.len() + event.touched.len())?;
        }
        Ok(event)
    }
}
