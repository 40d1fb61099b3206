//! The life of unknown members after their making: they stay while a row needs them, and no longer.

use std::rc::Rc;

use chase_engine::{Atom, Change, Constants};
use rustc_hash::FxHashMap;

use super::making::{Fill, MadeRow, Maker};
use super::records;
use super::records::Records;
use crate::access::referrers::ReferringKey;
use crate::access::write::statement;
use crate::access::{referrers, rows, write};
use crate::catalog::table::Table;
use crate::catalog::{Catalog, lookup};
use crate::executor::rounds::Rounds;
use crate::pg::error::{Code, Result};
use crate::pg::spi::Address;
use crate::pg::trigger::{Operation, Trigger};
use crate::pg::{object, snapshot};
use crate::triggers::changed_rows::{ChangedRows, RowBatch};
use crate::triggers::journal;

/// The AFTER ROW trigger of a DELETE, which fires before a foreign key can cascade from a member
/// through placeholders into real rows.
pub fn require_unneeded(trigger: &Trigger, catalog: &Catalog, table: &Rc<Table>) -> Result<()> {
    if journal::with_open(table.id, Operation::Delete, |open| open.is_cascade) != Some(false)
        || !Records::may_be_in(catalog, table)?
    {
        return Ok(());
    }
    ChangedRows::of(trigger, table).for_each_batch(|RowBatch { old, constants, .. }| {
        old.iter().try_for_each(|atom| require_no_needed_member(catalog, table, atom, &constants))
    })
}

fn require_no_needed_member(catalog: &Catalog, table: &Table, atom: &Atom, constants: &Constants) -> Result<()> {
    let record = Records::with(catalog, |records| records.placeholder(atom, constants))?;
    if !record.is_some_and(|record| record.member) {
        return Ok(());
    }
    let keys = ReferringKey::all_to(&catalog.extension, table.oid)?;
    let Some((child, _)) = referrers::of_atom(&keys, table, atom, constants)?.pop() else { return Ok(()) };
    let message = format!(
        "cannot delete the unknown member of {}: rows of {} refer to it",
        table.name(),
        object::table_name(child)
    );
    Err(Code::ForeignKey
        .error(message)
        .hint("Leave it out of the statement. chase_repair() removes it once no row needs it."))
}

/// A real row has taken the member's key, so the placeholders that pointed to it get another member.
pub fn replace(table: &Table, member: &Atom, constants: &Constants) -> Result<()> {
    let catalog = &*lookup::open_with_referrers(table.oid)?;
    for child in catalog.tables.values() {
        for key in child.description.foreign_keys.iter().filter(|key| key.parent == table.oid) {
            let referenced = table.description.referenced_by(key);
            let places: Option<Vec<usize>> = referenced.iter().map(|column| table.position(column)).collect();
            let Some(theirs) =
                places.map(|places| rows::values_of(table, member, places, constants)).transpose()?.flatten()
            else {
                continue;
            };
            let values = key
                .columns
                .iter()
                .zip(referenced)
                .map(|(column, target)| (column.clone(), theirs[target].clone()))
                .collect();
            let own = Constants::default();
            for (atom, address) in rows::latest(child, &values, &own)? {
                repoint(catalog, child, &key.columns, (&atom, address), &own)?;
            }
        }
    }
    Ok(())
}

fn repoint(
    catalog: &Catalog,
    table: &Table,
    key: &[String],
    (atom, address): (&Atom, Address),
    constants: &Constants,
) -> Result<()> {
    let Some(mut record) = Records::with(catalog, |records| records.placeholder(atom, constants))? else {
        return Ok(());
    };
    let made_up = |column: &String| key.contains(column) && !record.supplied.contains(column);
    let Some(stored) = rows::lock(table, address)?.filter(|_| key.iter().any(made_up)) else { return Ok(()) };
    let kept = stored.into_iter().filter(|(column, _)| !made_up(column));
    let mut row: MadeRow = kept.map(|(column, value)| (column, value.map_or(Fill::Null, Fill::Known))).collect();
    let mut maker = Maker::new(catalog);
    catalog.maker_in(table.oid, &record.constraint)?.run(|| {
        maker.complete(table, &mut row, &record, &[], true)?;
        row.retain(|column, _| made_up(column));
        let mut writes = write::needed_rows(catalog, &maker.needed)?;
        statement::push_row(&mut writes, table, &row, Some(address));
        statement::execute(catalog, &writes, &[])
    })?;
    for (column, text) in &mut record.key {
        if let Some(new) = row.get(column).and_then(Fill::value) {
            *text = new.text();
        }
    }
    Records::with(catalog, |records| {
        // The update was taken for a foreign key's action, which keeps the entry.
        for (atom, _) in snapshot::of_transaction(|| record.rows(table, constants))? {
            records.forget_atom(&atom, constants)?;
        }
        maker.needed.iter().try_for_each(|needed| records.put_found(&needed.table, &needed.record, |_| false))?;
        records.put_found(table, &record, |_| false)
    })
}

/// Removes the members that nothing but other members needs.
pub fn sweep(rounds: &mut Rounds, catalog: &Catalog) -> Result<()> {
    let constants = Rc::default();
    let mut members: FxHashMap<Address, (Atom, Vec<Address>)> = FxHashMap::default();
    for table in catalog.tables.values().filter(|table| !table.is_distributed()) {
        let all = Records::with(catalog, |records| records.all(table.id, |record| record.member))?;
        let keys = if all.is_empty() { Rc::default() } else { ReferringKey::all_to(&catalog.extension, table.oid)? };
        for (fingerprint, record) in all {
            if let Some((atom, address)) =
                snapshot::of_transaction(|| records::row_of(table, fingerprint, &record, &constants))?
            {
                let referrers = referrers::of_atom(&keys, table, &atom, &constants)?;
                members.insert(address, (atom, referrers.into_iter().map(|(_, row)| row).collect()));
            }
        }
    }
    loop {
        let is_needed = |(_, (_, referrers)): &(&Address, &(Atom, Vec<Address>))| {
            referrers.iter().any(|row| !members.contains_key(row))
        };
        let needed: Vec<Address> = members.iter().filter(is_needed).map(|(address, _)| *address).collect();
        if needed.is_empty() {
            break;
        }
        needed.iter().for_each(|address| _ = members.remove(address));
    }
    let unneeded: Vec<Atom> = members.into_values().map(|(atom, _)| atom).collect();
    rounds.round(&constants, &mut |engine| {
        // A constraint that is written by hand may need one too.
        let mut deleted = Vec::new();
        for atom in &unneeded {
            if catalog.program.in_heads(atom.relation).is_empty() || engine.requiring(atom)?.is_empty() {
                deleted.push(atom.clone());
            }
        }
        Ok(engine.apply(Change { deleted, ..Change::default() })?)
    })
}
