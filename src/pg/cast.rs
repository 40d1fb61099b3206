//! A value as one of another type, by the cast that an assignment in SQL would use.

use std::ptr::null_mut;

use pgrx::pg_sys::{CoercionContext, CoercionForm, Datum, Expr, Node, Oid};

use super::error::{Code, Result};
use super::guard::catch;
use super::memory::scratch;
use super::owned::Owned;
use super::{sys as pg_sys, types};

unsafe extern "C-unwind" {
    fn evaluate_expr(expression: *mut Expr, type_oid: Oid, typmod: i32, collation: Oid) -> *mut Expr;
}

/// The cast applied to a constant, if there is such a cast.
fn expression(from: Oid, value: Option<Datum>, to: Oid, typmod: i32) -> Option<*mut Node> {
    // SAFETY: the constant is of its type, and the nodes live in the current memory context.
    unsafe {
        let constant = pg_sys::makeNullConst(from, -1, pg_sys::get_typcollation(from));
        ((*constant).constvalue, (*constant).constisnull) = (value.unwrap_or(0.into()), value.is_none());
        let (context, form) = (CoercionContext::COERCION_ASSIGNMENT, CoercionForm::COERCE_IMPLICIT_CAST);
        let cast = pg_sys::coerce_to_target_type(null_mut(), constant.cast(), from, to, typmod, context, form, -1);
        pg_sys::assign_expr_collations(null_mut(), cast);
        (!cast.is_null()).then_some(cast)
    }
}

/// `None` if there is no such cast. Else whether it gives the same value under all settings.
pub fn is_immutable(from: Oid, to: Oid) -> Option<bool> {
    // SAFETY: it is an expression.
    expression(from, None, to, -1).map(|cast| !unsafe { pg_sys::contain_mutable_functions(cast) })
}

/// Both types must be base types. The cast may be a user's function.
pub fn apply(value: &Owned, to: Oid, typmod: i32) -> Result<Owned> {
    let from = value.type_oid();
    if from == to && typmod < 0 {
        return Ok(value.clone());
    }
    let refusal = |what: &str| {
        let [from, to] = [from, to].map(types::sql_name);
        Code::Mismatch.error(format!("the cast from {from} to {to} {what}"))
    };
    // SAFETY: the result of evaluating an expression is a constant of its type.
    scratch(|| unsafe {
        let cast = expression(from, Some(value.datum_as(from)), to, typmod).ok_or_else(|| refusal("does not exist"))?;
        let result = &*catch(|| evaluate_expr(cast.cast(), to, typmod, Oid::INVALID))?.cast::<pg_sys::Const>();
        if result.constisnull { Err(refusal("gives SQL NULL")) } else { Ok(Owned::copy_of(to, result.constvalue)) }
    })
}

impl Owned {
    /// The value as one of another base type.
    pub fn cast(&self, to: Oid) -> Result<Self> {
        apply(self, to, -1)
    }
}
