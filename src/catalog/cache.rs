//! This backend's copy of the catalog.
//!
//! PostgreSQL's relation cache messages say when it is stale: they come from other backends at
//! commit, and from our own at the end of a command and again on rollback. A catalog is shared and
//! never edited, so a call in progress keeps a whole one even if a trigger changes the schema.

use super::Catalog;
use super::extension::Extension;
use crate::pg::callbacks;
use crate::pg::error::{Error, Result};
use crate::pg::global::Global;
use crate::pg::snapshot::next_command;
use pgrx::pg_sys::Oid;
use rustc_hash::FxHashSet;
use std::cell::RefCell;
use std::rc::Rc;

/// Past this many messages it is cheaper to load afresh.
const MOST_MESSAGES: usize = 10_000;

#[derive(Default)]
struct Stale {
    all: bool,
    relations: FxHashSet<Oid>,
}

static CACHED: Global<RefCell<Option<Rc<Catalog>>>> = Global::new();
static STALE: Global<RefCell<Stale>> = Global::new();

pub fn relation_changed(relation: Oid) {
    STALE.with_borrow_mut(|stale| {
        if relation == Oid::INVALID || stale.relations.len() >= MOST_MESSAGES {
            stale.all = true;
        } else {
            stale.relations.insert(relation);
        }
    });
}

/// Whether any of these tables may have changed since the catalog was read.
pub(super) fn is_stale(tables: &[Oid]) -> bool {
    callbacks::accept_messages();
    STALE.with_borrow(|stale| stale.all || tables.iter().any(|table| stale.relations.contains(table)))
}

/// Runs `work` on the current catalog, and again whenever a table turns out to have changed before
/// `work` could lock it. The locks stay, so this ends. `work` takes its snapshot itself.
pub fn with_current<T>(mut work: impl FnMut(&Rc<Catalog>) -> Result<T>) -> Result<T> {
    loop {
        match work(&current()?) {
            Err(Error::Stale) => {}
            result => return result,
        }
    }
}

/// The catalog as it stands now, faults included.
pub fn current() -> Result<Rc<Catalog>> {
    next_command();
    loop {
        callbacks::accept_messages();
        let is_settled = STALE.with_borrow(|stale| !stale.all && stale.relations.is_empty());
        match CACHED.with_borrow(Clone::clone).filter(|_| is_settled) {
            Some(catalog) => return Ok(catalog),
            None => refresh()?,
        }
    }
}

#[cold]
fn refresh() -> Result<()> {
    // Out of the cache while it is checked, so that an error cannot leave a stale one behind.
    let (cached, stale) = (CACHED.take(), STALE.take());
    let catalog = match cached {
        Some(catalog) if !stale.all && catalog.extension.is_current() => catalog.refreshed(&stale.relations)?,
        _ => Rc::new(Catalog::load(Rc::new(Extension::find()?))?),
    };
    CACHED.replace(Some(catalog));
    Ok(())
}
