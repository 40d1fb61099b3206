//! Names, rights and defaults of database objects.

use super::datum::{self, c_string};
use super::guard::catch;
use crate::error::{Error, Result};
use chase_engine::syntax::Name;
use pgrx::pg_sys::{self, Datum, Oid};
use pgrx::{PgList, PgRelation};

unsafe extern "C-unwind" {
    fn nextval_internal(sequence: Oid, check_rights: bool) -> i64;
}

fn valid(oid: Oid) -> Option<Oid> {
    (oid != Oid::INVALID).then_some(oid)
}

/// The one way in which a name enters SQL text.
pub fn quote(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}

/// Quoted only if SQL needs it, for messages.
pub fn display(name: &str) -> String {
    // SAFETY: both are C strings.
    unsafe { datum::string(pg_sys::quote_identifier(c_string(name))).unwrap_or_default() }
}

/// A string literal that reads the same under any setting.
pub fn literal(text: &str) -> String {
    let prefix = if text.contains('\\') { "E" } else { "" };
    format!("{prefix}'{}'", text.replace('\\', "\\\\").replace('\'', "''"))
}

/// As `regclass` prints it.
pub fn table_name(table: Oid) -> String {
    // SAFETY: `regclass` takes any OID.
    unsafe { datum::output(pg_sys::REGCLASSOID, table.into()) }
}

pub fn schema_name(schema: Oid) -> Option<String> {
    // SAFETY: a catalog lookup that gives a C string or null.
    unsafe { datum::string(pg_sys::get_namespace_name(schema)) }
}

/// The relation's name with its schema, unless it is gone.
pub fn full_name(relation: Oid) -> Option<Name> {
    // SAFETY: catalog lookups that give a C string or null.
    unsafe {
        Some(Name {
            name: datum::string(pg_sys::get_rel_name(relation))?,
            schema: schema_name(pg_sys::get_rel_namespace(relation)),
        })
    }
}

pub fn quote_name(name: &Name) -> String {
    name.schema.iter().chain([&name.name]).map(|part| quote(part)).collect::<Vec<_>>().join(".")
}

pub fn find_in(schema: Oid, name: &str) -> Option<Oid> {
    // SAFETY: a catalog lookup, with a name that fits its key.
    (name.len() < pg_sys::NAMEDATALEN as usize)
        .then(|| unsafe { pg_sys::get_relname_relid(c_string(name), schema) })
        .and_then(valid)
}

/// Finds a relation as SQL would, except that temporary tables hide nothing.
pub fn find(name: &Name) -> Option<Oid> {
    // SAFETY: catalog lookups; the search path is a fresh list of OIDs.
    unsafe {
        if let Some(schema) = &name.schema {
            return find_in(valid(pg_sys::LookupExplicitNamespace(c_string(schema), true))?, &name.name);
        }
        let mut path = [Oid::INVALID; 64];
        let length = pg_sys::fetch_search_path_array(path.as_mut_ptr(), path.len() as i32) as usize;
        path.into_iter().take(length).find_map(|schema| find_in(schema, &name.name))
    }
}

