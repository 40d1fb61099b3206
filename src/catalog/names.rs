//! Names in users' text that are longer than SQL allows.

use std::cell::RefCell;

use chase_engine::syntax::{Atom, Name};
use rustc_hash::FxHashMap;

use crate::pg::error::{Code, Result, shorten};
use crate::pg::{guard, object};

/// The long names of one call, by what they are cut to.
#[derive(Default)]
pub struct Names(RefCell<FxHashMap<String, String>>);

impl Names {
    /// Cuts the name with a notice, as SQL does, but refuses to make two names one.
    pub fn cut(&self, name: &str) -> Result<String> {
        let cut = object::cut(name);
        // No character is longer than 4 bytes, so nothing is cut to a name shorter than this.
        if cut.chars().count() < 15 {
            return Ok(cut);
        }
        match self.0.borrow_mut().insert(cut.clone(), name.into()) {
            Some(other) if other != name => {
                let message = format!("two different names are both cut to {}", object::quote(&cut));
                return Err(Code::NameTooLong.error(message).hint("Make them differ within their first 63 bytes."));
            }
            None if cut != name => {
                guard::notice(&format!("the name {} is cut to {}", object::quote(&shorten(name)), object::quote(&cut)))
            }
            _ => {}
        }
        Ok(cut)
    }

    pub fn cut_name(&self, name: &Name) -> Result<Name> {
        Ok(Name {
            schema: name.schema.as_ref().map(|schema| self.cut(schema)).transpose()?,
            name: self.cut(&name.name)?,
        })
    }

    pub fn cut_atoms<'a>(&self, atoms: impl Iterator<Item = &'a mut Atom>) -> Result<()> {
        for atom in atoms {
            atom.relation = self.cut_name(&atom.relation).map_err(|error| error.at(atom.position))?;
            for argument in &mut atom.arguments {
                let cut = argument.column.as_ref().map(|column| self.cut(column)).transpose();
                argument.column = cut.map_err(|error| error.at(argument.position))?;
            }
        }
        Ok(())
    }
}
