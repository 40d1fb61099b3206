//! The row changes of the statement in progress.
//!
//! One statement can write several relations, through CTEs, foreign keys and users' triggers, and
//! must count as one update. Each BEFORE trigger opens a write and each AFTER trigger closes one,
//! and the last to close acts on them all. Our own writes are recorded in the same way, to find
//! what users' triggers made of them.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use chase_engine::{Atom, Constants, RelationId};
use pgrx::pg_sys::{Oid, SubTransactionId};
use rustc_hash::FxHashSet;

use super::event::Event;
use crate::catalog::Catalog;
use crate::catalog::table::{Table, Values};
use crate::format::report::Report;
use crate::pg::acting::Actor;
use crate::pg::callbacks::subtransaction_id as now;
use crate::pg::error::{Code, Result};
use crate::pg::global::Global;
use crate::pg::owned::Owned;
use crate::pg::transition::KeptRows;
use crate::pg::trigger;
use crate::pg::trigger::{Operation, Trigger};
use crate::placeholders::records::lookup::PlaceholderLookup;
use crate::placeholders::records::record::Record;

/// A placeholder that was taken out of the way of an arriving row.
pub struct Displaced {
    pub atom: Atom,
    pub record: Record,
    /// All its values, in case it must come back.
    pub row: BTreeMap<String, Option<Owned>>,
    /// The made-up columns that the row collided with; none if it takes the placeholder's place.
    pub collided: Vec<String>,
}

impl Displaced {
    /// The values of the key by which it was recorded.
    pub fn key(&self) -> Values {
        self.record.key.keys().filter_map(|column| Some((column.clone(), self.row.get(column)?.clone()?))).collect()
    }
}

/// The rows of a statement's last write, left unread because they are more than a batch.
pub struct Load {
    pub table: Rc<Table>,
    pub rows: Rc<KeptRows>,
    pub actor: Rc<Actor>,
}

impl Load {
    /// Must follow the last read, unless the transaction aborts.
    pub fn close(self) {
        Rc::into_inner(self.rows).expect("no stream is left").close();
    }
}

/// A table and what is done to it.
pub type Write = (Oid, Operation);

/// A write whose BEFORE trigger has fired, and whose AFTER trigger has not.
pub struct Open {
    began: SubTransactionId,
    write: Write,
    /// As [`Trigger::write`] gives it.
    source: usize,
    /// None for the write that queues our own trigger.
    table: Option<Rc<Table>>,
    pub actor: Rc<Actor>,
    /// A foreign key's action makes it.
    pub is_cascade: bool,
    /// The update that owns the journal makes it, and no trigger that this fires.
    pub is_our_write: bool,
    /// The transition table for whose rows parents have been seen to.
    pub supplied: Option<usize>,
    /// How many rows our BEFORE ROW trigger has seen, unless a later trigger can change them.
    pub arrivals: Option<usize>,
    /// Once our BEFORE ROW trigger has seen a row, whether it has any need of the others.
    pub needs_row_trigger: Option<bool>,
    pub displaced: Vec<Displaced>,
    pub lookup: PlaceholderLookup,
}

/// Each part has the subtransaction that added it, and goes if that rolls back.
#[derive(Default)]
pub struct Journal {
    began: SubTransactionId,
    /// Whoever made the journal takes it; else the last AFTER trigger does.
    pub is_captured: bool,
    /// The depth of the triggers that its owner's own statements fire.
    own_depth: Option<i32>,
    /// The update is run for a question, so it may give up no row.
    pub is_for_question: bool,
    /// Its rows join the update of the whole transaction, which needs them all.
    pub is_deferred: bool,
    open: Vec<Open>,
    events: Vec<(SubTransactionId, Event)>,
    /// Those of the events.
    relations: BTreeSet<RelationId>,
    pub load: Option<Load>,
    pub constants: Rc<Constants>,
    /// A call from a user's trigger changed rows that are not recorded here.
    pub has_nested_update: bool,
    /// What updates did for its rows before their foreign keys were checked.
    pub early: Report,
    /// The atoms that updates of rows have left, where placeholders are about to be recorded.
    pub edited: FxHashSet<(RelationId, u64)>,
}

static JOURNALS: Global<RefCell<Vec<Journal>>> = Global::new();

fn begin(journals: &mut Vec<Journal>) {
    journals.push(Journal { began: now(), ..Journal::default() });
}

/// `work` must not call into PostgreSQL.
pub fn with_top<T>(work: impl FnOnce(&mut Journal) -> T) -> T {
    JOURNALS.with_borrow_mut(|journals| {
        if journals.is_empty() {
            begin(journals);
        }
        work(journals.last_mut().expect("there is a journal"))
    })
}

