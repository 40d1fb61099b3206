//! The arguments and result of a function that SQL calls.

use super::acting;
use super::datum::{self, Typed};
use super::document::Document;
use super::error::{Code, Result};
use super::global::Global;
use super::jsonb::Json;
use super::memory::scratch;
use super::{encoding, guard, progress, spi};
use pgrx::pg_sys::{self, Datum, FunctionCallInfo, Oid};
use std::cell::Cell;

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
    Tree(Json),
    Name(String),
    Table(Oid),
    Datum(Datum),
}

impl Reply {
    fn datum(&self) -> Result<Option<Datum>> {
        Ok(Some(match self {
            Self::Null => return Ok(None),
            Self::Nothing => 0.into(),
            Self::Bool(value) => (*value).into(),
            Self::Int(value) => (*value).into(),
            Self::Text(text) => datum::from_str(text),
            Self::Json(json) => datum::input(pg_sys::JSONBOID, -1, json)?,
            Self::Tree(json) => json.datum()?,
            Self::Name(name) => datum::input(pg_sys::NAMEOID, -1, name)?,
            Self::Table(oid) => (*oid).into(),
            Self::Datum(datum) => *datum,
        }))
    }
}

/// Each accessor trusts the function's declaration in `sql/` for the argument's type.
pub struct Call(pub(super) FunctionCallInfo);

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
            let datum = acting::back_from_users_code(|| spi::connecting(|| body(&Call(info))))?.datum()?;
            (*info).isnull = datum.is_none();
            Ok(datum.unwrap_or(Datum::from(0)))
        })
    }
}

/// The result of `chase_key` for a text that is its own key. A scan may ask for millions, and this needs no guard.
///
/// # Safety
/// `info` is of a call whose first argument is text.
#[inline]
pub unsafe fn own_key(info: FunctionCallInfo) -> Option<Datum> {
    let text = unsafe { (*info).args.as_slice((*info).nargs as usize) }.first().filter(|text| !text.isnull)?.value;
    Typed { type_oid: pg_sys::TEXTOID, datum: text }.with_short_text(datum::is_own_key)?.then_some(text)
}

/// Declares C functions for `sql/functions.sql`, whose bodies run in memory of their own unless `bare`. A bare
/// one connects to SPI only for a query, and may have a shortcut, which raises no error.
/// `#[pg_extern]` would rebuild users' errors on their way out, and read all text as UTF-8.
#[macro_export]
macro_rules! entry_points {
    (bare $($name:ident $(unless $shortcut:path)? => $body:expr,)*) => {$(
        #[allow(unsafe_code)]
        const _: () = {
            #[unsafe(export_name = concat!("pg_finfo_", stringify!($name)))]
            extern "C" fn info() -> &'static pgrx::pg_sys::Pg_finfo_record {
                &pgrx::pg_sys::Pg_finfo_record { api_version: 1 }
            }

            #[unsafe(export_name = stringify!($name))]
            unsafe extern "C-unwind" fn function(info: pgrx::pg_sys::FunctionCallInfo) -> pgrx::pg_sys::Datum {
                // SAFETY: only PostgreSQL calls this, with the arguments that `sql/` declares.
                $(if let Some(result) = unsafe { $shortcut(info) } {
                    return result;
                })?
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

    fn argument(&self, number: usize) -> Option<Datum> {
        // SAFETY: the call has this many arguments. An older release's declaration may have fewer.
        unsafe { (number < (*self.0).nargs as usize).then(|| pgrx::fcinfo::pg_getarg_datum(self.0, number))? }
    }

    /// Refuses SQL NULL.
    pub fn required<T>(value: Option<T>, name: &str) -> Result<T> {
        value.ok_or_else(|| Code::BadRequest.error(format!("the {name} is SQL NULL")).hint("Pass a value."))
    }

    /// An argument of a polymorphic type.
    pub fn any(&self, number: usize) -> Option<Typed> {
        // SAFETY: the call has its expression.
        let type_oid = unsafe { pg_sys::getBaseType(pg_sys::get_fn_expr_argtype((*self.0).flinfo, number as i32)) };
        self.argument(number).map(|datum| Typed { type_oid, datum })
    }

    /// A text argument as it is stored.
    pub fn raw_text(&self, number: usize) -> Option<Typed> {
        self.argument(number).map(|datum| Typed { type_oid: pg_sys::TEXTOID, datum })
    }

    pub fn name(&self, number: usize) -> Option<String> {
        self.argument(number).map(|datum| Typed { type_oid: pg_sys::NAMEOID, datum }.output())
    }

    pub fn flag(&self, number: usize) -> Option<bool> {
        self.argument(number).map(|datum| datum.value() as u8 != 0)
    }

    pub fn table(&self, number: usize) -> Option<Oid> {
        self.argument(number).map(|datum| Oid::from(datum.value() as u32))
    }

    pub fn text(&self, number: usize) -> Option<String> {
        // SAFETY: the argument is text.
        self.argument(number).map(|text| unsafe { datum::to_string(text) })
    }

    pub fn json(&self, number: usize) -> Option<Document<'_>> {
        // SAFETY: the argument is jsonb, and lasts as long as the call.
        self.argument(number).map(|json| unsafe { Document::new(json) })
    }

    pub fn texts(&self, number: usize) -> Option<Vec<Option<String>>> {
        // SAFETY: the argument is text[].
        let items: pgrx::Array<&[u8]> = unsafe { pgrx::pg_getarg(self.0, number) }?;
        Some(
            items
                .iter()
                .map(|item| item.map(|bytes| encoding::decode(&encoding::to_utf8(bytes)).into_owned()))
                .collect(),
        )
    }

    /// Makes the function return a set, which spills to disk as it grows. A second call empties it.
    pub fn rows(&self) -> Rows {
        // SAFETY: the function checks that the caller accepts a set, and then sets these fields.
        unsafe {
            let info = (*self.0).resultinfo.cast::<pg_sys::ReturnSetInfo>();
            match info.as_ref().filter(|info| info.type_ == pg_sys::NodeTag::T_ReturnSetInfo) {
                Some(info) if !info.setResult.is_null() => pg_sys::tuplestore_clear(info.setResult),
                _ => pg_sys::InitMaterializedSRF(self.0, pg_sys::MAT_SRF_USE_EXPECTED_DESC),
            }
            Rows((*info).setResult, (*info).setDesc)
        }
    }
}

pub struct Rows(*mut pg_sys::Tuplestorestate, pg_sys::TupleDesc);

impl Rows {
    /// The fields must have the declared types.
    pub fn push(&mut self, fields: &[Reply]) -> Result<()> {
        progress::tick()?;
        scratch(|| {
            let (mut values, mut nulls) = datum::split(&fields.iter().map(Reply::datum).collect::<Result<Vec<_>>>()?);
            // SAFETY: the store copies the row, whose width is checked.
            unsafe {
                assert_eq!(values.len(), (*self.1).natts as usize);
                pg_sys::tuplestore_putvalues(self.0, self.1, values.as_mut_ptr(), nulls.as_mut_ptr());
            }
            Ok(())
        })
    }
}
