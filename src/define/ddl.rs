//! The event triggers. They fire for everyone's DDL, and must leave alone whatever does not
//! concern a relation.

use super::register::{forget_edited, require_unused};
use super::respell::Respelling;
use super::{follow, indexes, lock_found, triggers};
use crate::catalog::description::Description;
use crate::catalog::table::Table;
use crate::catalog::{self, Catalog, citus};
use crate::pg::call::{Call, Reply};
use crate::pg::error::{Code, Error, Result};
use crate::pg::event::{Alteration, Command, Event};
use crate::pg::global::Global;
use crate::pg::lock::{Lock, Mode, Taken};
use crate::pg::{callbacks, object, rights, snapshot, types};
use follow::Change;
use pgrx::pg_sys::{CommandId, Oid};
use rustc_hash::FxHashMap;
use std::cell::RefCell;
use std::rc::Rc;

/// Deeper than users' own event triggers plausibly nest DDL.
const MOST_COMMANDS: usize = 8;

/// How things stood when a command began. It may have waited for others since.
struct Start {
    /// No command running at the same time has this number.
    command: usize,
    first_write: CommandId,
    catalog: Rc<Catalog>,
    messages: FxHashMap<Oid, u64>,
    respelling: Respelling,
}

/// A failed command's entry ages out.
static RUNNING: Global<RefCell<Vec<Start>>> = Global::new();

/// `prepare` runs before each command that may concern a relation.
pub fn fired(call: &Call, prepare: fn(&Catalog) -> Result<()>) -> Result<Reply> {
    let (event, command, number) = call.event()?;
    if matches!((&event, &command), (Event::Start, Command::Other)) {
        // A parallel restore can add a key, and so make us add a row trigger, before it comes to that trigger.
        call.let_trigger_replace(|name| name.starts_with("!chase_update_") || name.starts_with("~chase_update_"))?;
    }
    if matches!(command, Command::Other) || matches!(event, Event::Other) {
        return Ok(Reply::Nothing);
    }
    let start = RUNNING.with_borrow_mut(|running| running.extract_if(.., |start| start.command == number).last());
    match (event, start) {
        (Event::Start, _) => match catalog::current() {
            // A damaged catalog must not stand in the way of dropping the extension.
            Err(Error::Own(problem)) if problem.code == Code::BadState => {}
            catalog => {
                let catalog = catalog?;
                prepare(&catalog)?;
                starting(call, catalog)?;
                let respelling = respelling(&command)?;
                let catalog = catalog::current()?;
                let messages = catalog.messages.borrow().clone();
                let start =
                    Start { command: number, first_write: snapshot::command_number(), catalog, messages, respelling };
                RUNNING.with_borrow_mut(|running| {
                    running.insert(0, start);
                    running.truncate(MOST_COMMANDS);
                });
            }
        },
        (_, Some(start)) => ended(&start, &command)?,
        _ => {}
    }
    Ok(Reply::Nothing)
}

/// The relations that altering this table or composite type alters.
fn altered(catalog: &Catalog, named: Oid) -> Vec<&Rc<Table>> {
    let root = catalog.root(named).and_then(|root| catalog.registered(root).ok());
    let typed = catalog.tables.values().filter(|table| table.description.of_type == Some(named));
    root.into_iter().chain(typed).filter(|table| table.description.is_guarded()).collect()
}

/// Its old server knows its placeholders by the columns as they were.
fn require_no_moved_shard(catalog: &Catalog, table: Oid) -> Result<()> {
    let has_moved = citus::is_installed()
        && catalog.root(table).is_none()
        && catalog::describe(&catalog.extension, &[table])?.iter().any(Description::is_guarded_shard);
    if has_moved { Err(citus::lacks_constraints(table)) } else { Ok(()) }
}

/// A table's columns are the attributes of its row type.
fn respelling(command: &Command) -> Result<Respelling> {
    let is_drop = |it: &Alteration| matches!(it, Alteration::DropColumn { .. });
    match command {
        Command::RenameEnumValue(type_oid) => Respelling::begin(*type_oid, false),
        Command::AlterTable { table: Some(table), alterations }
            if alterations.iter().any(|it| is_drop(it) || matches!(it, Alteration::AddColumn)) =>
        {
            Respelling::begin(types::row_type(*table), alterations.iter().any(is_drop))
        }
        _ => Ok(Respelling::default()),
    }
}