impl Journal {
    /// For an update of its own, on rows that may have changed again.
    pub fn apart(constants: Rc<Constants>, load: Option<Load>) -> Self {
        Self { constants, load, has_nested_update: true, ..Self::default() }
    }

    pub fn events(&self) -> impl Iterator<Item = &Event> + Clone {
        self.events.iter().map(|(_, event)| event)
    }

    /// For the rows that a MERGE has moved, which come as a deletion and then as an insertion. They are updated rows.
    pub fn push_moved(&mut self, event: Event) {
        let is_first_half = |last: &&mut Event| {
            (last.relation, last.operation) == (event.relation, Operation::Update)
                && last.new.is_empty()
                && !last.old.is_empty()
                && last.old.len() == event.new.len()
        };
        match self.events.last_mut().map(|(_, last)| last).filter(is_first_half) {
            Some(last) => last.new = event.new,
            None if event.operation == Operation::Delete => self.push(Event { operation: Operation::Update, ..event }),
            None => self.push(event),
        }
    }

    pub fn push(&mut self, event: Event) {
        self.relations.insert(event.relation);
        self.events.push((now(), event));
    }

    pub fn into_events(self) -> impl Iterator<Item = Event> {
        self.events.into_iter().map(|(_, event)| event)
    }

    pub fn events_mut(&mut self) -> impl Iterator<Item = &mut Event> {
        self.events.iter_mut().map(|(_, event)| event)
    }

    /// Whether nothing else has happened in the statement.
    pub fn is_untouched(&self) -> bool {
        !self.has_nested_update && self.events().all(Event::is_empty)
    }

    /// Whether no write is open, and the update falls to the trigger that closed the last.
    pub fn is_complete(&self) -> bool {
        self.open.is_empty() && !self.is_captured
    }
}

/// Whether a statement on a relation is under way.
pub fn in_statement() -> bool {
    JOURNALS.with_borrow(|journals| !journals.is_empty())
}

/// Tells the statements in progress that an update runs in their midst, and returns the relations
/// that they write, whose labels the null index may not know yet.
pub fn mark_nested_update() -> Vec<RelationId> {
    JOURNALS.with_borrow_mut(|journals| {
        let mut written = Vec::new();
        for journal in journals {
            journal.has_nested_update = true;
            let open = journal.open.iter().filter_map(|open| open.table.as_ref());
            for table in open.chain(journal.load.as_ref().map(|load| &load.table)) {
                written.push(table.id);
            }
            written.extend(&journal.relations);
        }
        written.sort_unstable();
        written.dedup();
        written
    })
}

/// Opens the write of a BEFORE trigger.
pub fn open_write(trigger: &Trigger, table: Rc<Table>, actor: Rc<Actor>) {
    open((trigger.table(), trigger.operation()), trigger.write(), Some(table), actor);
}

/// Keeps the statement from ending until this write is closed.
pub fn hold(write: Write, actor: Rc<Actor>) {
    open(write, 0, None, actor);
}

/// Opens a write for the rows that a MERGE has moved. False if the statement has such a write of its own, which gets them.
pub fn open_for_moves(write: Write, table: Rc<Table>, actor: Rc<Actor>) -> bool {
    let is_new = with_top(|journal| journal.open.iter().all(|open| open.write != write));
    if is_new {
        open(write, 0, Some(table), actor);
    }
    is_new
}

fn open(write: Write, source: usize, table: Option<Rc<Table>>, actor: Rc<Actor>) {
    // Rounds follow rows, and a truncation shows none. Within one it is a statement of its own.
    if write.1 == Operation::Truncate && with_top(|journal| journal.is_captured) {
        JOURNALS.with_borrow_mut(begin);
    }
    let is_cascade = actor.by_foreign_key && matches!(write.1, Operation::Update | Operation::Delete);
    let open = Open {
        began: now(),
        write,
        source,
        table,
        actor,
        is_cascade,
        is_our_write: with_top(|journal| journal.own_depth) == Some(trigger::depth()),
        supplied: None,
        arrivals: Some(0),
        needs_row_trigger: None,
        displaced: Vec::new(),
        lookup: PlaceholderLookup::default(),
    };
    with_top(|journal| journal.open.push(open));
}

impl Open {
    pub fn is_for_moves(&self) -> bool {
        self.source == 0 && self.table.is_some()
    }

    fn is(&self, relation: RelationId, operation: Operation) -> bool {
        self.write.1 == operation && self.table.as_ref().is_some_and(|table| table.id == relation)
    }
}

