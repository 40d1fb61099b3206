//! Names in users' text that would not be read as they were meant.

use crate::pg::error::{Code, Result, list, shorten};
use crate::pg::{guard, object};
use chase_engine::syntax::{Atom, Name, Term};
use rustc_hash::{FxHashMap, FxHashSet};
use std::cell::RefCell;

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

/// Among statements with `?x` variables, one without any is likely to mean its bare words as constants.
pub fn warn_of_mixed_styles<'a, A: Iterator<Item = &'a Atom>>(statements: impl Iterator<Item = (bool, A)> + Clone) {
    if !statements.clone().any(|(sigils, _)| sigils) {
        return;
    }
    let mut seen = FxHashSet::default();
    let arguments =
        statements.filter(|(sigils, _)| !sigils).flat_map(|(_, atoms)| atoms).flat_map(|atom| &atom.arguments);
    let words = arguments.filter_map(|argument| match &argument.term {
        Term::Variable(name) if seen.insert(name) => Some((shorten(name), argument.position)),
        _ => None,
    });
    let (names, positions): (Vec<_>, Vec<_>) = words.unzip();
    if let Some(position) = positions.first() {
        guard::warn(
            &format!("bare words are read as variables from {position} on: {}", list(names.into_iter(), ", ")),
            "Other statements of the text have ?x variables, and there bare words are constants.",
            "Quote the constants, or write the variables with ?.",
        );
    }
}

/// SQL's words for constants are variables here, like any bare word.
pub fn warn_of_keywords<'a>(atoms: impl Iterator<Item = &'a Atom>) {
    let is_keyword = |name: &&str| ["true", "false", "null"].iter().any(|word| name.eq_ignore_ascii_case(word));
    let mut arguments = atoms.flat_map(|atom| &atom.arguments);
    if let Some((word, position)) = arguments.find_map(|it| Some((it.term.variable().filter(is_keyword)?, it.position)))
    {
        guard::warn(
            &format!("{word} is read as a variable at {position}"),
            "It matches any value.",
            "For a boolean, write 'true' or 'false' in quotes.",
        );
    }
}
