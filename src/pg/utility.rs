//! Refuses `SET CONSTRAINTS` in code that we run with another role's rights.
//!
//! It would fire the session's deferred triggers under those rights. A security-restricted operation does not forbid it.

use std::cell::Cell;
use std::ffi::c_char;

use pgrx::pg_sys::{
    DestReceiver, NodeTag, ParamListInfo, PlannedStmt, ProcessUtilityContext, QueryCompletion, QueryEnvironment,
};

use super::error::Code;
use super::global::Global;
use super::{acting, call, guard, sys as pg_sys};

static NEXT_HOOK: Global<Cell<pg_sys::ProcessUtility_hook_type>> = Global::new();

unsafe extern "C-unwind" {
    fn standard_ProcessUtility(
        statement: *mut PlannedStmt,
        text: *const c_char,
        is_read_only: bool,
        context: ProcessUtilityContext::Type,
        parameters: ParamListInfo,
        environment: *mut QueryEnvironment,
        receiver: *mut DestReceiver,
        completion: *mut QueryCompletion,
    );
}

#[allow(clippy::too_many_arguments)]
unsafe extern "C-unwind" fn hook(
    statement: *mut PlannedStmt,
    text: *const c_char,
    is_read_only: bool,
    context: ProcessUtilityContext::Type,
    parameters: ParamListInfo,
    environment: *mut QueryEnvironment,
    receiver: *mut DestReceiver,
    completion: *mut QueryCompletion,
) {
    // SAFETY: PostgreSQL calls this with a utility statement, and the frame owns nothing that an error could skip.
    unsafe {
        if (*(*statement).utilityStmt).type_ == NodeTag::T_ConstraintsSetStmt
            && call::is_running()
            && acting::is_restricted()
        {
            guard::boundary(|| {
                let error = Code::Denied.error("cannot execute SET CONSTRAINTS within security-restricted operation");
                Err(error.hint("The table's triggers run as its owner here, and must not fire the caller's."))
            });
        }
        let next = NEXT_HOOK.get().unwrap_or(standard_ProcessUtility);
        next(statement, text, is_read_only, context, parameters, environment, receiver, completion);
    }
}

pub fn register() {
    // SAFETY: this runs once, and libraries are never unloaded.
    NEXT_HOOK.set(unsafe { (&raw mut pg_sys::ProcessUtility_hook).replace(Some(hook)) });
}
