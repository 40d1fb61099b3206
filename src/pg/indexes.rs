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
const MOST_EXPRESSIONS: usize = 8;
const LABEL_START: &[u8] = b"_:";

unsafe extern "C-unwind" {
    fn heap_attisnull(row: pg_sys::HeapTuple, column: i32, descriptor: pg_sys::TupleDesc) -> bool;
    fn heap_form_tuple(descriptor: pg_sys::TupleDesc, values: *mut Datum, nulls: *mut bool) -> pg_sys::HeapTuple;
    fn simple_heap_insert(table: Relation, row: pg_sys::HeapTuple);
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

/// An open b-tree, and what it holds of a row.
#[derive(Clone, Copy)]
pub(super) struct Index {
    pub relation: Relation,
    /// For each expression among its keys, the place of the column whose `chase_key` that is.
    shortened: [u16; MOST_EXPRESSIONS],
    rows: Rows,
}

/// The rows that an index has, by the place of a column.
#[derive(Clone, Copy)]
enum Rows {
    All,
    NotNull(u16),
    /// The text starts as a label does.
    Labelled(u16),
}

pub(super) type Indexes = SmallVec<[Index; 4]>;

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
    /// Learns what it holds. False if that takes an executor. `key_function` is `chase_key`.
    ///
    /// # Safety
    /// The index is open.
    pub unsafe fn read(&mut self, key_function: Oid) -> bool {
        let relation = self.relation;
        unsafe {
            let form = &*(*relation).rd_index;
            if (*(*relation).rd_rel).relam != pg_sys::BTREE_AM_OID || form.indisexclusion || !form.indimmediate {
                return false;
            }
            let has = |column: u32| !heap_attisnull((*relation).rd_indextuple, column as i32, null_mut());
            let (has_expressions, is_partial) =
                (has(pg_sys::Anum_pg_index_indexprs), has(pg_sys::Anum_pg_index_indpred));
            // Each call fills the relation's own copy.
            if has_expressions && (*relation).rd_indexprs.is_null() {
                pg_sys::RelationGetIndexExpressions(relation);
            }
            if is_partial && (*relation).rd_indpred.is_null() {
                pg_sys::RelationGetIndexPredicate(relation);
            }
            let expressions = nodes((*relation).rd_indexprs);
            if has_expressions == expressions.is_empty() {
                return false;
            }
            for (at, expression) in expressions.iter().enumerate() {
                match (self.shortened.get_mut(at), call_of(key_function, *expression)) {
                    (Some(shortened), Some((place, _))) => *shortened = place,
                    _ => return false,
                }
            }
            self.rows = match nodes((*relation).rd_indpred) {
                [] if !is_partial => Rows::All,
                &[test] => match call_of(pg_sys::F_STARTS_WITH.into(), test) {
                    Some((place, start)) if datum::bytes(start.constvalue) == LABEL_START => Rows::Labelled(place),
                    _ => return false,
                },
                _ => return false,
            };
            true
        }
    }

    /// The place of its first key's column, for an index on one.
    pub fn first_place(&self) -> u16 {
        // SAFETY: the index is open, and has a key.
        (unsafe { (*(*self.relation).rd_index).indkey.values.as_slice(1)[0] } - 1) as u16
    }

    /// Makes it leave out the rows whose first key is SQL NULL.
    pub fn skip_nulls(&mut self) {
        self.rows = Rows::NotNull(self.first_place());
    }
}

/// Opens all indexes of the table, as if each had every row and no expression.
///
/// # Safety
/// The table is open.
pub(super) unsafe fn open(table: Relation, lock: u32) -> Indexes {
    let mut open = Indexes::new();
    unsafe {
        let list = pg_sys::RelationGetIndexList(table);
        for cell in nodes(list) {
            let relation = pg_sys::index_open(*std::ptr::from_ref(cell).cast::<Oid>(), lock as _);
            open.push(Index { relation, shortened: [u16::MAX; MOST_EXPRESSIONS], rows: Rows::All });
        }
        pg_sys::list_free(list);
    }
    open
}

