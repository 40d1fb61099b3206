//! Carries errors across the border with PostgreSQL.
//!
//! pgrx rebuilds an error from a few fields: it drops the constraint, table and context, and turns
//! an unlisted SQLSTATE into XX000. Calls that run users' code go through [`catch`] instead, and
//! their errors are thrown again as they were.

use std::any::Any;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

use pgrx::pg_sys::{Datum, ErrorData};

use super::encoding::c_string;
use super::error::{Code, Error, Problem, Raised, Result};
use super::sys as pg_sys;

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
    let (mut call, mut result) = (Some(call), None);
    unsafe {
        let memory = pg_sys::CurrentMemoryContext;
        pg_sys::try_call(&mut || result = call.take().map(|call| call()))
            .map_err(|data| Error::Postgres(Raised(data)))?;
        pg_sys::CurrentMemoryContext = memory;
    }
    Ok(result.expect("the call has returned"))
}

/// Ends the call with an error of ours, from a function that returns no `Result`.
pub(super) fn raise(error: Error) -> ! {
    match error {
        Error::Own(problem) => resume_unwind(problem),
        other => unreachable!("{other} is not an error of ours"),
    }
}

/// The error with which the stack was unwound. A panic goes on.
fn unwound(payload: Box<dyn Any + Send>) -> Result<Datum> {
    match payload.downcast::<Raised>() {
        Ok(raised) => Err(Error::Postgres(*raised)),
        Err(other) => Err(Error::Own(other.downcast().unwrap_or_else(|panic| resume_unwind(panic)))),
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

/// pgrx's own reports would send UTF-8 in any encoding.
pub fn notice(message: &str) {
    // SAFETY: the data is complete, and a notice returns.
    unsafe { pg_sys::ThrowErrorData(&mut error_data(pg_sys::NOTICE, 0, message, None, None)) }
}

pub fn warn(message: &str, detail: &str, hint: &str) {
    // SAFETY: the data is complete, and a warning returns.
    unsafe { pg_sys::ThrowErrorData(&mut error_data(pg_sys::WARNING, 0, message, Some(detail), Some(hint))) }
}

enum Exit {
    Return(Datum),
    Throw(*mut ErrorData),
    Rethrow(*mut ErrorData),
}

/// Runs the body of a function that PostgreSQL calls, and throws its error.
///
/// # Safety
/// The caller must be that function, and own nothing that needs dropping.
pub unsafe fn boundary(body: impl FnOnce() -> Result<Datum>) -> Datum {
    let own = |problem: &Problem| {
        let Problem { code, message, detail, hint } = problem;
        let data = error_data(pg_sys::PGERROR, *code as i32, message, detail.as_deref(), hint.as_deref());
        // In the current context, like its texts. Each call would copy a larger `Exit`.
        let place = unsafe { pg_sys::palloc(size_of::<ErrorData>()) }.cast::<ErrorData>();
        unsafe { place.write(data) };
        Exit::Throw(place)
    };
    let run = || match catch_unwind(AssertUnwindSafe(body)).unwrap_or_else(unwound) {
        Ok(datum) => Exit::Return(datum),
        Err(Error::Postgres(Raised(data))) => Exit::Rethrow(data),
        Err(Error::Own(problem)) => own(&problem),
        Err(error @ (Error::Engine(_) | Error::Stale)) => {
            own(&Problem { code: Code::BadState, message: error.to_string(), detail: None, hint: None })
        }
    };
    unsafe {
        match pg_sys::panic::pgrx_extern_c_guard(run) {
            Exit::Return(datum) => datum,
            Exit::Rethrow(data) => ReThrowError(data),
            Exit::Throw(data) => {
                ThrowErrorData(data);
                unreachable!("an error does not return")
            }
        }
    }
}
