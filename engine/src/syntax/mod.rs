//! The text of constraints and queries. Printing a statement gives text that parses back to it.

mod lexer;
mod parser;

pub use parser::{parse_constraints, parse_name, parse_queries};
use std::fmt::{self, Display, Formatter, Write};

pub const MOST_TEXT_BYTES: usize = 4 << 20;
pub const MOST_ATOMS: usize = 1000;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Position {
    pub line: u32,
    pub column: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    Syntax,
    Unsupported,
    TooLarge,
}

#[derive(Debug, thiserror::Error)]
#[error("{message} at {position}")]
pub struct SyntaxError {
    pub fault: Fault,
    pub message: String,
    pub hint: String,
    pub position: Position,
}

/// A name as SQL reads it: folded to lower case unless it was quoted.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Name {
    pub schema: Option<String>,
    pub name: String,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Term {
    Variable(String),
    Anonymous,
    Text(String),
    Number(String),
}

#[derive(Clone, Debug)]
pub struct Argument {
    pub column: Option<String>,
    pub term: Term,
    pub position: Position,
}

#[derive(Clone, Debug)]
pub struct Atom {
    pub relation: Name,
    pub arguments: Vec<Argument>,
    pub position: Position,
}

#[derive(Clone, Debug)]
pub struct Constraint {
    pub name: Option<String>,
    /// The name is in quotes, and so is an SQL name.
    pub quoted_name: bool,
    pub body: Vec<Atom>,
    pub marked: usize,
    /// The mark is `[!]`.
    pub restricts: bool,
    pub head: Vec<Atom>,
    pub position: Position,
    /// It has `?x` variables, so its bare words are constants.
    pub sigils: bool,
}

#[derive(Clone, Debug)]
pub struct Query {
    pub head: Atom,
    pub body: Vec<Atom>,
    pub sigils: bool,
}

impl Constraint {
    pub fn atoms(&self) -> impl Iterator<Item = &Atom> {
        self.body.iter().chain(&self.head)
    }

    pub fn atoms_mut(&mut self) -> impl Iterator<Item = &mut Atom> {
        self.body.iter_mut().chain(&mut self.head)
    }
}

impl Display for Position {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        write!(f, "line {}, column {}", self.line, self.column)
    }
}

fn quoted(f: &mut Formatter, text: &str, quote: char) -> fmt::Result {
    write!(f, "{quote}{}{quote}", text.replace(quote, &format!("{quote}{quote}")))
}

fn identifier(f: &mut Formatter, name: &str) -> fmt::Result {
    let plain = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit() || c == '_';
    let bare = name.starts_with(|c: char| c.is_ascii_lowercase()) && name.chars().all(plain) && name != "false";
    if bare { f.write_str(name) } else { quoted(f, name, '"') }
}

impl Display for Name {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        if let Some(schema) = &self.schema {
            identifier(f, schema)?;
            f.write_char('.')?;
        }
        identifier(f, &self.name)
    }
}

impl Atom {
    fn write(&self, f: &mut Formatter, sigil: &str) -> fmt::Result {
        write!(f, "{}(", self.relation)?;
        for (index, argument) in self.arguments.iter().enumerate() {
            f.write_str(if index > 0 { ", " } else { "" })?;
            if let Some(column) = &argument.column {
                identifier(f, column)?;
                f.write_str(": ")?;
            }
            match &argument.term {
                Term::Variable(name) => write!(f, "{sigil}{name}")?,
                Term::Anonymous => f.write_char('_')?,
                Term::Text(text) => quoted(f, text, '\'')?,
                Term::Number(digits) => f.write_str(digits)?,
            }
        }
        f.write_char(')')
    }
}

impl Display for Atom {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        self.write(f, "")
    }
}

/// Prints the constraint without its name.
impl Display for Constraint {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        let needs_sigil =
            |argument: &Argument| matches!(&argument.term, Term::Variable(name) if !parser::is_bare_variable(name));
        let sigil = if self.atoms().flat_map(|atom| &atom.arguments).any(needs_sigil) { "?" } else { "" };
        for (index, atom) in self.atoms().enumerate() {
            f.write_str(match index {
                0 => "",
                _ if index == self.body.len() => " -> ",
                _ => ", ",
            })?;
            f.write_str(match index == self.marked {
                true if self.restricts => "[!] ",
                true if index > 0 => "[-] ",
                _ => "",
            })?;
            atom.write(f, sigil)?;
        }
        Ok(())
    }
}
