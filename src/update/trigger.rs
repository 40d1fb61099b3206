//! The triggers of a registered table, which keep the journal of plain SQL.

use crate::catalog::description::Description;
use crate::catalog::extension::{BEFORE_TRIGGER, FIRST_TRIGGER};
use crate::catalog::table::{Table, require_all_rows};
use crate::catalog::value::Type;
use crate::catalog::{self, Catalog, citus};
use crate::pg::acting::{self, Actor};
use crate::pg::call::{Call, Reply};
use crate::pg::error::{Code, Error, Result};
use crate::pg::trigger::{Operation, Trigger};
use crate::pg::{encoding, guard, object, relcache, settings};
use crate::run::journal::{self, Event, Load};
use crate::run::{arrival, conversion, deferred, edits, gate, members, sieve, single, supply, users_text};
use crate::store::stream::batch_size;
use crate::store::survey::{self, Survey};
use chase_engine::{Atom, Selector};
use std::rc::Rc;

pub fn fired(call: &Call) -> Result<Reply> {
    let trigger = call.trigger()?;
    if acting::restrict_again() || trigger.is_for_row() || (trigger.is_before() && is_spare(&trigger)) {
        return Ok(Reply::Nothing);
    }
    let catalog = catalog::current()?;
    if trigger.is_before() {
        before(&trigger, catalog)?;
    } else if trigger.table() != catalog.extension.turns {
        if !encoding::is_lossless()
            && let Some(root) = catalog.root(trigger.table())
        {
            survey::require_convertible(&trigger, registered(&catalog, root)?)?;
        }
        if !single::ends(&trigger, &catalog)? {
            after(&trigger, &catalog)?;
        }
    } else if journal::close_write((trigger.table(), Operation::Delete)).is_some() {
        deferred::statement_ends(journal::take())?;
    }
    Ok(Reply::Nothing)
}

/// Of our two BEFORE triggers the earlier acts, unless the later is off.
fn is_spare(trigger: &Trigger) -> bool {
    let fires = |name: &str| trigger.siblings().any(|other| other == name.as_bytes());
    let is = |name: &str| trigger.name() == name.as_bytes();
    (is(FIRST_TRIGGER) && !fires(BEFORE_TRIGGER)) || (is(BEFORE_TRIGGER) && fires(FIRST_TRIGGER))
}

/// The row triggers, which a table has only if it has unique or foreign keys.
pub fn fired_for_row(call: &Call) -> Result<Reply> {
    let trigger = call.trigger()?;
    let unchanged = if trigger.is_before() && trigger.is_for_row() {
        Reply::Datum(trigger.unchanged_row())
    } else {
        Reply::Nothing
    };
    if !trigger.is_for_row()
        || !journal::in_statement()
        || trigger.new_rows().identity().is_some_and(journal::is_supplied)
        || (trigger.is_before() && journal::is_unminded(trigger.table()))
    {
        return Ok(unchanged);
    }
    let catalog = catalog::current()?;
    let Some(root) = catalog.root(trigger.table()) else { return Ok(unchanged) };
    let table = registered(&catalog, root)?;
    match (trigger.is_before(), trigger.operation()) {
        (true, Operation::Insert) => arrival::make_room(&trigger, &catalog, table)?,
        (false, Operation::Delete) => members::require_unneeded(&trigger, &catalog, table)?,
        (false, _) if single::supplies(&trigger, &catalog)? => {}
        (false, _) => supply::before_checks(&trigger, &catalog, table)?,
        (true, _) => {}
    }
    Ok(unchanged)
}

fn registered(catalog: &Catalog, root: pgrx::pg_sys::Oid) -> Result<&Rc<Table>> {
    catalog.require_sound(root)?;
    catalog.registered(root)
}

/// A table's own rows may go into the shards that are being made for it. Every later transaction is refused.
fn refuse_unless_loading(trigger: &Trigger) -> Result<()> {
    if trigger.operation() != Operation::Insert || !relcache::is_made_here(trigger.table()) {
        return Err(citus::lacks_constraints(trigger.table()));
    } else if !trigger.name().starts_with(FIRST_TRIGGER.as_bytes()) {
        let message = format!("{} is loaded without its constraints", object::table_name(trigger.table()));
        guard::warn(&message, "It refuses writes until it has them.", "Call chase_repair() on the coordinator.");
    }
    Ok(())
}

