//! The rights and locks that an update needs before it reads or writes a table.

use super::extension::Argument;
use super::table::Table;
use super::{Catalog, cache};
use crate::pg::acting;
use crate::pg::error::{Code, Error, Result, serialization_failure};
use crate::pg::lock::{self, Lock};
use crate::pg::rights::{self, Right};
use crate::pg::{callbacks, object, relcache, snapshot};
use pgrx::pg_sys::Oid;

const STORAGE: &str = "SELECT relfilenode::text FROM pg_class WHERE oid = $1";

impl Catalog {
    /// Checks the caller's right on the table, and [locks](Self::lock) it.
    pub fn reach(&self, table: &Table, right: Right) -> Result<()> {
        if snapshot::is_fixed() {
            return self.reach_anew(table, right);
        }
        callbacks::accept_messages();
        table.permits.reached[right as usize].or_check(|| self.reach_anew(table, right))
    }

    #[inline(never)]
    fn reach_anew(&self, table: &Table, right: Right) -> Result<()> {
        if cache::is_stale(&table.description.members) {
            return Err(Error::Stale);
        }
        self.require_sound(table.oid)?;
        table.require(right)?;
        self.lock(table, if right == Right::Select { lock::Mode::READ } else { lock::Mode::WRITE })
    }

    /// The same for a shortcut, which leaves it to the long way to say why not.
    pub fn can_reach(&self, table: &Table, right: Right) -> Result<bool> {
        match self.reach(table, right) {
            Err(Error::Own(_)) => Ok(false),
            reached => reached.map(|()| true),
        }
    }

    /// Once this succeeds, this catalog and the active snapshot are both true of the table.
    /// [`with_current`] tries again if they may not be.
    pub fn lock(&self, table: &Table, mode: lock::Mode) -> Result<()> {
        let members = &table.description.members;
        // The table before its partitions, as PostgreSQL takes them.
        Lock::Table(table.oid, mode).take(true);
        for partition in members.iter().filter(|member| **member != table.oid) {
            Lock::Table(*partition, mode).take(true);
        }
        if cache::is_stale(members) {
            return Err(Error::Stale);
        }
        for member in members {
            require_trusted(*member)?;
            if snapshot::is_fixed() && relcache::is_newer_than_snapshot(*member) {
                // A table that was rewritten after the snapshot looks empty to it.
                let storage = || self.extension.read_seen::<Oid>(STORAGE, &[Argument::Table(*member)]);
                let (then, now) = (storage()?, snapshot::latest(storage)?);
                if !then.is_empty() && then != now {
                    return Err(serialization_failure(format_args!("table {}", table.name())));
                }
            }
        }
        Ok(())
    }
}

/// Keeps the rights that a foreign key lends away from the triggers and defaults of any other role.
fn require_trusted(table: Oid) -> Result<()> {
    if acting::is_lent() && !rights::includes(rights::owner_of_locked(table), rights::current_user()) {
        let name = object::table_name(table);
        let error = Code::Denied.error(format!("a foreign key's action reaches table {name}, which has another owner"));
        return Err(error.hint("Register the table that the action starts from, so that it is chased as the caller."));
    }
    Ok(())
}
