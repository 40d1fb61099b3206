//! What SQL calls to change rows or to ask about them. Each function reads its arguments, and leaves the work to lower layers.
//!
//! - `triggers` has the trigger functions of a registered table, where plain SQL comes in.
//! - `updates` has `chase_insert`, `chase_delete`, `chase_replace` and `chase_repair`.
//! - The other files each answer one question, through `questions`.

pub mod analyze;
pub mod check;
pub mod diagram;
pub mod explain;
pub mod export;
pub mod graph;
pub mod placeholders;
pub mod query;
pub mod questions;
pub mod stats;
pub mod triggers;
pub mod updates;
pub mod why;