/// The trigger that a distributed table passes on to its shards, wherever they go.
pub fn fired_on_shard(call: &Call) -> Result<Reply> {
    let (table, catalog) = (call.trigger()?.table(), catalog::current()?);
    let is_kept = catalog.descriptions.get(&table).is_some_and(|it| it.has_trigger(table, BEFORE_TRIGGER));
    let is_free =
        || Ok::<_, Error>(!catalog::describe(&catalog.extension, &[table])?.iter().any(|it| it.has_shard_trigger()));
    if is_kept || citus::is_distributed(table)? || is_free()? {
        Ok(Reply::Nothing)
    } else {
        refuse_unless_loading(&call.trigger()?).map(|()| Reply::Nothing)
    }
}

fn before(trigger: &Trigger, catalog: Rc<Catalog>) -> Result<()> {
    let Some(root) = catalog.root(trigger.table()) else {
        let name = object::table_name(trigger.table());
        // The copy that a shard has of its table's trigger has a longer name.
        if ![FIRST_TRIGGER, BEFORE_TRIGGER].iter().any(|own| trigger.name() == own.as_bytes()) {
            return refuse_unless_loading(trigger);
        }
        guard::warn(
            &format!("{name} has the triggers of chase_update but is not registered, so no constraint is kept"),
            "A dump of the schema alone leaves out the rows of chase_relations and chase_constraints.",
            "Add the constraints again, or drop the triggers.",
        );
        return Ok(());
    };
    let catalog = conversion::ensure(catalog)?;
    // The gate comes before any lock on a row, which the only writer might need. Most updates never have to pass it.
    let may_be_idle = trigger.operation() == Operation::Update && !settings::SERIAL_WRITERS.get();
    let catalog = if may_be_idle { catalog } else { gate::pass(catalog)? };
    catalog.require_updated()?;
    let table = registered(&catalog, root)?.clone();
    if (root != trigger.table() || trigger.has_row_security()) && !catalog.program.is_inert(table.id) {
        require_all_rows(root)?;
    }
    if !journal::in_statement() {
        deferred::statement_begins(&catalog)?;
    }
    let may_cascade = matches!(trigger.operation(), Operation::Update | Operation::Delete);
    let actor = Actor::current(may_cascade.then(|| trigger.table())).deferred(journal::with_top(|it| it.is_deferred));
    journal::open_write(trigger, table, Rc::new(actor));
    Ok(())
}

#[inline(never)]
fn after(trigger: &Trigger, catalog: &Rc<Catalog>) -> Result<()> {
    let mut open = journal::close_write((trigger.table(), trigger.operation()));
    open.iter_mut().for_each(|open| open.lookout.close());
    let table = match (catalog.root(trigger.table()), &open) {
        (Some(root), _) => registered(catalog, root)?,
        (None, None) => return Ok(()),
        (None, Some(_)) => {
            let name = object::table_name(trigger.table());
            let error =
                Code::BadState.error(format!("the statement writes {name} and removes it from chase_relations"));
            return Err(
                error.hint("Leave the tables of chase_update out of it. chase_unregister(table) ends a registration.")
            );
        }
    };
    let actor = open.as_ref().map_or_else(|| Rc::new(Actor::current(None)), |open| open.actor.clone());
    if table.description.partitioned && open.as_ref().is_some_and(|open| !open.is_own && !open.is_cascade) {
        expect_moved_rows(trigger, table, &actor)?;
    }
    let is_last = journal::with_top(|journal| journal.is_complete());
    let is_surveyed = trigger.operation() == Operation::Update
        && (catalog.makes_placeholders(table) || !catalog.program.is_inert(table.id));
    let survey = is_surveyed.then(|| Survey::of(trigger, table)).transpose()?;
    let (mut barred, is_own) = (Vec::new(), open.as_ref().is_some_and(|open| open.is_own));
    let is_moved = open.as_ref().is_some_and(|open| open.is_for_moves());
    let is_cascade = open.as_ref().is_some_and(|open| open.is_cascade);
    match (trigger.operation(), open) {
        (Operation::Insert, Some(open)) => {
            if !open.displaced.is_empty() {
                let constants = journal::with_top(|journal| journal.constants.clone());
                let stored = trigger.new_rows().count();
                journal::within_statement(catalog, || arrival::settle(catalog, table, open, stored, &constants))?;
            }
            if is_own {
                edits::record_inserted(trigger, catalog, table)?
            } else {
                edits::replace_made_rows(trigger, catalog, table)?
            }
        }
        (Operation::Update | Operation::Delete, Some(open)) => {
            let is_key = |column| table.has_in_key(column);
            if catalog.makes_placeholders(table) && survey.as_ref().is_some_and(|survey| survey.changes(is_key)) {
                edits::claim_new_keys(trigger, catalog, table)?;
            }
            barred = edits::forget_changed(trigger, catalog, table, &open)?;
        }
        (Operation::Truncate, _) => users_text::note_emptied(table.id),
        (_, None) => {}
    }
    let is_final = is_last && trigger.is_last();
    Write { trigger, catalog, table, actor, survey, barred, is_own, is_cascade, is_moved, is_last, is_final }
        .record()?;
    if !is_last {
        Ok(())
    } else if is_final {
        deferred::statement_ends(journal::take())
    } else {
        // What users' later triggers write is part of this update.
        journal::hold((catalog.extension.turns, Operation::Delete), Rc::new(Actor::current(None)));
        catalog.extension.queue_trigger();
        Ok(())
    }
}

