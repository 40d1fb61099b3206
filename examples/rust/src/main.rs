//! A client of chase_update. Give it a database that has the extension and little else.
//!
//!     cargo run -- 'host=/var/run/postgresql user=me dbname=scratch'

use postgres::error::SqlState;
use postgres::types::ToSql;
use postgres::{Client, Error, IsolationLevel, NoTls, Transaction};
use serde_json::{Value, json};
use std::error::Error as _;
use std::process::ExitCode;
use std::time::Duration;

const CONSTRAINTS: &str = "
    authors(X, P) -> researcher(X).
    authors(X, P) -> publication(P).
    researcher(X) -> authors(X, P).";
const ATTEMPTS: u32 = 8;
const RETRIED: [SqlState; 2] = [SqlState::T_R_SERIALIZATION_FAILURE, SqlState::T_R_DEADLOCK_DETECTED];

/// Runs `work` in a transaction, and again from the start if another writer got in first.
fn transact<T>(client: &mut Client, work: impl Fn(&mut Transaction) -> Result<T, Error>) -> Result<T, Error> {
    let mut once = || {
        // At READ COMMITTED, the default, a writer just waits its turn. Higher levels need the retry.
        let mut transaction = client.build_transaction().isolation_level(IsolationLevel::Serializable).start()?;
        let result = work(&mut transaction)?;
        transaction.commit().map(|()| result)
    };
    for attempt in 1..ATTEMPTS {
        let result = once();
        match result.as_ref().err().and_then(Error::code) {
            Some(state) if RETRIED.contains(state) => eprintln!("retrying after {}", state.code()),
            _ => return result,
        }
        // At random, so that clients that collided do not collide again.
        std::thread::sleep(Duration::from_millis(fastrand::u64(..10 << attempt)));
    }
    once()
}

fn call(client: &mut Client, statement: &str, argument: &(dyn ToSql + Sync)) -> Result<Vec<Value>, Error> {
    transact(client, |transaction| {
        transaction.query(statement, &[argument])?.iter().map(|row| row.try_get(0)).collect()
    })
}

fn run(connection: &str) -> Result<(), Error> {
    let client = &mut Client::connect(connection, NoTls)?;
    let show = |values: Vec<Value>| values.iter().for_each(|value| println!("{value}"));

    call(client, "SELECT chase_add_constraints($1, create_missing => true)", &CONSTRAINTS)?;
    // Nils must have written something, so he gets a placeholder for it.
    show(call(client, "SELECT chase_insert($1)", &json!({"researcher": ["Nils"]}))?);
    // The real paper makes the placeholder redundant.
    show(call(client, "SELECT chase_insert($1)", &json!({"authors": [["Nils", "P235"]]}))?);
    show(call(client, "SELECT chase_query($1)", &"q(paper) <- authors('Nils', paper)")?);
    // His authorship would make him a researcher again, so it goes too.
    show(call(client, "SELECT chase_delete($1)", &json!({"researcher": ["Nils"]}))?);
    Ok(())
}

fn main() -> ExitCode {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [connection] = arguments.as_slice() else {
        eprintln!("usage: chase_client CONNECTION_STRING");
        return ExitCode::from(2);
    };
    let Err(error) = run(connection) else { return ExitCode::SUCCESS };
    // The server's message, detail and hint are in the source.
    match error.source() {
        Some(source) => eprintln!("error: {error}: {source}"),
        None => eprintln!("error: {error}"),
    }
    ExitCode::FAILURE
}
