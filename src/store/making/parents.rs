//! Gives the foreign keys of a row that is being made their parents.

use super::{DefaultValue, Fill, Holder, MOST_TRIES, Maker, Needed, Row, given, refusal};
use crate::catalog::description::{Attribute, ForeignKey};
use crate::catalog::stand_in;
use crate::catalog::table::Table;
use crate::pg::error::Result;
use crate::pg::{object, progress};
use crate::store::bounds::Bounds;
use crate::store::locks::{Sides, Topic};
use crate::store::placeholders::Facts;
use crate::store::rows::Values;
use pgrx::pg_sys::Oid;

impl Maker<'_> {
    /// Fills the key's missing columns, and sees that it has a parent. With a `seed`, that parent is
    /// for this row alone.
    pub(super) fn point(
        &mut self,
        table: &Table,
        key: &ForeignKey,
        row: &mut Row,
        facts: &Facts,
        seed: Option<u64>,
    ) -> Result<()> {
        let Ok(parent) = self.catalog.registered(key.parent).cloned() else { return Ok(()) };
        let referenced = parent.description.referenced_by(key);
        if key.columns.iter().any(|name| row.get(name).is_some_and(|fill| fill.text().is_none())) {
            return Ok(());
        }
        let pairs = key.columns.iter().zip(&referenced);
        let open: Vec<(&Attribute, &Attribute)> = pairs
            .clone()
            .filter(|(name, _)| !row.contains_key(*name))
            .filter_map(|(name, target)| table.description.attribute(name).zip(parent.description.attribute(target)))
            .collect();
        let known: Values = pairs
            .clone()
            .filter_map(|(name, target)| Some(((*target).clone(), row.get(name)?.text()?.clone())))
            .collect();
        let with = |texts: &[String]| -> Values {
            known
                .clone()
                .into_iter()
                .chain(open.iter().zip(texts).map(|((_, target), text)| (target.name.clone(), text.clone())))
                .collect()
        };
        let Some(texts) = self.choose_parent(table, (key, &parent), &open, seed, &with)? else {
            row.extend(
                open.iter().filter(|(column, _)| !column.not_null).map(|(column, _)| (column.name.clone(), Fill::Null)),
            );
            return Ok(());
        };
        let values = with(&texts);
        self.need(Topic::Kept, Sides::READ, &parent, &values)?;
        row.extend(open.iter().zip(texts).map(|((column, _), text)| (column.name.clone(), Fill::MadeUp(text))));
        let is_being_made = |(oid, row): &(Oid, Row)| {
            *oid == parent.oid && values.iter().all(|(name, text)| row.get(name).and_then(Fill::text) == Some(text))
        };
        if self.stack.iter().any(is_being_made) || self.holder(&parent, &values)? != Holder::Nobody {
            return Ok(());
        }
        let fill = |(name, target): (&String, &&String)| ((*target).clone(), row[name].clone());
        let mut needed: Row = pairs.map(fill).collect();
        let supplied: Vec<String> =
            needed.iter().filter(|(_, fill)| matches!(fill, Fill::Known(_))).map(|(name, _)| name.clone()).collect();
        let facts = Facts {
            member: supplied.len() < values.len(),
            key: values,
            supplied,
            made: object::now(),
            ..facts.clone()
        };
        self.need(Topic::Made, Sides::BOTH, &parent, &facts.key)?;
        self.expect(&parent, &facts);
        self.complete(&parent, &mut needed, &facts, &[], true)?;
        self.needed.push(Needed { table: parent, row: needed, facts });
        Ok(())
    }

    /// Values for a foreign key's open columns, each given with the column that it points to;
    /// `None` if SQL NULL will do. `with` makes the whole key of them.
    fn choose_parent(
        &mut self,
        table: &Table,
        (key, parent): (&ForeignKey, &Table),
        open: &[(&Attribute, &Attribute)],
        seed: Option<u64>,
        with: &dyn Fn(&[String]) -> Values,
    ) -> Result<Option<Vec<String>>> {
        let all = |value: &dyn Fn(&Attribute, &Attribute) -> Option<String>| -> Option<Vec<String>> {
            open.iter().map(|(column, target)| value(column, target)).collect()
        };
        if let Some(texts) =
            all(&|column, _| given(table, &column.name).cloned()).filter(|texts| seed.is_none() || texts.is_empty())
        {
            return Ok(Some(texts));
        }
        let mut defaults = Vec::new();
        // Deleting a real parent that was only guessed must not cascade into real children.
        for (column, _) in open.iter().filter(|_| !key.cascades) {
            if let DefaultValue::Steady(text, _) = self.default(table, column)? {
                defaults.push(text);
            }
        }
        if seed.is_none() && defaults.len() == open.len() && self.holder(parent, &with(&defaults))? != Holder::Nobody {
            return Ok(Some(defaults));
        } else if open.iter().any(|(column, _)| !column.not_null) {
            return Ok(None);
        }
        let ready = match seed {
            None => all(&|_, target| given(parent, &target.name).cloned()),
            // Members for one row each would never end a cycle, so it closes on the row that began it.
            Some(_) => self
                .stack
                .iter()
                .find(|(oid, _)| *oid == parent.oid)
                .and_then(|(_, row)| all(&|_, target| row.get(&target.name)?.text().cloned())),
        };
        if ready.is_some() {
            return Ok(ready);
        }
        if !self.bounds.contains_key(&parent.oid) {
            self.bounds.insert(parent.oid, Bounds::of(&self.catalog.extension, parent)?.into());
        }
        let (first, bounds) = (seed.unwrap_or(0), self.bounds[&parent.oid].clone());
        // Where another column can tell members apart, those that choose the partition stay put.
        let has_free_column = open.iter().any(|(_, target)| !bounds.limits(target));
        for n in first..first + MOST_TRIES {
            progress::tick()?;
            let value = |column: &Attribute, target: &Attribute| {
                if bounds.limits(target) {
                    let given = given(parent, &target.name).filter(|_| has_free_column).cloned();
                    return given.or_else(|| bounds.value(target, if has_free_column { 0 } else { n - first }));
                }
                let narrower = if stand_in::capacity(column) < stand_in::capacity(target) { column } else { target };
                stand_in::distinct(narrower, n).or_else(|| stand_in::plain(target).filter(|_| n == first))
            };
            let Some(texts) = all(&value) else { break };
            match self.holder(parent, &with(&texts))? {
                Holder::Nobody => return Ok(Some(texts)),
                Holder::Member if seed.is_none() => return Ok(Some(texts)),
                _ => {}
            }
        }
        Err(refusal(format!(
            "a placeholder in {} needs an unknown member in {}, and no key is free for it",
            table.name(),
            parent.name()
        )))
    }
}
