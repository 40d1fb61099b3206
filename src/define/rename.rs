//! Carries a new name into the catalog.

use super::{constraints, register};
use crate::catalog::Catalog;

use crate::catalog::constraint::Constraint;
use crate::catalog::table::Registration;

use crate::pg::error::Result;
use crate::pg::object;
use chase_engine::syntax::Name;
use pgrx::pg_sys::Oid;

/// Saves each constraint that `edit` changes.
pub fn edit_constraints(catalog: &Catalog, mut edit: impl FnMut(&mut Constraint) -> Result<()>) -> Result<()> {
    for old in &catalog.constraints {
        let mut new = old.clone();
        edit(&mut new)?;
        if new.syntax.to_string() != old.syntax.to_string() {
            constraints::save(&catalog.extension, &new)?;
        }
    }
    Ok(())
}

pub fn column(catalog: &Catalog, registration: &Registration, old: &str, new: &str) -> Result<()> {
    edit_constraints(catalog, |constraint| {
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
    register::save(&catalog.extension, &renamed)
}

/// A constraint is bound to its tables whatever they are called; this keeps its text truthful.
pub fn table(catalog: &Catalog, table: Oid) -> Result<()> {
    let Some(name) = object::full_name(table) else { return Ok(()) };
    let short = Name { schema: None, name: name.name.clone() };
    edit_constraints(catalog, |constraint| {
        for (atom, _) in constraint.syntax.atoms_mut().zip(&constraint.tables).filter(|(_, oid)| **oid == table) {
            let stays_short = atom.relation.schema.is_none() && object::find(&short) == Some(table);
            atom.relation = if stays_short { short.clone() } else { name.clone() };
        }
        Ok(())
    })
}
