//! Gives a request's names and values their meaning.

use crate::catalog::column::Column;
use crate::catalog::constraint;
use crate::catalog::table::{Table, find_name};
use crate::error::{Code, Error, Result};
use crate::pg::object::{ColumnDefault, Right};
use crate::update::session::Engine;
use crate::value::Type;
use crate::words::{json_string, shorten};
use crate::{settings, watch};
use chase_engine::request::{self, Cell, Json, Row, Rows, ShapeError};
use chase_engine::{Atom, Constants, Kind, Limit, NullId, Selector, Term, Wanted};
use rustc_hash::FxHashMap;
use smallvec::SmallVec;
use std::collections::BTreeMap;
use std::fmt::{self, Display, Formatter};

const SHAPE: &str = r#"A request looks like this: {"authors": [["Elin", "P269"], {"author": "Nils", "paper": null}]}."#;

/// A JSON path into the request.
#[derive(Clone, Copy)]
struct Path<'a> {
    relation: &'a str,
    row: Option<usize>,
    cell: Option<Step<'a>>,
}

#[derive(Clone, Copy)]
enum Step<'a> {
    Index(usize),
    Key(&'a str),
}

impl Display for Path<'_> {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        f.write_str("$")?;
        for step in [Some(Step::Key(self.relation)), self.row.map(Step::Index), self.cell].into_iter().flatten() {
            match step {
                Step::Index(index) => write!(f, "[{index}]")?,
                Step::Key(key)
                    if key.len() < 64 && key.chars().all(|c| c.is_alphanumeric() || c == '_') && !key.is_empty() =>
                {
                    write!(f, ".{key}")?
                }
                Step::Key(key) => write!(f, ".{}", json_string(&shorten(key)))?,
            }
        }
        Ok(())
    }
}

/// For each column its value, unless it is left out, and the path to that.
type Cells<'r, 'p> = SmallVec<[(Option<Cell<'r>>, Path<'p>); 4]>;

pub struct Request<'r>(BTreeMap<String, Json<'r>>);

/// The named nulls of an insertion.
pub type Names = BTreeMap<String, NullId>;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    /// Needs this right on the tables that it names.
    Update(Right),
    /// Needs no right to write, and leaves volatile defaults alone.
    Preview,
}

fn bad(message: impl Into<String>) -> Error {
    Code::BadRequest.error(message)
}

fn constant(json: Json, column: &Column, typmod: i32, constants: &Constants) -> Result<Term> {
    let text = if column.type_ == Type::Jsonb { Some(json.get().into()) } else { request::scalar(json) };
    let not_scalar = || {
        bad(format!("{} cannot take {}", column.title, request::describe(json)))
            .hint(format!("Its type is {}.", column.type_name))
    };
    Ok(constants.term(&constraint::constant(&text.ok_or_else(not_scalar)?, column, typmod, Code::BadRequest)?))
}

