//! Writes users' rows: by an SQL `statement`, or by `direct_write` where a statement would fire no trigger but ours.
//!
//! An insert plan, and `placeholders/` for its single rows, call those two themselves. A round's outcome goes through [`Writes`]:
//!
//! 1. `plan` sorts an outcome into `edit`s, in an order that unique and foreign keys accept. Where a removed atom lives on in
//!    another (`successions`), its row is updated if it has more to keep than its atom (`heirs`).
//! 2. `run` writes the edits, in one of the two ways.
//! 3. `made` records the rows that constraints made.

pub mod direct_write;
pub mod edit;
mod heirs;
mod made;
mod plan;
mod run;
pub mod statement;
mod successions;

pub use plan::Writes;
pub use run::needed_rows;