pub fn owns(table: Oid) -> bool {
    // SAFETY: a catalog lookup.
    unsafe {
        #[cfg(feature = "pg15")]
        return pg_sys::pg_class_ownercheck(table, pg_sys::GetUserId());
        #[cfg(not(feature = "pg15"))]
        return pg_sys::object_ownercheck(pg_sys::RelationRelationId, table, pg_sys::GetUserId());
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Right {
    Select,
    Insert,
    Delete,
    /// INSERT, UPDATE or DELETE. PostgreSQL checks each write that is then made.
    Write,
}

/// Whether the caller has the right on the table. SELECT on each of these columns will do for
/// reading, and a right on any of them for writing.
pub fn may(right: Right, table: Oid, mut columns: impl Iterator<Item = i16>) -> bool {
    let (on_table, on_column) = match right {
        Right::Select => (pg_sys::ACL_SELECT, pg_sys::ACL_SELECT),
        Right::Insert => (pg_sys::ACL_INSERT, pg_sys::ACL_INSERT),
        Right::Delete => (pg_sys::ACL_DELETE, pg_sys::ACL_DELETE),
        Right::Write => {
            (pg_sys::ACL_INSERT | pg_sys::ACL_UPDATE | pg_sys::ACL_DELETE, pg_sys::ACL_INSERT | pg_sys::ACL_UPDATE)
        }
    };
    let granted = |result| result == pg_sys::AclResult::ACLCHECK_OK;
    // SAFETY: catalog lookups.
    unsafe {
        let user = pg_sys::GetUserId();
        let on_column =
            |column| granted(pg_sys::pg_attribute_aclcheck(table, column, user, on_column as pg_sys::AclMode));
        granted(pg_sys::pg_class_aclcheck(table, user, on_table as pg_sys::AclMode))
            || if right == Right::Select { columns.all(on_column) } else { columns.any(on_column) }
    }
}

pub fn row_security_applies(table: Oid) -> bool {
    // SAFETY: a catalog lookup.
    unsafe { pg_sys::check_enable_rls(table, Oid::INVALID, true) == pg_sys::CheckEnableRlsResult::RLS_ENABLED as i32 }
}

pub fn current_user() -> Oid {
    // SAFETY: a plain read.
    unsafe { pg_sys::GetUserId() }
}

pub fn owner(table: Oid) -> Oid {
    // SAFETY: the relation is open and locked.
    unsafe { (*PgRelation::with_lock(table, pg_sys::AccessShareLock as _).rd_rel).relowner }
}

/// Switches back however the work ends.
struct Switched(Oid, i32);

impl Drop for Switched {
    fn drop(&mut self) {
        // SAFETY: only sets two variables.
        unsafe { pg_sys::SetUserIdAndSecContext(self.0, self.1) }
    }
}

/// Runs `work` with the rights of `user`.
pub fn as_user<T>(user: Oid, work: impl FnOnce() -> T) -> T {
    let mut before = Switched(Oid::INVALID, 0);
    // SAFETY: `before` undoes the switch.
    unsafe {
        pg_sys::GetUserIdAndSecContext(&raw mut before.0, &raw mut before.1);
        if user != before.0 {
            pg_sys::SetUserIdAndSecContext(user, before.1 | pg_sys::SECURITY_LOCAL_USERID_CHANGE as i32);
        }
    }
    work()
}

/// Runs `work` with only PostgreSQL's own objects on the search path.
pub fn with_safe_path<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    use pg_sys::{GucAction::GUC_ACTION_SAVE, GucContext::PGC_USERSET, GucSource::PGC_S_SESSION};
    // SAFETY: the nesting level is closed here, or by the abort after PostgreSQL's error.
    unsafe {
        let level = pg_sys::NewGUCNestLevel();
        for (name, value) in [
            (c"search_path", c"pg_catalog, pg_temp"),
            (c"quote_all_identifiers", c"off"),
            (c"standard_conforming_strings", c"on"),
            (c"jit", c"off"),
        ] {
            pg_sys::set_config_option(
                name.as_ptr(),
                value.as_ptr(),
                PGC_USERSET,
                PGC_S_SESSION,
                GUC_ACTION_SAVE,
                true,
                0,
                false,
            );
        }
        let result = work();
        if !matches!(result, Err(Error::Postgres(_))) {
            pg_sys::AtEOXact_GUC(true, level);
        }
        result
    }
}

/// The sequence's next value, whatever the caller's rights.
pub fn next_value(sequence: Oid) -> Result<i64> {
    // SAFETY: the closure owns nothing.
    unsafe { catch(|| nextval_internal(sequence, false)) }
}

/// The size of the table's own heap.
pub fn pages(table: Oid) -> usize {
    // SAFETY: the relation is open and locked, and only plain tables are asked for their storage.
    unsafe {
        let relation = PgRelation::with_lock(table, pg_sys::AccessShareLock as _);
        if relation.is_table() {
            pg_sys::RelationGetNumberOfBlocksInFork(relation.as_ptr(), pg_sys::ForkNumber::MAIN_FORKNUM) as usize
        } else {
            0
        }
    }
}

/// A column's default, ready to evaluate. It lives in the memory context that was current.
pub struct ColumnDefault {
    state: *mut pg_sys::ExprState,
    context: *mut pg_sys::ExprContext,
    pub volatile: bool,
}

impl ColumnDefault {
    pub fn of(table: Oid, column: i16) -> Option<Self> {
        // SAFETY: the relation is open while its default is built, and the expression is a copy.
        unsafe {
            let relation = PgRelation::with_lock(table, pg_sys::AccessShareLock as _);
            let expression = pg_sys::build_column_default(relation.as_ptr(), column.into());
            (!expression.is_null()).then(|| {
                let planned = pg_sys::expression_planner(expression.cast());
                Self {
                    volatile: pg_sys::contain_volatile_functions(planned.cast()),
                    state: pg_sys::ExecInitExpr(planned, std::ptr::null_mut()),
                    context: pg_sys::CreateStandaloneExprContext(),
                }
            })
        }
    }

    pub fn evaluate(&self) -> Result<Option<Datum>> {
        let mut null = false;
        let (state, context, flag) = (self.state, self.context, &raw mut null);
        // SAFETY: this is `ExecEvalExpr`, in the context where the state keeps its caches.
        let value = unsafe {
            let evaluate = (*state).evalfunc.expect("an initialised expression can be evaluated");
            catch(|| {
                pg_sys::CurrentMemoryContext = (*context).ecxt_per_query_memory;
                evaluate(state, context, flag)
            })?
        };
        Ok((!null).then_some(value))
    }
}

/// The items of a list of nodes.
///
/// # Safety
/// `list` is null or a list of `T` that outlives the result.
pub(super) unsafe fn items<T>(list: *mut pg_sys::List) -> Vec<*mut T> {
    unsafe { PgList::<T>::from_pg(list) }.iter_ptr().collect()
}
