//! Carries a new name into the catalog.

use chase_engine::syntax::Name;
use pgrx::pg_sys::Oid;

use super::stored;
use crate::catalog;
use crate::catalog::Catalog;
use crate::catalog::constraint::Constraint;
use crate::catalog::table::Registration;
use crate::pg::error::Result;
use crate::pg::object;

/// Shows `edit` each constraint on these tables, and saves those that it changes.
pub fn edit_constraints(tables: &[Oid], mut edit: impl FnMut(&mut Constraint) -> Result<()>) -> Result<()> {
    stored::lock_constraints_on(&*catalog::extension()?, tables)?;
    let catalog = catalog::open(tables)?;
    for old in catalog.constraints.iter().filter(|it| it.tables.iter().any(|table| tables.contains(table))) {
        let mut new = old.clone();
        edit(&mut new)?;
        if new.syntax.to_string() != old.syntax.to_string() {
            stored::update_constraint(&catalog.extension, &new)?;
        }
    }
    Ok(())
}

pub fn column(catalog: &Catalog, registration: &Registration, old: &str, new: &str) -> Result<()> {
    edit_constraints(&[registration.relation], |constraint| {
        let arguments = constraint.arguments(registration.relation, &registration.columns);
        arguments
            .filter_map(|(_, argument)| argument.column.as_mut())
            .filter(|name| *name == old)
            .for_each(|name| *name = new.into());
        Ok(())
    })?;
    let mut renamed = registration.clone();
    renamed.columns.iter_mut().filter(|name| *name == old).for_each(|name| *name = new.into());
    let choice = renamed.unknowns.remove(old);
    renamed.unknowns.extend(choice.map(|choice| (new.into(), choice)));
    let stand_in = renamed.stand_ins.remove(old);
    renamed.stand_ins.extend(stand_in.map(|text| (new.into(), text)));
    stored::save_registration(&catalog.extension, &renamed)
}

/// A constraint is bound to its tables whatever they are called; this keeps its text truthful.
pub fn table(table: Oid) -> Result<()> {
    let Some(name) = object::full_name(table) else { return Ok(()) };
    let short = Name { schema: None, name: name.name.clone() };
    edit_constraints(&[table], |constraint| {
        for (atom, _) in constraint.syntax.atoms_mut().zip(&constraint.tables).filter(|(_, oid)| **oid == table) {
            let stays_short = atom.relation.schema.is_none() && object::find(&short) == Some(table);
            atom.relation = if stays_short { short.clone() } else { name.clone() };
        }
        Ok(())
    })
}
