//! Runs an update, in one of two ways. Both take their locks by the same rules, and write through `access/write/`.
//!
//! - `insert` executes the insert plans of new rows that meet no stored row.
//! - `rounds` runs the general engine for everything else:
//!   1. The engine works out the outcome.
//!   2. The round takes its locks, all at once (`decision`). If it had to wait, it starts again.
//!   3. It draws labels, writes the rows and records them.
//!   4. If users' triggers have made something else of those writes, another round follows.
//!
//! A plain statement comes to its rounds through `statement`, or at the commit through `deferred`. On the way, `skip` and
//! `anti_join` leave out the rows that cannot matter. `bulk` cuts work on whole tables into batches.

pub mod anti_join;
pub mod bulk;
pub mod conversion;
mod decision;
pub mod deferred;
pub mod engine;
pub mod insert;
pub mod lifecycle;
mod merges;
pub mod prelock;
pub mod rounds;
pub mod skip;
pub mod statement;
