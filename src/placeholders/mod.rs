//! The life of a placeholder.
//!
//! 1. An insert plan or the chase calls for the row. Under a foreign key, `supply` has that happen before PostgreSQL checks the key.
//! 2. `making` completes each row that a constraint makes, with defaults, stand-ins and unknown members.
//! 3. `records` remembers the row in `chase_waiting`, so that it is never taken for a user's.
//! 4. `edits` ends or lowers that record when a statement changes the row.
//! 5. `arrival` takes the placeholder out when the real row is inserted. `members` keeps an unknown member while rows need it.
//!
//! The writer in `access/` calls `making` and `records`, so those two are in its layer. The others run updates of their own.

pub mod arrival;
pub mod edits;
pub mod making;
pub mod members;
pub mod records;
pub mod supply;
