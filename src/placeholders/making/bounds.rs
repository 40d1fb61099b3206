//! Values that a partitioned table has room for, where the usual key of an unknown member has no partition.

use pgrx::pg_sys;
use serde::Deserialize;

use crate::catalog::description::Attribute;
use crate::catalog::extension::{Extension, Parameter};
use crate::catalog::table::Table;
use crate::pg::error::Result;

/// A row of `bounds.sql`.
#[derive(Deserialize)]
struct PartitionBound {
    column: String,
    /// Those of a list, or the start of a range.
    values: Vec<String>,
    /// That of a range over this column alone.
    end: Option<String>,
}

pub struct Bounds(Vec<PartitionBound>);

impl Bounds {
    pub fn of(extension: &Extension, table: &Table) -> Result<Self> {
        if !table.description.partitioned {
            return Ok(Self(Vec::new()));
        }
        extension.read(include_str!("bounds.sql"), &[Parameter::Table(table.oid)]).map(Self)
    }

    pub fn limits(&self, column: &Attribute) -> bool {
        self.0.iter().any(|bound| bound.column == column.name)
    }

    /// Value number `n`. Integers count down from the end of their range, where real rows come last.
    pub fn value(&self, column: &Attribute, n: u64) -> Option<String> {
        let PartitionBound { values, end, .. } = self.0.iter().rfind(|bound| bound.column == column.name)?;
        let greatest = match column.base {
            pg_sys::INT2OID => Some(i16::MAX.into()),
            pg_sys::INT4OID => Some(i32::MAX.into()),
            pg_sys::INT8OID => Some(i64::MAX),
            _ => None,
        };
        let Some((greatest, end)) = greatest.zip(end.as_ref()) else { return values.get(n as usize).cloned() };
        let value = end.parse().unwrap_or(greatest).checked_sub_unsigned(n + 1)?;
        (value >= values.first()?.parse().ok()?).then(|| value.to_string())
    }
}
