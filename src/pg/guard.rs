//! Carries errors across the border with PostgreSQL.
//!
//! pgrx rebuilds an error from a few fields: it drops the constraint, table and context, and turns
//! an unlisted SQLSTATE into XX000. Calls that run users' code go through [`catch`] instead, and
//! their errors are thrown again as they were.

use super::datum::c_string;
use crate::error::{Code, Error, Problem, Result};
use pgrx::pg_sys::{self, Datum, ErrorData};
use std::ffi::CStr;

unsafe extern "C-unwind" {
    fn ReThrowError(data: *mut ErrorData) -> !;
    fn ThrowErrorData(data: *mut ErrorData);
}

/// Runs `call`, and returns the error that PostgreSQL raises in it.
///
/// # Safety
/// An error jumps out of `call`, so it must own nothing that needs dropping, and must call
/// PostgreSQL's functions directly, not through pgrx.
pub unsafe fn catch<T: Copy>(call: impl FnOnce() -> T) -> Result<T> {
    unsafe {
        let (memory, handler, context) =
            (pg_sys::CurrentMemoryContext, pg_sys::PG_exception_stack, pg_sys::error_context_stack);
        let mut result = None;
        cee_scape::call_with_sigsetjmp(false, |buffer| {
            pg_sys::PG_exception_stack = std::ptr::from_ref(buffer).cast_mut().cast();
            result = Some(call());
            0
        });
        (pg_sys::PG_exception_stack, pg_sys::error_context_stack) = (handler, context);
        let result = result.ok_or_else(|| {
            pg_sys::CurrentMemoryContext = pg_sys::CurTransactionContext;
            let data = pg_sys::CopyErrorData();
            pg_sys::FlushErrorState();
            Error::Postgres(data)
        });
        pg_sys::CurrentMemoryContext = memory;
        result
    }
}

pub fn append_to_message(data: *mut ErrorData, more: &str) {
    // SAFETY: `data` came from `CopyErrorData`, in a context that outlives the call.
    unsafe {
        let message =
            [CStr::from_ptr((*data).message).to_bytes(), CStr::from_ptr(c_string(more)).to_bytes_with_nul()].concat();
        (*data).message = pg_sys::MemoryContextStrdup(pg_sys::CurTransactionContext, message.as_ptr().cast());
    }
}

/// Changes an error of class 22.
pub fn recode_data_exception(data: *mut ErrorData, sqlstate: i32, hint: &str) {
    const CLASS: i32 = (1 << 12) - 1;
    // SAFETY: as in `append_to_message`.
    unsafe {
        if (*data).sqlerrcode & CLASS == pgrx::PgSqlErrorCode::ERRCODE_DATA_EXCEPTION as i32 {
            (*data).sqlerrcode = sqlstate;
            (*data).hint = pg_sys::MemoryContextStrdup(pg_sys::CurTransactionContext, c_string(hint));
        }
    }
}

fn error_data(level: u32, sqlstate: i32, message: &str, detail: Option<&str>, hint: Option<&str>) -> ErrorData {
    let text = |text: Option<&str>| text.map_or(std::ptr::null_mut(), c_string);
    ErrorData {
        elevel: level as i32,
        sqlerrcode: sqlstate,
        message: c_string(message),
        detail: text(detail),
        hint: text(hint),
        filename: c"chase_update".as_ptr(),
        ..ErrorData::default()
    }
}

pub fn notice(message: &str) {
    // SAFETY: the data is complete, and a notice returns.
    unsafe { pg_sys::ThrowErrorData(&mut error_data(pg_sys::NOTICE, 0, message, None, None)) }
}

pub fn warn(message: &str, detail: &str, hint: &str) {
    // SAFETY: the data is complete, and a warning returns.
    unsafe { pg_sys::ThrowErrorData(&mut error_data(pg_sys::WARNING, 0, message, Some(detail), Some(hint))) }
}

/// The message of PostgreSQL's error, if a unique or exclusion constraint raised it.
pub fn key_conflict(error: &Error) -> Option<String> {
    use pgrx::PgSqlErrorCode::{ERRCODE_EXCLUSION_VIOLATION, ERRCODE_UNIQUE_VIOLATION};
    let Error::Postgres(data) = error else { return None };
    // SAFETY: as in `append_to_message`.
    unsafe {
        let conflicts = [ERRCODE_UNIQUE_VIOLATION as i32, ERRCODE_EXCLUSION_VIOLATION as i32];
        super::datum::string((**data).message).filter(|_| conflicts.contains(&(**data).sqlerrcode))
    }
}

/// Takes the detail, which shows a row, off PostgreSQL's error.
pub fn without_detail(error: Error) -> Error {
    if let Error::Postgres(data) = error {
        // SAFETY: as in `append_to_message`.
        unsafe { (*data).detail = std::ptr::null_mut() };
    }
    error
}

enum Exit {
    Return(Datum),
    Throw(ErrorData),
    Rethrow(*mut ErrorData),
}

/// Runs the body of a function that PostgreSQL calls, and throws its error.
///
/// # Safety
/// The caller must be that function, and own nothing that needs dropping.
pub unsafe fn boundary(body: impl FnOnce() -> Result<Datum>) -> Datum {
    let own = |problem: &Problem| {
        let Problem { code, message, detail, hint } = problem;
        Exit::Throw(error_data(pg_sys::PGERROR, code.sqlstate() as i32, message, detail.as_deref(), hint.as_deref()))
    };
    let run = || match body() {
        Ok(datum) => Exit::Return(datum),
        Err(Error::Postgres(data)) => Exit::Rethrow(data),
        Err(Error::Own(problem)) => own(&problem),
        Err(error @ (Error::Engine(_) | Error::Stale)) => {
            own(&Problem { code: Code::BadState, message: error.to_string(), detail: None, hint: None })
        }
    };
    unsafe {
        match pg_sys::panic::pgrx_extern_c_guard(run) {
            Exit::Return(datum) => datum,
            Exit::Rethrow(data) => ReThrowError(data),
            Exit::Throw(mut data) => {
                ThrowErrorData(&raw mut data);
                unreachable!("an error does not return")
            }
        }
    }
}
