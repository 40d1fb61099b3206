//! The arguments and result of a function that SQL calls.

use std::cell::Cell;
use std::marker::PhantomData;

use pgrx::pg_sys::{Datum, FunctionCallInfo, Oid};

use super::datum::Typed;
use super::error::{Code, Result};
use super::global::Global;
use super::json::Document;
use super::memory::scratch;
use super::owned::Owned;
use super::{acting, datum, encoding, guard, progress, spi, sys as pg_sys};

/// The function of ours that is running.
static FUNCTION: Global<Cell<Option<Oid>>> = Global::new();

/// Whether the code that is running was called, however indirectly, by a function of ours.
pub(super) fn is_running() -> bool {
    FUNCTION.get().is_some()
}

/// The schema that the extension is installed in.
pub fn extension_schema() -> Oid {
    // SAFETY: a catalog lookup.
    unsafe { pg_sys::get_func_namespace(FUNCTION.get().expect("a call is running")) }
}

/// A result, or one field of a result's row.
pub enum Reply {
    Null,
    /// What `void` functions and statement triggers return.
    Nothing,
    Bool(bool),
    /// A bigint, or the microseconds of a timestamp.
    Int(i64),
    Text(String),
    /// A `jsonb`, from its text.
    Json(String),
    Name(String),
    Table(Oid),
    Value(Owned),
    /// What a `BEFORE` row trigger returns to have the row written, with new values in these columns.
    Row(Vec<(&'static str, Option<Owned>)>),
}

impl Reply {
    /// Its datum in the current memory context, for a place that expects this type.
    fn datum(&self, expected: Oid) -> Result<Option<Datum>> {
        let value = match self {
            Self::Null => return Ok(None),
            Self::Nothing | Self::Row(_) => unreachable!("it is no value"),
            Self::Bool(value) => &Owned::from_bits(expected, (*value).into()),
            Self::Int(value) => &Owned::from_bits(expected, *value),
            Self::Table(oid) => &Owned::from_oid(expected, *oid),
            Self::Text(text) | Self::Json(text) | Self::Name(text) => {
                return datum::input(expected, -1, text).map(Some);
            }
            Self::Value(value) => value,
        };
        assert_eq!(value.type_oid(), expected);
        Ok(Some(value.to_palloc()))
    }
}

pub struct Call {
    pub(super) info: FunctionCallInfo,
    /// No other function of ours is running.
    pub is_outermost: bool,
}

pub type Body = fn(&Call) -> Result<Reply>;

struct Running(Option<Oid>);

impl Drop for Running {
    fn drop(&mut self) {
        FUNCTION.set(self.0);
    }
}

/// # Safety
/// As for [`guard::boundary`], and `info` is what PostgreSQL passed.
pub unsafe fn enter(info: FunctionCallInfo, body: Body) -> Datum {
    unsafe {
        guard::boundary(|| {
            let outer = Running(FUNCTION.replace(Some((*(*info).flinfo).fn_oid)));
            if outer.0.is_none() {
                progress::start();
            }
            let call = Call { info, is_outermost: outer.0.is_none() };
            let datum = match acting::back_from_users_code(|| spi::connecting(|| body(&call)))? {
                Reply::Nothing => Some(0.into()),
                Reply::Row(fields) if fields.is_empty() => Some(call.trigger()?.unchanged_row()),
                Reply::Row(fields) => Some(call.trigger()?.row_with(&fields)),
                reply => reply.datum(pg_sys::get_func_rettype((*(*info).flinfo).fn_oid))?,
            };
            (*info).isnull = datum.is_none();
            Ok(datum.unwrap_or(Datum::from(0)))
        })
    }
}

/// Declares C functions for `sql/functions.sql`, whose bodies run in memory of their own unless `bare`. A bare
/// one connects to SPI only for a query.
/// `#[pg_extern]` would rebuild users' errors on their way out, and read all text as UTF-8.
#[macro_export]
macro_rules! entry_points {
    (bare $($name:ident  => $body:expr,)*) => {$(
        #[allow(unsafe_code)]
        const _: () = {
            #[unsafe(export_name = concat!("pg_finfo_", stringify!($name)))]
            extern "C" fn info() -> &'static pgrx::pg_sys::Pg_finfo_record {
                &pgrx::pg_sys::Pg_finfo_record { api_version: 1 }
            }

            #[unsafe(export_name = stringify!($name))]
            unsafe extern "C-unwind" fn function(info: pgrx::pg_sys::FunctionCallInfo) -> pgrx::pg_sys::Datum {

                let body: $crate::pg::call::Body = $body;
                // SAFETY: only PostgreSQL calls this, and the frame owns nothing.
                unsafe { $crate::pg::call::enter(info, body) }
            }
        };
    )*};
    (through $wrapper:path; $($name:ident => $body:expr,)*) => {
        $crate::entry_points! { $($name => |call| $wrapper(call, $body),)* }
    };
    ($($name:ident => $body:expr,)*) => {
        $crate::entry_points! { bare $($name => |call| call.connected($body),)* }
    };
}

impl Call {
    pub fn connected(&self, body: Body) -> Result<Reply> {
        spi::connected(|| body(self))
    }

