//! Small safe wrappers around PostgreSQL's C interface.
//!
//! Every error ends the call and aborts its (sub)transaction, and the abort releases whatever
//! PostgreSQL handed out. So these wrappers clean up on success only, never in `Drop`, where
//! PostgreSQL may be halfway through the failed operation.

pub mod call;
pub mod datum;
pub mod default;
pub mod event;
pub mod guard;
pub mod heap;
pub mod lock;
pub mod object;
pub mod relcache;
pub mod rights;
pub mod spi;
pub mod trigger;