/// `MERGE` puts a row that it moves to another partition in the transition tables of DELETE and INSERT, but fires
/// no trigger for those unless it has such actions. So this queues ours.
fn expect_moved_rows(trigger: &Trigger, table: &Rc<Table>, actor: &Rc<Actor>) -> Result<()> {
    let Description { members, leaves, has_triggers, .. } = &table.description;
    if trigger.operation() != Operation::Update || leaves.contains(&trigger.table()) {
        return Ok(());
    }
    let has_levels = members.len() > leaves.len() + 1;
    if has_levels || *has_triggers || trigger.sets_partition_key()? {
        for operation in [Operation::Delete, Operation::Insert] {
            if journal::open_for_moves((trigger.table(), operation), table.clone(), actor.clone()) {
                trigger.queue_for(operation);
            }
        }
    }
    Ok(())
}

/// A write whose AFTER trigger is firing.
struct Write<'a> {
    trigger: &'a Trigger<'a>,
    catalog: &'a Rc<Catalog>,
    table: &'a Rc<Table>,
    actor: Rc<Actor>,
    survey: Option<Survey>,
    barred: Vec<Selector>,
    is_own: bool,
    is_cascade: bool,
    /// Its rows are those that a MERGE has moved.
    is_moved: bool,
    /// No other write of the statement is open.
    is_last: bool,
    /// Nor can a user's trigger open one.
    is_final: bool,
}

impl Write<'_> {
    /// Puts the rows that may matter in the journal.
    fn record(self) -> Result<()> {
        let Self { trigger, catalog, table, actor, barred, .. } = self;
        let (is_owned, is_blank, constants) =
            journal::with_top(|journal| (journal.owned, journal.is_blank(), journal.constants.clone()));
        let is_deferred = journal::with_top(|journal| journal.is_deferred);
        // Of an inert relation's rows, only a report has need.
        if !is_owned && catalog.program.is_inert(table.id) && trigger.operation() != Operation::Truncate {
            return Ok(());
        }
        let is_sieved = self.is_final && is_blank && !is_deferred && catalog.program.access(table.id).is_apart();
        let event = match trigger.operation() {
            Operation::Update
                if is_sieved && self.survey.is_some_and(|it| sieve::is_idle_update(&it, catalog, table)) =>
            {
                return Ok(());
            }
            Operation::Delete if is_sieved && sieve::passes_deletion(trigger, catalog, table)? => return Ok(()),
            Operation::Insert if is_sieved => sieve::doubtful_rows(trigger, catalog, table, &actor, &constants)?,
            _ => None,
        };
        if event.as_ref().is_some_and(Event::is_empty) {
            return Ok(());
        } else if event.is_none()
            && self.is_last
            && !self.is_moved
            && !is_deferred
            && trigger.operation() == Operation::Insert
            && trigger.new_rows().count() > batch_size()
        {
            let load = Load { table: table.clone(), rows: trigger.new_rows(), actor };
            journal::with_top(|journal| journal.load = Some(load));
            return Ok(());
        }
        let event = Event {
            barred,
            is_plain: !self.is_own && !self.is_cascade,
            ..event.map_or_else(|| Event::read(trigger, table, &actor, &constants), Ok)?
        };
        if !self.is_own {
            warn_of_new_labels(table, &event);
        }
        journal::with_top(|journal| if self.is_moved { journal.push_moved(event) } else { journal.push(event) });
        Ok(())
    }
}

/// Arithmetic can take a number below zero, where it stops being one.
fn warn_of_new_labels(table: &Table, event: &Event) {
    for (at, column) in
        table.columns.iter().enumerate().filter(|(_, column)| matches!(column.type_, Type::Integer { .. }))
    {
        let turns = |(old, new): &(&Atom, &Atom)| old.terms[at].is_constant() && new.terms[at].null().is_some();
        if column.holds_labels() && event.old.iter().zip(&event.new).any(|pair| turns(&pair)) {
            guard::warn(
                &format!("the update turns a number in {} into a label", column.title),
                "Each negative number in this column is an unknown, and equal ones are the same unknown.",
                "To store negative numbers, register the column with \"null\" unknowns.",
            );
        }
    }
}