    /// An argument of any type.
    pub fn any(&self, number: usize) -> Option<Typed<'_>> {
        // SAFETY: the call has this many arguments, its expression tells their types, and they last as long as it does.
        unsafe {
            assert!(number < (*self.info).nargs as usize);
            let type_oid = pg_sys::get_fn_expr_argtype((*self.info).flinfo, number as i32);
            pgrx::fcinfo::pg_getarg_datum(self.info, number).map(|datum| Typed::new(type_oid, datum))
        }
    }

    /// Refuses SQL NULL.
    pub fn required<T>(value: Option<T>, name: &str) -> Result<T> {
        value.ok_or_else(|| Code::BadRequest.error(format!("the {name} is SQL NULL")).hint("Pass a value."))
    }

    pub fn flag(&self, number: usize) -> Option<bool> {
        self.any(number).map(|flag| flag.bits() as u8 != 0)
    }

    pub fn table(&self, number: usize) -> Option<Oid> {
        self.any(number).map(|table| Oid::from(table.bits() as u32))
    }

    /// An argument of the type `text` or `name`.
    pub fn text(&self, number: usize) -> Option<String> {
        self.any(number).map(Typed::output)
    }

    pub fn json(&self, number: usize) -> Option<Document> {
        self.text(number).map(Document::new)
    }

    pub fn texts(&self, number: usize) -> Option<Vec<Option<String>>> {
        assert_eq!(self.any(number)?.type_oid(), pg_sys::TEXTARRAYOID);
        // SAFETY: the type is checked.
        let items: pgrx::Array<&[u8]> = unsafe { pgrx::pg_getarg(self.info, number) }?;
        Some(
            items
                .iter()
                .map(|item| item.map(|bytes| encoding::decode(&encoding::to_utf8(bytes)).into_owned()))
                .collect(),
        )
    }

    /// Makes the function return a set, which spills to disk as it grows. A second call empties it.
    pub fn rows(&self) -> ResultSet<'_> {
        // SAFETY: the function checks that the caller accepts a set, and then sets these fields.
        unsafe {
            let info = (*self.info).resultinfo.cast::<pg_sys::ReturnSetInfo>();
            match info.as_ref().filter(|info| info.type_ == pg_sys::NodeTag::T_ReturnSetInfo) {
                Some(info) if !info.setResult.is_null() => pg_sys::tuplestore_clear(info.setResult),
                _ => pg_sys::InitMaterializedSRF(self.info, pg_sys::MAT_SRF_USE_EXPECTED_DESC),
            }
            ResultSet { store: (*info).setResult, descriptor: (*info).setDesc, call: PhantomData }
        }
    }
}

pub struct ResultSet<'c> {
    store: *mut pg_sys::Tuplestorestate,
    descriptor: pg_sys::TupleDesc,
    call: PhantomData<&'c Call>,
}

impl ResultSet<'_> {
    pub fn push(&mut self, fields: &[Reply]) -> Result<()> {
        progress::tick()?;
        // SAFETY: the store copies the row, which has a value of its type for each column.
        scratch(|| unsafe {
            let types = spi::column_types(self.descriptor);
            assert_eq!(fields.len(), types.len());
            let datums = fields.iter().zip(types).map(|(field, type_oid)| field.datum(type_oid));
            let (mut values, mut nulls) = datum::split(datums.collect::<Result<Vec<_>>>()?);
            pg_sys::tuplestore_putvalues(self.store, self.descriptor, values.as_mut_ptr(), nulls.as_mut_ptr());
            Ok(())
        })
    }
}