/// Shows `work` the latest open write of this kind to the relation. `work` must not call into PostgreSQL.
pub fn with_open<T>(relation: RelationId, operation: Operation, work: impl FnOnce(&mut Open) -> T) -> Option<T> {
    JOURNALS.with_borrow_mut(|journals| {
        journals.last_mut()?.open.iter_mut().rfind(|it| it.is(relation, operation)).map(work)
    })
}

/// Whether the row of a BEFORE ROW trigger is for an INSERT that may update instead.
pub fn is_upsert(trigger: &Trigger, relation: RelationId) -> bool {
    let (table, own) = (trigger.table(), trigger.write());
    JOURNALS.with_borrow(|journals| {
        let open = journals.last().map_or(&[][..], |journal| &journal.open);
        // A partition's triggers are not those that opened the write.
        let insert = open.iter().rfind(|it| it.is(relation, Operation::Insert));
        let source = insert.filter(|insert| insert.write.0 != table).map_or(own, |insert| insert.source);
        open.iter().any(|it| it.is(relation, Operation::Update) && it.source == source)
    })
}

/// Whether our BEFORE ROW trigger has no need of the further rows of this table or partition.
pub fn skips_row_trigger(member: Oid) -> bool {
    JOURNALS.with_borrow(|journals| {
        let is_here = |open: &&Open| {
            open.write.1 == Operation::Insert
                && open.table.as_ref().is_some_and(|it| it.description.members.contains(&member))
        };
        journals
            .last()
            .and_then(|journal| journal.open.iter().rfind(is_here))
            .is_some_and(|open| open.needs_row_trigger == Some(false))
    })
}

/// Whether a row trigger has seen to this transition table already.
pub fn is_supplied(rows: usize) -> bool {
    JOURNALS.with_borrow(|journals| {
        journals.last().is_some_and(|journal| journal.open.iter().any(|open| open.supplied == Some(rows)))
    })
}

pub fn close_write(write: Write) -> Option<Open> {
    JOURNALS.with_borrow_mut(|journals| {
        let open = &mut journals.last_mut()?.open;
        let at = open.iter().rposition(|open| open.write == write)?;
        let closed = open.remove(at);
        // The action of a foreign key to this table that is still open began within this write.
        let members = closed.table.as_ref().map_or(&[][..], |table| &table.description.members);
        let refers = |child: &Rc<Table>| child.description.references.iter().any(|parent| members.contains(parent));
        for later in
            open[at..].iter_mut().filter(|later| later.actor.by_foreign_key && later.table.as_ref().is_some_and(refers))
        {
            later.actor = closed.actor.clone();
        }
        Some(closed)
    })
}

/// Ends the statement's journal.
pub fn take() -> Journal {
    JOURNALS.with_borrow_mut(Vec::pop).unwrap_or_default()
}

/// Runs `work` from an AFTER trigger. What it writes is part of the trigger's statement, which does not end with it.
pub fn within_statement<T>(catalog: &Catalog, work: impl FnOnce() -> Result<T>) -> Result<T> {
    let write = (catalog.extension.pending, Operation::Insert);
    hold(write, Rc::new(Actor::current(None)));
    work().inspect(|_| _ = close_write(write))
}

/// Runs an update's own statements, and returns what the triggers saw of them.
pub fn capture_own<T>(constants: &Rc<Constants>, write: impl FnOnce() -> Result<T>) -> Result<(T, Journal)> {
    capture(constants, || {
        with_top(|journal| journal.own_depth = Some(trigger::depth() + 1));
        write()
    })
}

/// Runs users' code that may write, and returns what the triggers saw of it.
pub fn capture<T>(constants: &Rc<Constants>, write: impl FnOnce() -> Result<T>) -> Result<(T, Journal)> {
    JOURNALS.with_borrow_mut(|journals| {
        journals.push(Journal { began: now(), is_captured: true, constants: constants.clone(), ..Journal::default() });
    });
    let result = write()?;
    let journal = take();
    if journal.open.is_empty() { Ok((result, journal)) } else { Err(unfinished()) }
}

fn unfinished() -> crate::pg::error::Error {
    let error = Code::BadState.error("a statement changed a relation without finishing its update");
    error.hint("A trigger of chase_update is disabled or missing. chase_register(table) restores them.")
}

pub fn transaction_ends() -> Result<()> {
    if !in_statement() {
        return Ok(());
    }
    JOURNALS.take();
    Err(unfinished())
}

pub fn subtransaction_aborts(id: SubTransactionId) {
    JOURNALS.with_borrow_mut(|journals| {
        journals.retain(|journal| journal.began < id);
        if let Some(journal) = journals.last_mut() {
            journal.open.retain(|open| open.began < id);
            journal.events.truncate(journal.events.partition_point(|(recorded, _)| *recorded < id));
        }
    });
}
