//! What statements have changed, from their triggers' transition tables to the change that the engine gets.
//!
//! 1. `changed_rows` reads the transition tables. Only the rows of a large load are left to an anti-join, or kept for a stream.
//! 2. The rows of one write of one table are an `event`, and the events of one statement are its `journal`.
//! 3. Under `chase_update.timing = 'commit'`, `pending` keeps the journals of a transaction, and `histories` follows each row
//!    through them, to give the events of one statement with the same effect.
//! 4. `row_changes` sums a journal up: which atoms came and went, and as which role.
//!
//! `users_text` refuses an event that would turn a user's text into a label.

pub mod changed_rows;
pub mod event;
pub mod histories;
pub mod journal;
pub mod pending;
pub mod row_changes;
pub mod users_text;
