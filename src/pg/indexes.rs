//! Keeps up a table's indexes without an executor, where they are plain b-trees or ours.
//!
//! The executor would compile the expressions of ours anew for each statement.

use super::datum::{self, Typed};
use super::error::Result;
use super::guard::catch;
use super::sys as pg_sys;
use pgrx::pg_sys::{Datum, IndexUniqueCheck, ItemPointer, List, Node, NodeTag, Oid, Relation};
use smallvec::SmallVec;
use std::ptr::null_mut;

const MOST_KEYS: usize = pg_sys::INDEX_MAX_KEYS as usize;
const LABEL_START: &[u8] = b"_:";

unsafe extern "C-unwind" {
    fn heap_attisnull(row: pg_sys::HeapTuple, column: i32, descriptor: pg_sys::TupleDesc) -> bool;
    fn index_insert(
        index: Relation,
        values: *mut Datum,
        nulls: *mut bool,
        place: ItemPointer,
        table: Relation,
        check: IndexUniqueCheck::Type,
        is_unchanged: bool,
        info: *mut pg_sys::IndexInfo,
    ) -> bool;
}

struct Index {
    relation: Relation,
    /// The place of each key's column in a row, and whether the index holds its `chase_key`.
    keys: SmallVec<[(u16, bool); 4]>,
    /// It has only the rows in which this text column starts as a label does.
    labelled: Option<u16>,
}

/// All indexes of a table, open.
pub(super) struct Indexes(SmallVec<[Index; 3]>);

/// # Safety
/// `list` is null or a list of nodes, which outlives the result.
unsafe fn nodes<'a>(list: *mut List) -> &'a [*mut Node] {
    unsafe { list.as_ref().map_or(&[], |list| std::slice::from_raw_parts(list.elements.cast(), list.length as usize)) }
}

/// The place of the column, and the constant, if the expression is a call of the function on those two.
///
/// # Safety
/// `node` is an expression of an index.
unsafe fn call_of<'a>(function: Oid, node: *mut Node) -> Option<(u16, &'a pg_sys::Const)> {
    let is = |node: *mut Node, tag| unsafe { (*node).type_ == tag };
    unsafe {
        let call = is(node, NodeTag::T_FuncExpr).then(|| &*node.cast::<pg_sys::FuncExpr>())?;
        let &[mut column, constant] = nodes(call.args) else { return None };
        while is(column, NodeTag::T_RelabelType) {
            column = (*column.cast::<pg_sys::RelabelType>()).arg.cast();
        }
        if call.funcid != function || !is(column, NodeTag::T_Var) || !is(constant, NodeTag::T_Const) {
            return None;
        }
        let (number, constant) = ((*column.cast::<pg_sys::Var>()).varattno, &*constant.cast::<pg_sys::Const>());
        u16::try_from(number - 1).ok().zip((!constant.constisnull).then_some(constant))
    }
}

impl Index {
    /// # Safety
    /// The index is open.
    unsafe fn read(relation: Relation, key_function: Oid) -> Option<Self> {
        unsafe {
            let form = &*(*relation).rd_index;
            if (*(*relation).rd_rel).relam != pg_sys::BTREE_AM_OID || form.indisexclusion || !form.indimmediate {
                return None;
            }
            let columns = form.indkey.values.as_slice(form.indnatts as usize);
            let is_partial =
                !heap_attisnull((*relation).rd_indextuple, pg_sys::Anum_pg_index_indpred as i32, null_mut());
            // Each call fills the relation's own copy.
            if columns.contains(&0) && (*relation).rd_indexprs.is_null() {
                pg_sys::RelationGetIndexExpressions(relation);
            }
            if is_partial && (*relation).rd_indpred.is_null() {
                pg_sys::RelationGetIndexPredicate(relation);
            }
            let (mut expressions, mut keys) = (nodes((*relation).rd_indexprs).iter(), SmallVec::new());
            for number in columns {
                keys.push(match u16::try_from(number - 1) {
                    Ok(place) => (place, false),
                    Err(_) => (call_of(key_function, *expressions.next()?)?.0, true),
                });
            }
            let labelled = match nodes((*relation).rd_indpred) {
                [] if !is_partial => None,
                &[test] => {
                    let (place, start) = call_of(pg_sys::F_STARTS_WITH.into(), test)?;
                    Some((datum::bytes(start.constvalue) == LABEL_START).then_some(place)?)
                }
                _ => return None,
            };
            Some(Self { relation, keys, labelled })
        }
    }
}

impl Indexes {
    /// `None` if one of them takes an executor. `key_function` is `chase_key`.
    ///
    /// # Safety
    /// The table is open, and locked for writing.
    pub unsafe fn open(table: Relation, key_function: Oid) -> Option<Self> {
        let mut open = Self(SmallVec::new());
        unsafe {
            for oid in pgrx::PgList::<Oid>::from_pg(pg_sys::RelationGetIndexList(table)).iter_oid() {
                let relation = pg_sys::index_open(oid, pg_sys::RowExclusiveLock as _);
                let Some(index) = Index::read(relation, key_function) else {
                    pg_sys::index_close(relation, pg_sys::RowExclusiveLock as _);
                    open.close();
                    return None;
                };
                open.0.push(index);
            }
        }
        Some(open)
    }

    /// The locks stay until the transaction ends.
    pub fn close(self) {
        // SAFETY: each is open, and this consumes their handles.
        self.0.iter().for_each(|index| unsafe { pg_sys::index_close(index.relation, pg_sys::NoLock as _) });
    }

    /// Enters a stored row, and checks its unique keys.
    ///
    /// # Safety
    /// `row` has a value of each column of the table, in order, and is stored at `place`.
    pub unsafe fn insert(&self, table: Relation, row: &[Option<Datum>], place: ItemPointer) -> Result<()> {
        let (mut values, mut nulls) = ([Datum::from(0); MOST_KEYS], [false; MOST_KEYS]);
        for Index { relation, keys, labelled } in &self.0 {
            let form = unsafe { &*(**relation).rd_index };
            let is_label =
                |at: u16| row[at as usize].is_some_and(|it| unsafe { datum::bytes(it) }.starts_with(LABEL_START));
            if !form.indisready || !labelled.is_none_or(is_label) {
                continue;
            }
            for (at, (column, is_short)) in keys.iter().enumerate() {
                let key =
                    |datum| if *is_short { datum::text_key(Typed { type_oid: pg_sys::TEXTOID, datum }) } else { datum };
                (values[at], nulls[at]) = row[*column as usize].map_or((0.into(), true), |datum| (key(datum), false));
            }
            let check =
                if form.indisunique { IndexUniqueCheck::UNIQUE_CHECK_YES } else { IndexUniqueCheck::UNIQUE_CHECK_NO };
            let (values, nulls, mut info) = (values.as_mut_ptr(), nulls.as_mut_ptr(), pg_sys::IndexInfo::default());
            // A b-tree reads nothing of `info`.
            unsafe { catch(|| index_insert(*relation, values, nulls, place, table, check, false, &raw mut info))? };
        }
        Ok(())
    }
}
