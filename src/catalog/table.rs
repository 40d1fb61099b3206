//! A registered table: what the system catalogs say of it, and the relation made of that.

use super::column::{Column, LABEL_WIDTH};
use super::names::Names;
use crate::catalog::value::Type;
use crate::pg::error::{Code, Error, Result};
use crate::pg::object;
use crate::pg::rights::{self, Right};
use chase_engine::{Relation, RelationId, Unknowns};
use pgrx::pg_sys::Oid;
use serde::{Deserialize, Serialize};
use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Choice {
    Label,
    Null,
}

/// A row of `chase_relations`.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
pub struct Registration {
    pub id: u32,
    pub relation: Oid,
    pub columns: Vec<String>,
    pub unknowns: BTreeMap<String, Choice>,
}

/// A row of `describe.sql`.
#[derive(Clone, Debug, PartialEq, Deserialize)]
pub struct Description {
    pub oid: Oid,
    /// With its schema, and quoted.
    pub name: String,
    pub partitioned: bool,
    /// The table and all its partitions.
    pub members: Vec<Oid>,
    /// Why it cannot be a relation.
    pub refusal: Option<String>,
    /// The members that have our triggers.
    guarded: Vec<Oid>,
    /// The tables that its foreign keys point to.
    pub references: Vec<Oid>,
    /// The columns that foreign keys point to.
    pub referenced: Vec<String>,
    /// Users' own, on any member.
    pub has_triggers: bool,
    has_checks: bool,
    pub has_deferrable_key: bool,
    /// The composite type of a typed table, as a relation.
    pub of_type: Option<Oid>,
    keys: Vec<Vec<i16>>,
    pub attributes: Vec<Attribute>,
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
pub struct Attribute {
    pub name: String,
    pub number: i16,
    type_name: String,
    pub type_oid: Oid,
    pub base: Oid,
    pub base_name: String,
    pub typmod: i32,
    pub not_null: bool,
    not_validated: bool,
    pub generated: bool,
    /// "a" for ALWAYS, "d" for BY DEFAULT, else empty.
    pub identity: String,
    pub enum_values: Option<Vec<String>>,
    loose_collation: Option<String>,
}

pub struct Table {
    pub id: RelationId,
    pub oid: Oid,
    pub registration: Registration,
    pub description: Description,
    pub columns: Vec<Column>,
    pub relation: Relation,
    /// What is learnt of the table elsewhere holds for as long as this stays the same.
    pub stamp: RefCell<Rc<()>>,
}

/// Finds a key first as an exact name, then as an SQL name.
pub fn find_name<'a>(
    key: &str,
    mut names: impl Iterator<Item = &'a String> + Clone,
    long: &Names,
) -> Result<Option<usize>> {
    if let Some(exact) = names.clone().position(|name| name == key) {
        return Ok(Some(exact));
    }
    let parsed = chase_engine::syntax::parse_name(key).filter(|name| name.schema.is_none());
    let parsed = parsed.map(|parsed| long.cut(&parsed.name)).transpose()?;
    Ok(parsed.and_then(|parsed| names.position(|name| *name == parsed)))
}

impl Description {
    /// False during a restore, which adds our triggers last and, with --clean, drops them first.
    pub fn is_guarded(&self) -> bool {
        self.guarded.contains(&self.oid)
    }

    pub fn attribute(&self, name: &str) -> Option<&Attribute> {
        self.attributes.iter().find(|attribute| attribute.name == name)
    }

    pub fn unknown_column(&self, name: &str) -> Error {
        let names = self.attributes.iter().map(|attribute| object::display(&attribute.name));
        Code::UnknownColumn.error(format!("{} has no column {}", self.name, object::quote(name))).nearest(name, names)
    }

    fn column(&self, name: &str, choice: Option<Choice>) -> Result<Column> {
        let attribute = self.attribute(name).ok_or_else(|| self.unknown_column(name))?;
        let title = format!("column {} of {}", object::quote(name), self.name);
        let refuse = |what: String| {
            Code::Unsupported
                .error(format!("{title} {what}"))
                .hint("Leave it out of the relation: chase_register(table, columns => ...).")
        };
        let Attribute { type_name, typmod, .. } = attribute;
        let type_ = Type::of(attribute.base, attribute.enum_values.is_some())
            .ok_or_else(|| refuse(format!("has the unsupported type {type_name}")))?;
        if let Some(collation) = &attribute.loose_collation {
            return Err(refuse(format!("has the nondeterministic collation {collation}")));
        } else if attribute.generated {
            return Err(refuse("is generated".into()));
        }
        let unknowns = match (choice, type_) {
            (Some(Choice::Label), Type::Text | Type::Uuid | Type::Integer { bits: 32 | 64 }) => Unknowns::Label,
            (Some(Choice::Label), _) => {
                let error = Code::BadRequest.error(format!("{title} has type {type_name}, which cannot hold labels"));
                return Err(error.hint("Only text, integer, bigint and uuid columns can."));
            }
            (None, Type::Text) if Column::width(type_, *typmod).is_none_or(|width| width >= LABEL_WIDTH) => {
                Unknowns::Label
            }
            _ => Unknowns::Blank { chosen: choice.is_some() },
        };
        Ok(Column {
            name: name.into(),
            title,
            number: attribute.number,
            type_,
            type_oid: attribute.type_oid,
            type_name: type_name.clone(),
            typmod: *typmod,
            cast: (attribute.type_oid != attribute.base).then(|| attribute.base_name.clone()),
            enum_values: attribute.enum_values.clone().unwrap_or_default(),
            unknowns,
            nullable: !attribute.not_null,
            holds_blanks: !attribute.not_null || attribute.not_validated,
        })
    }
}

