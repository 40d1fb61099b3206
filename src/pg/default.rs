//! Columns' defaults, which are users' code.

use super::acting;
use super::datum::Typed;
use super::error::Result;
use super::guard::catch;
use pgrx::PgRelation;
use pgrx::pg_sys::{self, Expr, ExprState, Oid};

unsafe extern "C-unwind" {
    fn expression_planner(expression: *mut Expr) -> *mut Expr;
    fn ExecInitExpr(expression: *mut Expr, parent: *mut pg_sys::PlanState) -> *mut ExprState;
}

/// A column's default. It lives in the memory context that was current.
pub struct ColumnDefault {
    expression: *mut Expr,
    state: Option<(*mut ExprState, *mut pg_sys::ExprContext)>,
    pub volatile: bool,
    pub immutable: bool,
}

impl ColumnDefault {
    pub fn of(table: Oid, column: i16) -> Result<Option<Self>> {
        // SAFETY: the relation is open while its default is built, and the expression is a copy.
        unsafe {
            let relation = PgRelation::with_lock(table, pg_sys::AccessShareLock as _);
            let built = pg_sys::build_column_default(relation.as_ptr(), column.into());
            drop(relation);
            if built.is_null() {
                return Ok(None);
            }
            let expression = catch(|| expression_planner(built.cast()))?;
            let volatile = pg_sys::contain_volatile_functions(expression.cast());
            let immutable = !pg_sys::contain_mutable_functions(expression.cast());
            Ok(Some(Self { expression, state: None, volatile, immutable }))
        }
    }

    pub fn evaluate(&mut self) -> Result<Option<Typed>> {
        let (mut null, expression) = (false, self.expression);
        let flag = &raw mut null;
        // SAFETY: this is `ExecEvalExpr`, in the context where the state keeps its caches.
        unsafe {
            let (state, context) = match self.state {
                Some(ready) => ready,
                None => {
                    (catch(|| ExecInitExpr(expression, std::ptr::null_mut()))?, pg_sys::CreateStandaloneExprContext())
                }
            };
            self.state = Some((state, context));
            let evaluate = (*state).evalfunc.expect("an initialised expression can be evaluated");
            let datum = acting::in_users_code(|| {
                catch(|| {
                    pg_sys::CurrentMemoryContext = (*context).ecxt_per_query_memory;
                    evaluate(state, context, flag)
                })
            })?;
            Ok((!null).then(|| Typed { type_oid: pg_sys::exprType(expression.cast()), datum }))
        }
    }
}
