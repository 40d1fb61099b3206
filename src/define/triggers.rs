//! The triggers that a registered table gets, and taking them and our indexes off it.

use crate::catalog::extension::{Argument, BEFORE_TRIGGER, Extension, FIRST_TRIGGER};
use crate::pg::error::Result;
use crate::pg::object::{full_name, quote, quote_name};
use pgrx::pg_sys::Oid;

const TRIGGERS: [(&str, &str, &str); 6] = [
    (FIRST_TRIGGER, "BEFORE INSERT OR UPDATE OR DELETE OR TRUNCATE", ""),
    (BEFORE_TRIGGER, "BEFORE INSERT OR UPDATE OR DELETE OR TRUNCATE", ""),
    ("chase_update_insert", "AFTER INSERT", "REFERENCING NEW TABLE AS new_rows"),
    ("chase_update_update", "AFTER UPDATE", "REFERENCING OLD TABLE AS old_rows NEW TABLE AS new_rows"),
    ("chase_update_delete", "AFTER DELETE", "REFERENCING OLD TABLE AS old_rows"),
    ("chase_update_truncate", "AFTER TRUNCATE", ""),
];

/// The statements that drop our triggers and indexes from these tables.
const REMOVALS: &str = "SELECT to_json(format('DROP TRIGGER %I ON %s', tgname, tgrelid::regclass))::text
    FROM pg_trigger t JOIN pg_proc f ON f.oid = tgfoid WHERE tgrelid = ANY ($1) AND proname = 'chase_statement_trigger'
    UNION ALL SELECT to_json(format('DROP INDEX %s', indexrelid::regclass))::text
    FROM pg_index JOIN pg_depend ON objid = indexrelid JOIN pg_extension e ON e.oid = refobjid
    WHERE indrelid = ANY ($1) AND deptype = 'x' AND extname = 'chase_update'
        AND NOT EXISTS (SELECT FROM pg_inherits WHERE inhrelid = indexrelid)";
const CLAIMS: &str =
    "SELECT to_json(format('ALTER INDEX %s DEPENDS ON EXTENSION chase_update', indexrelid::regclass))::text
    FROM pg_index JOIN pg_depend ON objid = pg_partition_root(indexrelid) JOIN pg_extension e ON e.oid = refobjid
    WHERE indrelid = $1 AND deptype = 'x' AND extname = 'chase_update'";

/// Statement triggers fire only on the table that a statement names, so each partition gets them.
pub fn add_triggers(extension: &Extension, tables: &[Oid]) -> Result<()> {
    for table in tables.iter().filter_map(|table| full_name(*table)) {
        for (name, events, transition) in TRIGGERS {
            let (name, table, schema) = (quote(name), quote_name(&table), &extension.schema);
            extension.run_ddl(
                &format!(
                    "CREATE OR REPLACE TRIGGER {name} {events} ON {table} {transition} FOR EACH STATEMENT EXECUTE FUNCTION {schema}.chase_statement_trigger()"
                ),
            )?;
        }
    }
    Ok(())
}

/// Drops our triggers and indexes from the tables.
pub fn remove(extension: &Extension, tables: &[Oid]) -> Result<()> {
    extension.read::<String>(REMOVALS, &[Argument::Tables(tables)])?.iter().try_for_each(|sql| extension.run_ddl(sql))
}

/// Marks a partition's share of our indexes as ours, so that it is known once detached.
pub fn claim_indexes(extension: &Extension, partition: Oid) -> Result<()> {
    extension.read::<String>(CLAIMS, &[Argument::Table(partition)])?.iter().try_for_each(|sql| extension.run_ddl(sql))
}