/// The locks stay until the transaction ends.
///
/// # Safety
/// Each is open, and is not used again.
pub(super) unsafe fn close(indexes: &[Index]) {
    indexes.iter().for_each(|index| unsafe { pg_sys::index_close(index.relation, pg_sys::NoLock as _) });
}

/// The numbers of the columns in which no row has a label, not even a row that this transaction has deleted: an index for
/// their labels has never had an entry. The table must be locked and not partitioned. `key_function` is `chase_key`.
pub fn unlabelled_columns(table: Oid, key_function: Oid) -> SmallVec<[i16; 4]> {
    // SAFETY: all are open until they are closed here.
    unsafe {
        let table = pg_sys::table_open(table, pg_sys::NoLock as _);
        let mut indexes = open(table, pg_sys::AccessShareLock);
        let unlabelled = |index: &mut Index| {
            let is_whole = (*(*index.relation).rd_index).indisvalid && index.read(key_function);
            let Rows::Labelled(place) = index.rows else { return None };
            // A b-tree gets its second page with its first entry, and keeps it.
            let pages = || pg_sys::RelationGetNumberOfBlocksInFork(index.relation, pg_sys::ForkNumber::MAIN_FORKNUM);
            (is_whole && pages() == 1).then_some(place as i16 + 1)
        };
        let columns = indexes.iter_mut().filter_map(unlabelled).collect();
        close(&indexes);
        pg_sys::table_close(table, pg_sys::NoLock as _);
        columns
    }
}

/// Stores one row in a heap and in its indexes.
///
/// # Safety
/// The table is a heap that is open and locked for writing, and `row` has a value of each column, in order.
pub(super) unsafe fn store(table: Relation, indexes: &[Index], row: &[Option<Datum>]) -> Result<()> {
    let (mut values, mut nulls) = datum::split(row);
    let (values, nulls) = (values.as_mut_ptr(), nulls.as_mut_ptr());
    unsafe {
        let tuple = catch(|| {
            let tuple = heap_form_tuple((*table).rd_att, values, nulls);
            simple_heap_insert(table, tuple);
            tuple
        })?;
        enter(table, indexes, row, &raw mut (*tuple).t_self)?;
        pg_sys::heap_freetuple(tuple);
    }
    Ok(())
}

/// Enters a stored row, and checks its unique keys.
///
/// # Safety
/// `row` has a value of each column of the table, in order, and is stored at `place`.
#[inline(never)]
pub(super) unsafe fn enter(
    table: Relation,
    indexes: &[Index],
    row: &[Option<Datum>],
    place: ItemPointer,
) -> Result<()> {
    let (mut values, mut nulls) = ([Datum::from(0); MOST_KEYS], [false; MOST_KEYS]);
    for Index { relation, shortened, rows } in indexes {
        let form = unsafe { &*(**relation).rd_index };
        let has_row = match *rows {
            Rows::All => true,
            Rows::NotNull(at) => row[at as usize].is_some(),
            Rows::Labelled(at) => {
                row[at as usize].is_some_and(|it| unsafe { datum::bytes(it) }.starts_with(LABEL_START))
            }
        };
        if !form.indisready || !has_row {
            continue;
        }
        let mut shortened = shortened.iter();
        for (at, number) in unsafe { form.indkey.values.as_slice(form.indnatts as usize) }.iter().enumerate() {
            let key = match usize::try_from(number - 1) {
                Ok(place) => row[place],
                Err(_) => row[*shortened.next().expect("each expression is known") as usize]
                    .map(|datum| datum::text_key(Typed { type_oid: pg_sys::TEXTOID, datum })),
            };
            (values[at], nulls[at]) = (key.unwrap_or(0.into()), key.is_none());
        }
        let check =
            if form.indisunique { IndexUniqueCheck::UNIQUE_CHECK_YES } else { IndexUniqueCheck::UNIQUE_CHECK_NO };
        let (values, nulls, mut info) = (values.as_mut_ptr(), nulls.as_mut_ptr(), pg_sys::IndexInfo::default());
        // A b-tree reads nothing of `info`.
        unsafe { catch(|| index_insert(*relation, values, nulls, place, table, check, false, &raw mut info))? };
    }
    Ok(())
}