impl Table {
    pub fn new(registration: Registration, description: Description) -> Result<Self> {
        if let Some(refusal) =
            description.refusal.as_deref().or(registration.columns.is_empty().then_some("has no columns"))
        {
            let error = Code::Unsupported.error(format!("{} {refusal}", description.name));
            return Err(error.hint("A relation is an ordinary or partitioned table that is logged and has no rules."));
        }
        let column = |name: &String| description.column(name, registration.unknowns.get(name).copied());
        let columns = registration.columns.iter().map(column).collect::<Result<Vec<_>>>()?;
        let key = |numbers: &Vec<i16>| {
            numbers.iter().map(|number| columns.iter().position(|column| column.number == *number)).collect()
        };
        let relation = Relation {
            columns: columns
                .iter()
                .map(|column| chase_engine::Column {
                    unknowns: column.unknowns,
                    nullable: column.nullable,
                    holds_blanks: column.holds_blanks,
                })
                .collect(),
            keys: description.keys.iter().filter_map(key).collect(),
            partial: description.attributes.iter().filter(|attribute| !attribute.generated).count() > columns.len(),
            checked: description.has_checks || !description.references.is_empty(),
            watched: description.has_triggers,
            referenced: !description.referenced.is_empty(),
        };
        Ok(Self {
            id: RelationId(registration.id),
            oid: description.oid,
            registration,
            description,
            columns,
            relation,
            stamp: RefCell::default(),
        })
    }

    /// After a change that its description does not show, such as a new index.
    pub fn restamp(&self) {
        self.stamp.take();
    }

    /// For SQL text.
    pub fn sql(&self) -> &str {
        &self.description.name
    }

    /// As `regclass` prints it for the caller.
    pub fn name(&self) -> String {
        object::table_name(self.oid)
    }

    pub fn column_list(&self) -> String {
        self.columns.iter().map(|column| object::quote(&column.name)).collect::<Vec<_>>().join(", ")
    }

    pub fn unknown_column(&self, name: &str) -> Error {
        if self.description.attribute(name).is_some() {
            let error = Code::UnknownColumn.error(format!(
                "column {} is not part of the relation {}",
                object::quote(name),
                self.name()
            ));
            return error.hint(format!("Its columns are {}. chase_register can change them.", self.column_list()));
        }
        self.description.unknown_column(name)
    }

    fn grants(&self, user: Oid, right: Right) -> bool {
        rights::may(user, right, self.oid, self.columns.iter().map(|column| column.number))
    }

    pub fn may(&self, right: Right) -> bool {
        self.grants(rights::current_user(), right)
    }

    /// Whether the user may see every atom.
    pub fn is_open_to(&self, user: Oid) -> bool {
        self.grants(user, Right::Select) && !rights::row_security_applies(user, self.oid)
    }

    pub fn require(&self, right: Right) -> Result<()> {
        if !self.may(right) {
            let name = if right == Right::Write {
                "INSERT, UPDATE or DELETE".into()
            } else {
                format!("{right:?}").to_uppercase()
            };
            let error = Code::Denied.error(format!("permission denied for table {}", self.name()));
            return Err(error.hint(format!("The call reaches this table, so it needs the {name} right on it.")));
        }
        require_all_rows(self.oid)
    }
}

pub fn require_all_rows(table: Oid) -> Result<()> {
    if rights::row_security_applies(rights::current_user(), table) {
        let error = Code::Denied.error(format!("row-level security applies to table {}", object::table_name(table)));
        return Err(error.hint(
            "Constraints cannot be kept over rows that are hidden. Use a role that bypasses row-level security.",
        ));
    }
    Ok(())
}

/// Keeps the rights that a foreign key lends away from the triggers and defaults of any other role.
pub fn require_trusted(table: Oid) -> Result<()> {
    if rights::is_lent() && !rights::includes(rights::owner(table), rights::current_user()) {
        let name = object::table_name(table);
        let error = Code::Denied.error(format!("a foreign key's action reaches table {name}, which has another owner"));
        return Err(error.hint("Register the table that the action starts from, so that it is chased as the caller."));
    }
    Ok(())
}