/// Does what cannot wait until the command has run.
fn starting(call: &Call, catalog: Rc<Catalog>) -> Result<()> {
    let command = call.event()?.1;
    command.changes_columns_of().map_or(Ok(()), |table| require_no_moved_shard(&catalog, table))?;
    let (named, alterations) = match command {
        Command::AlterTable { table: Some(table), alterations } if !alterations.is_empty() => (table, alterations),
        Command::RenameRelation { table: Some(table), .. } => (table, Vec::new()),
        Command::Indirect(Some(type_oid)) if type_oid != Oid::INVALID && rights::owns_type(type_oid) => {
            Lock::Type(type_oid, Mode::MAINTAIN).take(true);
            let has_type = |table: &&Rc<Table>| {
                let is_of = |base| base == type_oid || types::element(base) == Some(type_oid);
                table.description.is_guarded() && table.description.attributes.iter().any(|it| is_of(it.base))
            };
            return catalog.tables.values().filter(has_type).try_for_each(|table| forget_edited(&catalog, table));
        }
        // It stops counting as a key when this first transaction of the command commits.
        Command::Drop { indexed: Some(table), .. } if catalog.root(table).is_some() && rights::owns(table) => {
            return altered(&catalog, table).into_iter().try_for_each(|table| follow::await_writers(&catalog, table));
        }
        _ => return Ok(()),
    };
    // PostgreSQL has not checked ownership yet, and will refuse by itself.
    if object::full_name(named).is_none() || !rights::owns(named) {
        return Ok(());
    }
    let detaches_concurrently = matches!(alterations[..], [Alteration::Detach { concurrently: true, .. }]);
    let tables = altered(&catalog, named);
    // A column that a relation leaves out matters only by ending its folds of SQL NULL.
    let folds = |table: &&Rc<Table>| catalog.program.blank_folds(table.id).contains(&true);
    let only_adds = !alterations.is_empty() && alterations.iter().all(|it| matches!(it, Alteration::AddColumn));
    if tables.is_empty() || (only_adds && !tables.iter().any(folds)) {
        // The command's own lock, which waits for a registration. Nothing could be refused after its first commit.
        let has_waited = detaches_concurrently && Lock::Table(named, Mode::MAINTAIN).take(true) == Taken::Now;
        return if has_waited { starting(call, catalog::current()?) } else { Ok(()) };
    } else if detaches_concurrently {
        let error = Code::Unsupported.error("a partition of a registered table cannot be detached concurrently");
        return Err(error.hint("Its rows would leave before the constraints are checked. Leave out CONCURRENTLY."));
    }
    // The command's own lock is taken here with the writer's: one after the other could deadlock.
    let mode = if matches!(alterations[..], [Alteration::Attach]) { Mode::DEFINE } else { Mode::EXCLUSIVE };
    let typed = tables.iter().filter(|table| table.description.of_type == Some(named)).map(|table| table.oid);
    let locked: Vec<Oid> = typed.chain([named]).collect();
    let catalog =
        lock_found(|| Ok((locked.iter().copied().filter(|oid| object::full_name(*oid).is_some()).collect(), mode)))?;
    // The placeholders of a partition that was detached in this transaction may be about to come back.
    if mode == Mode::EXCLUSIVE {
        altered(&catalog, named).into_iter().try_for_each(|table| forget_edited(&catalog, table))?;
    }
    for (table, alteration) in
        altered(&catalog, named).into_iter().flat_map(|table| alterations.iter().map(move |each| (table, each)))
    {
        match alteration {
            Alteration::Retype(name, _) => {
                let Some(column) = table.columns.iter().position(|column| column.name == *name) else { continue };
                require_unused(&catalog, table, name)?;
                indexes::drop_on(&catalog, table, column)?;
                table.restamp();
            }
            Alteration::Detach { partition: Some(partition), .. } => {
                triggers::claim_indexes(&catalog.extension, *partition)?
            }
            _ => {}
        }
    }
    Ok(())
}

/// Finds what the command itself did to registered tables: the difference that its own writes make
/// to one snapshot of the system catalogs. What others did while it waited is on both sides.
fn ended(start: &Start, command: &Command) -> Result<()> {
    start.respelling.finish(&start.catalog)?;
    if matches!(command, Command::Indirect(_) | Command::RenameEnumValue(_)) {
        // No message about a table comes for its schema or its types.
        callbacks::announce_change(start.catalog.extension.constraints);
    }
    let now = match catalog::current() {
        Err(Error::Own(problem)) if problem.code == Code::BadState => return Ok(()),
        now => now?,
    };
    start.respelling.require_no_other(&start.catalog, &now)?;
    let may_differ = |table: &Oid| {
        !Rc::ptr_eq(&now, &start.catalog) || now.messages.borrow().get(table) != start.messages.get(table)
    };
    let tables: Vec<Oid> =
        now.registrations.iter().map(|registration| registration.relation).filter(may_differ).collect();
    if tables.is_empty() {
        return Ok(());
    }
    let describe = || catalog::describe_seen(&now.extension, &tables);
    let (olds, news) = snapshot::latest(|| Ok((snapshot::before_command(start.first_write, describe)?, describe()?)))?;
    let mut news: FxHashMap<Oid, _> = news.into_iter().map(|new| (new.oid, new)).collect();
    let mut changes = Vec::new();
    for old in olds {
        let retyped = match command {
            Command::AlterTable { table: Some(named), alterations }
                if old.oid == *named || old.of_type == Some(*named) =>
            {
                alterations
                    .iter()
                    .filter_map(|each| if let Alteration::Retype(name, _) = each { Some(name.clone()) } else { None })
                    .collect()
            }
            _ => start.respelling.narrowed(old.oid).cloned().collect(),
        };
        let converts = matches!(command, Command::AlterTable { alterations, .. } if alterations.iter().any(|each| matches!(each, Alteration::Retype(_, true))));
        let change = Change { new: news.remove(&old.oid), old, retyped, converts };
        // An index that is dropped concurrently stops counting in an earlier transaction of the command.
        let lost_index = matches!(command, Command::Drop { concurrently: true, .. })
            && start.catalog.descriptions.get(&change.old.oid) != Some(&change.old)
            && rights::owns(change.old.oid);
        if change.new.as_ref() != Some(&change.old) || !change.retyped.is_empty() || lost_index {
            changes.push(change);
        }
    }
    follow::all(&start.catalog, &changes, command)
}
