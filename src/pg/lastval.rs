//! Keeps the extension's own use of sequences out of the session's `lastval()`.
//!
//! PostgreSQL keeps the last sequence in a private variable that only `nextval` sets. So the old value is put back by
//! drawing from a sequence of ours, `chase_lastval`, and setting that to it.

use pgrx::pg_sys::{Datum, FunctionCallInfo, Oid};
use pgrx::{PgSqlErrorCode, direct_function_call_as_datum};

use super::error::{Error, Raised, Result};
use super::guard::catch;
use super::{acting, memory, object, sys as pg_sys};

unsafe extern "C-unwind" {
    fn lastval(unused: FunctionCallInfo) -> Datum;
    fn ResetSequenceCaches();
}

/// `None` while the session has drawn from no sequence.
fn current() -> Result<Option<i64>> {
    const UNDEFINED: i32 = PgSqlErrorCode::ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE as i32;
    // SAFETY: the function has no argument. It raises that error before it opens anything, so there is nothing to roll back.
    let read = || unsafe {
        // The copy of the error must not last as long as the transaction, and FreeErrorData would leave parts of it.
        let lasting = (&raw mut pg_sys::CurTransactionContext).replace(pg_sys::CurrentMemoryContext);
        let read = catch(|| {
            (pg_sys::CurTransactionContext, pg_sys::error_context_stack) = (lasting, std::ptr::null_mut());
            lastval(std::ptr::null_mut())
        });
        match read {
            Err(Error::Postgres(Raised(data))) if (*data).sqlerrcode == UNDEFINED => Ok(None),
            read => read.map(|value| Some(value.value() as i64)),
        }
    };
    acting::as_superuser(|| memory::scratch(read))
}

/// Runs `work`, and then has `lastval()` give what it did before. `keeper` is `chase_lastval`.
pub fn preserving<T>(keeper: Oid, work: impl FnOnce() -> Result<T>) -> Result<T> {
    let before = current()?;
    let result = work()?;
    match before {
        _ if current()? == before => {}
        // SAFETY: it only forgets what this session has drawn, which is all ours.
        None => unsafe { ResetSequenceCaches() },
        Some(value) => {
            object::next_value(keeper)?;
            // The second call takes the value out of other sessions' sight, and leaves this session's copy alone.
            for (value, is_called) in [(value, true), (0, false)] {
                let arguments = [keeper.into(), value.into(), is_called.into()].map(Some);
                // SAFETY: these are the arguments of `setval`.
                acting::as_superuser(|| unsafe { direct_function_call_as_datum(pg_sys::setval3_oid, &arguments) });
            }
        }
    }
    Ok(result)
}
