//! Reading and writing users' tables and the null index.
//!
//! 1. [`Tables`] is the engine's `Store`. It checks privileges, and answers a probe from an index (`probes`, `reading`) or from
//!    `chase_nulls` (`null_index`). It notes in the step's lock set what the engine relies on.
//! 2. `outcome_locks` notes what the engine's outcome will write, and locks the rows that it removes.
//! 3. [`Labels`] numbers the new nulls, and `write` writes the rows.
//!
//! Beside the engine's probes, `parents` looks rows up as a foreign key's check does, `rows` and `referrers` find single rows
//! for the extension's own decisions, `stream` reads whole tables in batches, and `joins` builds the conditions of anti-joins.

mod gaps;
pub mod joins;
mod labels;
mod null_index;
pub mod origin;
pub mod outcome_locks;
pub mod parents;
pub mod probes;
mod reading;
pub mod referrers;
pub mod rows;
mod store;
pub mod stream;
mod tables;
pub mod write;

pub use labels::{LONGEST_JUMP, Labels};
pub use tables::{Census, Engine, Tables, only_on_shards};
