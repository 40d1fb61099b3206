//! Follows a change to the text of a type's values: `RENAME VALUE` of an enum, or an attribute that comes or goes.
//!
//! Constraints, stand-ins and records keep values as text, since that survives a dump. So those are read before
//! the command and printed again after it.

use super::register::{self, forget_edited, require_unused};
use super::{indexes, rename, require_between_statements};
use crate::catalog::table::Table;
use crate::catalog::{self, Catalog};
use crate::pg::acting;
use crate::pg::error::{Code, Result};
use crate::pg::lock::{Lock, Mode};
use crate::pg::owned::Owned;
use crate::pg::{callbacks, nested, rights};
use crate::run::{bulk, gate, pending};
use crate::store::record::{Record, Texts};
use crate::store::records::Records;
use chase_engine::syntax::Term;
use pgrx::pg_sys::Oid;
use rustc_hash::FxHashMap;
use std::rc::Rc;

/// A table, and the base type of each of its columns that has the changing type in it.
struct Holder {
    table: Rc<Table>,
    columns: FxHashMap<String, Oid>,
}

#[derive(Default)]
pub struct Respelling {
    holders: Vec<Holder>,
    /// By base type and old text.
    values: FxHashMap<(Oid, String), Owned>,
    /// An attribute goes, so values that differed may become equal.
    narrows: bool,
}

type Visit<'v> = &'v mut dyn FnMut(Oid, &mut String);

impl Holder {
    fn all(catalog: &Catalog, type_oid: Oid) -> Vec<Self> {
        let holder = |table: &Rc<Table>| {
            let columns = table.description.attributes.iter().filter(|it| nested::parts(it.base).contains(&type_oid));
            Self { table: table.clone(), columns: columns.map(|it| (it.name.clone(), it.base)).collect() }
        };
        let sound = catalog.tables.values().filter(|table| catalog.require_sound(table.oid).is_ok());
        sound.map(holder).filter(|holder| !holder.columns.is_empty()).collect()
    }

    fn each_of(&self, texts: &mut Texts, visit: Visit) {
        for (name, text) in texts {
            self.columns.get(name).into_iter().for_each(|base| visit(*base, text));
        }
    }

    fn each_of_record(&self, record: &mut Record, visit: Visit) {
        self.each_of(&mut record.key, visit);
        self.each_of(&mut record.defaults, visit);
    }
}

impl Respelling {
    /// Before a command that changes the type.
    pub fn begin(type_oid: Oid, narrows: bool) -> Result<Self> {
        // PostgreSQL has not checked ownership yet, and will refuse by itself.
        if type_oid == Oid::INVALID || !rights::owns_type(type_oid) {
            return Ok(Self::default());
        }
        Lock::Type(type_oid, Mode::MAINTAIN).take(true);
        if Holder::all(&*catalog::current()?, type_oid).is_empty() {
            return Ok(Self::default());
        }
        require_between_statements()?;
        pending::require_none()?;
        let catalog = gate::definition()?;
        let mut this = Self { holders: Holder::all(&catalog, type_oid), values: FxHashMap::default(), narrows };
        let mut texts = Vec::new();
        let mut note = |base, text: &mut String| texts.push((base, text.clone()));
        for holder @ Holder { table, .. } in &this.holders {
            forget_edited(&catalog, table)?;
            for (_, mut record) in Records::with(&catalog, |records| records.all(table.id, |_| true))? {
                holder.each_of_record(&mut record, &mut note);
            }
            for at in this.narrowed(table.oid).filter_map(|name| table.position(name)) {
                require_unused(&catalog, table, &table.columns[at].name)?;
                indexes::drop_on(&catalog, table, at)?;
            }
        }
        this.edit_definitions(&catalog, &mut note)?;
        for (base, text) in texts {
            this.values.extend(Owned::reread(base, &text)?.map(|value| ((base, text), value)));
        }
        Ok(this)
    }

    /// The table's columns whose values lose a part.
    pub fn narrowed(&self, table: Oid) -> impl Iterator<Item = &String> {
        self.holders.iter().filter(move |it| self.narrows && it.table.oid == table).flat_map(|it| it.columns.keys())
    }

    /// Shows the constants and stand-ins to `edit`, and saves those that it changes.
    fn edit_definitions(&self, catalog: &Catalog, edit: Visit) -> Result<()> {
        for holder in &self.holders {
            let mut registration = holder.table.registration.clone();
            holder.each_of(&mut registration.stand_ins, edit);
            if registration != holder.table.registration {
                register::save(&catalog.extension, &registration)?;
            }
        }
        rename::edit_constraints(catalog, |constraint| {
            let mut constants = Vec::new();
            for Holder { table, columns } in &self.holders {
                constraint.each_constant(table, |column, argument| {
                    // A constant may be compared with columns of several tables.
                    if columns.contains_key(&column.name) && !constants.contains(&argument.position) {
                        constants.push(argument.position);
                        let mut text = argument.term.constant().unwrap_or_default().to_owned();
                        edit(column.base, &mut text);
                        if argument.term.constant() != Some(&text) {
                            argument.term = Term::Text(text);
                        }
                    }
                    Ok(())
                })?;
            }
            Ok(())
        })
    }

    /// After the command. `start` is the catalog from before it.
    pub fn finish(&self, start: &Catalog) -> Result<()> {
        if self.holders.is_empty() {
            return Ok(());
        }
        let mut print = |base, text: &mut String| {
            *text = self.values.get(&(base, text.clone())).map_or_else(|| text.clone(), Owned::text);
        };
        self.edit_definitions(start, &mut print)?;
        // No message about a table comes for its types.
        callbacks::announce_change(start.extension.constraints);
        let now = catalog::current()?;
        for holder in &self.holders {
            now.require_sound(holder.table.oid)?;
            let table = now.registered(holder.table.oid)?;
            Records::with(&now, |records| {
                records.refile(table, |record| {
                    holder.each_of_record(record, &mut print);
                    Ok(true)
                })
            })?;
            acting::as_owner(table.oid, || bulk::reindex(&[table.id]))?;
        }
        Ok(())
    }

    /// Refuses a command that has changed the attributes of a type in a relation without naming that type.
    pub fn require_no_other(&self, start: &Catalog, now: &Catalog) -> Result<()> {
        let others = start.tables.values().filter(|table| self.holders.iter().all(|it| it.table.oid != table.oid));
        for table in others.filter(|table| table.description.is_guarded()) {
            for was in table.columns.iter().filter(|column| column.attribute_count > 0) {
                let attributes = now.descriptions.get(&table.oid).into_iter().flat_map(|it| &it.attributes);
                let mut same = attributes.filter(|is| (is.number, is.base) == (was.number, was.base));
                if same.any(|is| nested::attribute_count(is.base) != was.attribute_count) {
                    let error = Code::InUse.error(format!("the command changes a composite type in {}", was.title));
                    return Err(error.hint("Change that type first, with ALTER TYPE."));
                }
            }
        }
        Ok(())
    }
}