impl<'r> Request<'r> {
    pub fn parse(text: &'r str) -> Result<Self> {
        request::relations(text).map(Self).map_err(|error| bad(error.message).at("$").hint(SHAPE))
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    fn each_row(
        &self,
        engine: &mut Engine,
        right: Right,
        mut take: impl FnMut(&mut Engine, &Table, Cells<'r, '_>, Path) -> Result<()>,
    ) -> Result<()> {
        let mut count = 0;
        for (key, json) in &self.0 {
            let path = Path { relation: key, row: None, cell: None };
            let shape = |error: ShapeError| bad(error.message).at(Path { row: error.row, ..path }).hint(SHAPE);
            let table = engine.store().catalog.lookup(key).map_err(|error| error.at(path))?;
            table.require(right)?;
            let rows = Rows::new(json, table.columns.len(), table.columns.iter().any(|column| column.name == "const"))
                .map_err(shape)?;
            for row in rows.iter() {
                watch::tick()?;
                count += 1;
                if count > settings::MAX_CHANGES.get() {
                    return Err(Error::Engine(Limit::Changes(count as usize - 1).into()));
                }
                let (place, row) = row.map_err(shape)?;
                let path = Path { row: place, ..path };
                take(engine, table, cells(table, &row, path, rows.are_values())?, path)?;
            }
        }
        Ok(())
    }

    /// The request as atoms to insert.
    pub fn atoms(&self, engine: &mut Engine, purpose: Purpose, names: &mut Names) -> Result<Vec<Atom>> {
        let mut reader = Insertion { purpose, names, defaults: FxHashMap::default(), unevaluated: 0 };
        let mut atoms = Vec::new();
        self.each_row(
            engine,
            if let Purpose::Update(right) = purpose { right } else { Right::Select },
            |engine, table, cells, _| {
                let term = |(column, (cell, path)): (&Column, (_, Path))| {
                    reader.term(engine, table, column, cell).map_err(|error| error.at(path))
                };
                atoms.push(Atom {
                    relation: table.id,
                    terms: table.columns.iter().zip(cells).map(term).collect::<Result<_>>()?,
                });
                Ok(())
            },
        )?;
        Ok(atoms)
    }

    /// The request as rows to look for, and the stored atoms that these match.
    pub fn matches(&self, engine: &mut Engine, right: Right) -> Result<(Vec<Selector>, Vec<Atom>)> {
        let (mut selectors, mut atoms) = (Vec::new(), Vec::new());
        self.each_row(engine, right, |engine, table, cells, path| {
            if cells.iter().all(|(cell, _)| cell.is_none()) {
                return Err(bad("a row without columns would match every atom")
                    .at(path)
                    .hint("Give a column, or use DELETE or TRUNCATE."));
            }
            let (mut names, constants) = (Vec::new(), engine.store().constants);
            let wanted = |(column, (cell, path)): (&Column, (_, Path))| {
                Ok(match cell {
                    None => Wanted::Any,
                    Some(Cell::Null) => Wanted::AnyNull,
                    Some(Cell::Label(_)) if !column.holds_labels() => return Err(column.no_labels().at(path)),
                    Some(Cell::Label(label)) => Wanted::Is(Term::Null(label)),
                    Some(Cell::Constant(json)) => {
                        Wanted::Is(constant(json, column, -1, constants).map_err(|error| error.at(path))?)
                    }
                    Some(Cell::Name(name)) => {
                        Wanted::Named(names.iter().position(|other| *other == name).unwrap_or_else(|| {
                            names.push(name);
                            names.len() - 1
                        }))
                    }
                })
            };
            let selector = Selector {
                relation: table.id,
                columns: table.columns.iter().zip(cells).map(wanted).collect::<Result<_>>()?,
            };
            atoms.extend(engine.select(&selector)?);
            selectors.push(selector);
            Ok(())
        })?;
        Ok((selectors, atoms))
    }
}

fn cells<'r, 'p>(table: &Table, row: &'p Row<'r>, path: Path<'p>, bare: bool) -> Result<Cells<'r, 'p>> {
    let arity = table.columns.len();
    match row {
        Row::Positional(values) if values.len() != arity => {
            let error = bad(format!("{} has {arity} columns but the row has {}", table.name(), values.len()));
            Err(error.at(path).hint(format!("Its columns are {}.", table.column_list())))
        }
        Row::Positional(values) => Ok(values
            .iter()
            .enumerate()
            .map(|(at, json)| (Some(Cell::of(json)), Path { cell: (!bare).then_some(Step::Index(at)), ..path }))
            .collect()),
        Row::Named(values) => {
            let mut cells: Cells = (0..arity).map(|_| (None, path)).collect();
            for (key, json) in values {
                let path = Path { cell: Some(Step::Key(key)), ..path };
                let at = find_name(key, table.columns.iter().map(|column| &column.name))
                    .ok_or_else(|| table.unknown_column(&shorten(key)).at(path))?;
                if std::mem::replace(&mut cells[at], (Some(Cell::of(json)), path)).0.is_some() {
                    return Err(bad(format!("{} is given twice", table.columns[at].title))
                        .at(path)
                        .hint("Give it once."));
                }
            }
            Ok(cells)
        }
    }
}

struct Insertion<'n> {
    purpose: Purpose,
    names: &'n mut Names,
    defaults: FxHashMap<(u32, i16), Option<ColumnDefault>>,
    unevaluated: usize,
}

impl Insertion<'_> {
    fn term(&mut self, engine: &mut Engine, table: &Table, column: &Column, cell: Option<Cell>) -> Result<Term> {
        let constants = engine.store().constants;
        let cell = match cell {
            Some(cell) => cell,
            None => match self.default(table, column, constants)? {
                Term::Blank => Cell::Null,
                Term::Null(label) => Cell::Label(label),
                constant => return Ok(constant),
            },
        };
        match cell {
            Cell::Constant(json) => constant(json, column, column.typmod, constants),
            Cell::Null if column.holds_labels() => Ok(Term::Null(engine.new_null(false))),
            Cell::Null if column.nullable => Ok(Term::Blank),
            Cell::Null => {
                Err(bad(format!("{} is NOT NULL and holds no labels, so it cannot be unknown", column.title))
                    .hint(column.label_hint("Give it a value")))
            }
            _ if !column.holds_labels() => Err(column.no_labels()),
            Cell::Name(name) => Ok(Term::Null(*self.names.entry(name.into()).or_insert_with(|| engine.new_null(true)))),
            Cell::Label(label) if engine.occurs(label)? => Ok(Term::Null(label)),
            Cell::Label(label) => Err(bad(format!("the label {label} occurs nowhere"))
                .hint("For a new null, write null or a name such as \"_:p\".")),
        }
    }

    /// SQL NULL if there is none.
    fn default(&mut self, table: &Table, column: &Column, constants: &Constants) -> Result<Term> {
        match self
            .defaults
            .entry((table.id.0, column.number))
            .or_insert_with(|| ColumnDefault::of(table.oid, column.number))
        {
            None => Ok(Term::Blank),
            Some(default) if default.volatile && self.purpose == Purpose::Preview => {
                // Of a kind that no column has, so it equals nothing stored.
                self.unevaluated += 1;
                Ok(constants.intern(Kind(0), format!("default:{}:{}", column.name, self.unevaluated).as_bytes(), b""))
            }
            Some(default) => Ok(column.read(default.evaluate()?, constants)),
        }
    }
}
