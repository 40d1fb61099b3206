//! Carries a new name into the catalog.

use super::{constraints, register};
use crate::catalog::Catalog;
use crate::catalog::column::Column;
use crate::catalog::constraint::Constraint;
use crate::catalog::table::Registration;
use crate::catalog::value::Type;
use crate::pg::error::Result;
use crate::pg::{object, types};
use chase_engine::RelationId;
use chase_engine::syntax::{Argument, Comparison, Name, Term};
use pgrx::pg_sys::Oid;
use std::collections::BTreeSet;

/// Saves each constraint that `edit` changes.
fn edit_constraints(catalog: &Catalog, mut edit: impl FnMut(&mut Constraint)) -> Result<()> {
    for old in &catalog.constraints {
        let mut new = old.clone();
        edit(&mut new);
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
    })
}

/// Returns the relations that have the value, whose null index is then out of date.
pub fn enum_value(catalog: &Catalog, type_oid: Oid, old: &str, new: &str) -> Result<Vec<RelationId>> {
    let was_renamed = |column: &Column| column.type_ == Type::Enum(type_oid);
    let holds = |column: &Column| was_renamed(column) || types::element(column.type_.carrier()) == Some(type_oid);
    let tables: Vec<_> = catalog.tables.values().filter(|table| table.columns.iter().any(holds)).collect();
    for table in catalog.tables.values() {
        let mut registration = table.registration.clone();
        let is_of_type = |name: &str| table.description.attribute(name).is_some_and(|column| column.base == type_oid);
        registration
            .stand_ins
            .iter_mut()
            .filter(|(name, text)| is_of_type(name) && *text == old)
            .for_each(|(_, text)| *text = new.into());
        if registration != table.registration {
            register::save(&catalog.extension, &registration)?;
        }
    }
    let respell = |argument: &mut Argument| {
        if argument.term.constant() == Some(old) {
            argument.term = Term::Text(new.into());
        }
    };
    edit_constraints(catalog, |constraint| {
        let mut variables = BTreeSet::new();
        for table in &tables {
            for (name, argument) in constraint.arguments(table.oid, &table.registration.columns) {
                let in_column = table.columns.iter().any(|column| column.name == name && was_renamed(column));
                if in_column {
                    variables.extend(argument.term.variable().map(String::from));
                    respell(argument);
                }
            }
        }
        for Comparison { sides, .. } in constraint.syntax.comparisons_mut() {
            if sides.iter().filter_map(|side| side.term.variable()).any(|name| variables.contains(name)) {
                sides.iter_mut().for_each(respell);
            }
        }
    })?;
    Ok(tables.iter().map(|table| table.id).collect())
}
