//! Types that are made of other types: domains, arrays, composites and ranges.
//!
//! PostgreSQL's own functions do not serve for what we store of such a value. Reading its text runs the CHECK of each domain
//! in it, which is a user's code. Its hash changes with the OIDs of enum values and with the number of attributes.

use std::ptr::null_mut;

use pgrx::PgTupleDesc;
use pgrx::pg_sys::{Datum, Oid, RangeBound, TupleDesc, TypeCacheEntry};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::datum::Typed;
use super::error::{Code, Result};
use super::guard::catch;
use super::memory::scratch;
use super::owned::Owned;
use super::{datum, subtransaction, sys as pg_sys, types};

unsafe extern "C-unwind" {
    fn make_range(
        range_type: *mut TypeCacheEntry,
        lower: *mut RangeBound,
        upper: *mut RangeBound,
        is_empty: bool,
        #[cfg(not(feature = "pg15"))] soft_errors: *mut pg_sys::Node,
    ) -> *mut pg_sys::RangeType;
}

/// An attribute of a composite type that is not dropped.
struct Field {
    place: usize,
    type_oid: Oid,
    typmod: i32,
    collation: Oid,
}

enum Structure {
    Domain(Oid),
    Array(Oid),
    Composite,
    Range(Oid),
    Multirange(Oid),
    Enum,
    Scalar,
}

fn structure(type_oid: Oid) -> Structure {
    // SAFETY: catalog lookups. Types can nest as deep as a user likes.
    unsafe {
        pg_sys::check_stack_depth();
        match pg_sys::get_typtype(type_oid) as u8 {
            pg_sys::TYPTYPE_DOMAIN => Structure::Domain(pg_sys::getBaseType(type_oid)),
            pg_sys::TYPTYPE_COMPOSITE => Structure::Composite,
            pg_sys::TYPTYPE_RANGE => Structure::Range(pg_sys::get_range_subtype(type_oid)),
            pg_sys::TYPTYPE_MULTIRANGE => Structure::Multirange(pg_sys::get_multirange_range(type_oid)),
            pg_sys::TYPTYPE_ENUM => Structure::Enum,
            _ => types::element(type_oid).map_or(Structure::Scalar, Structure::Array),
        }
    }
}

/// A copy of the composite type's descriptor in the current memory context, and its attributes.
fn fields(composite: Oid) -> (TupleDesc, Vec<Field>) {
    // SAFETY: the lookup fails cleanly for any other type.
    unsafe {
        let descriptor = pg_sys::lookup_rowtype_tupdesc_copy(composite, -1);
        let columns = PgTupleDesc::from_pg_unchecked(descriptor);
        let live = columns.iter().enumerate().filter(|(_, column)| !column.attisdropped);
        let fields = live.map(|(place, column)| Field {
            place,
            type_oid: column.atttypid,
            typmod: column.atttypmod,
            collation: column.attcollation,
        });
        (descriptor, fields.collect())
    }
}

/// The type and all that it is made of, each once.
pub fn parts(type_oid: Oid) -> Vec<Oid> {
    let (mut found, mut next) = (vec![type_oid], 0);
    while let Some(&outer) = found.get(next) {
        let inner = match structure(outer) {
            Structure::Domain(it) | Structure::Array(it) | Structure::Range(it) | Structure::Multirange(it) => vec![it],
            Structure::Composite => fields(outer).1.iter().map(|field| field.type_oid).collect(),
            Structure::Enum | Structure::Scalar => Vec::new(),
        };
        for part in inner {
            if !found.contains(&part) {
                found.push(part);
            }
        }
        next += 1;
    }
    found
}

fn has_part(type_oid: Oid, is_chosen: impl Fn(Structure) -> bool) -> bool {
    parts(type_oid).into_iter().map(structure).any(is_chosen)
}

pub fn has_domain(type_oid: Oid) -> bool {
    has_part(type_oid, |part| matches!(part, Structure::Domain(_)))
}

/// The array's elements, and its header.
///
/// # Safety
/// The datum is an array of this type.
unsafe fn elements(array: Datum, element: Oid) -> (Vec<Option<Datum>>, *mut pg_sys::ArrayType) {
    let (mut length, mut by_value, mut align, mut values, mut nulls, mut count) =
        (0, false, 0, null_mut(), null_mut(), 0);
    unsafe {
        let array = pg_sys::pg_detoast_datum(array.cast_mut_ptr()).cast();
        pg_sys::get_typlenbyvalalign(element, &raw mut length, &raw mut by_value, &raw mut align);
        let (to_values, to_nulls) = (&raw mut values, &raw mut nulls);
        pg_sys::deconstruct_array(array, element, length.into(), by_value, align, to_values, to_nulls, &raw mut count);
        ((0..count as usize).map(|at| (!*nulls.add(at)).then(|| *values.add(at))).collect(), array)
    }
}

/// # Safety
/// The datum is a row of this descriptor.
unsafe fn attributes(row: Datum, descriptor: TupleDesc) -> Vec<Option<Datum>> {
    unsafe {
        let (header, width) = (pg_sys::pg_detoast_datum(row.cast_mut_ptr()), (*descriptor).natts as usize);
        let mut tuple =
            pg_sys::HeapTupleData { t_len: pgrx::varsize(header) as u32, t_data: header.cast(), ..Default::default() };
        let (mut values, mut nulls) = datum::split(vec![None; width]);
        pg_sys::heap_deform_tuple(&raw mut tuple, descriptor, values.as_mut_ptr(), nulls.as_mut_ptr());
        values.into_iter().zip(nulls).map(|(value, is_null)| (!is_null).then_some(value)).collect()
    }
}

/// # Safety
/// There is a value of its type for each column of the descriptor, which is that of a composite type.
unsafe fn row_of(descriptor: TupleDesc, values: &[Option<Datum>]) -> Datum {
    let (mut values, mut nulls) = datum::split(values.iter().copied());
    unsafe {
        let tuple = pg_sys::heap_form_tuple(descriptor, values.as_mut_ptr(), nulls.as_mut_ptr());
        pg_sys::heap_copy_tuple_as_datum(tuple, descriptor)
    }
}

/// For each value a row of the table's own type, which has it in this column and SQL NULL in all others.
/// The values must be of the column's base type.
pub fn in_rows_of(table: Oid, column: &str, values: &[Option<&Owned>]) -> Result<Vec<Owned>> {
    // SAFETY: catalog lookups. Each row is as wide as the descriptor, and the type of its one value is checked.
    scratch(|| unsafe {
        let row_type = types::row_type(table);
        let (descriptor, fields) = fields(row_type);
        let place = pg_sys::SPI_fnumber(descriptor, crate::pg::encoding::c_string(column)) as usize - 1;
        let field = fields.iter().find(|field| field.place == place).expect("the table has the column");
        let (base, mut row) = (pg_sys::getBaseType(field.type_oid), vec![None; (*descriptor).natts as usize]);
        let wrap = |value: &Option<&Owned>| {
            row[place] = value.map(|value| value.datum_as(base));
            Owned::copy_of(row_type, row_of(descriptor, &row))
        };
        Ok(values.iter().map(wrap).collect())
    })
}

/// What a hash takes of an enum's value.
#[derive(Clone, Copy, PartialEq)]
pub enum EnumHash {
    /// It survives `RENAME VALUE`, as an index needs.
    ByOid,
    /// It survives a dump.
    ByLabel,
}

/// The same for equal values, also after `ADD ATTRIBUTE`. What it allocates stays in the current memory context.
pub fn hash(value: Typed, enums: EnumHash) -> u64 {
    hash_under(value, enums, pg_sys::C_COLLATION_OID)
}

fn hash_under(value: Typed, enums: EnumHash, collation: Oid) -> u64 {
    let changes = |part: Structure| {
        matches!(part, Structure::Composite) || (matches!(part, Structure::Enum) && enums == EnumHash::ByLabel)
    };
    let mix = |all: u64, next: u64| xxh3_64_with_seed(&next.to_le_bytes(), all);
    // SAFETY: each part is of the type that the value's structure gives for it.
    let of_part = |type_oid, datum, collation| hash_under(unsafe { Typed::new(type_oid, datum) }, enums, collation);
    match structure(value.type_oid()) {
        Structure::Domain(base) => of_part(base, value.datum(), collation),
        Structure::Enum if enums == EnumHash::ByLabel => xxh3_64(value.output().as_bytes()),
        Structure::Composite => {
            let (descriptor, fields) = fields(value.type_oid());
            // SAFETY: the datum is of this type.
            let values = unsafe { attributes(value.datum(), descriptor) };
            // An attribute that is added holds SQL NULL, so those leave the hash as it is.
            let hashes = fields.iter().filter_map(|it| Some(of_part(it.type_oid, values[it.place]?, it.collation)));
            hashes.fold(0, mix)
        }
        Structure::Array(element) if has_part(element, changes) => {
            // SAFETY: the datum is of this type.
            let (items, _) = unsafe { elements(value.datum(), element) };
            items.into_iter().map(|item| item.map_or(0, |datum| of_part(element, datum, collation))).fold(0, mix)
        }
        Structure::Range(part) | Structure::Multirange(part) if has_part(part, changes) => 0,
        // Its text depends on `lc_monetary`.
        _ if value.type_oid() == pg_sys::MONEYOID => value.with_stored_bytes(xxh3_64),
        _ => types::hash(value, collation).unwrap_or_else(|| xxh3_64(types::to_text(value).as_bytes())),
    }
}

/// Reads text as SQL would for a column of this type, but checks no domain.
pub fn read(type_oid: Oid, typmod: i32, text: &str) -> Result<Owned> {
    // SAFETY: the datum was read as this type.
    scratch(|| Ok(unsafe { Owned::copy_of(type_oid, read_datum(type_oid, typmod, text)?) }))
}

fn read_datum(type_oid: Oid, typmod: i32, text: &str) -> Result<Datum> {
    Ok(match structure(type_oid) {
        Structure::Domain(_) => {
            let mut typmod = typmod;
            // SAFETY: a catalog lookup.
            let base = unsafe { pg_sys::getBaseTypeAndTypmod(type_oid, &raw mut typmod) };
            read_datum(base, typmod, text)?
        }
        Structure::Array(element) if has_domain(element) => read_array(element, text)?,
        Structure::Composite if has_domain(type_oid) => read_composite(type_oid, text)?,
        Structure::Range(subtype) if has_domain(subtype) => read_range(type_oid, subtype, text)?,
        Structure::Multirange(range) if has_domain(range) => {
            let message = format!("a value of {} cannot be given as text here", types::sql_name(type_oid));
            return Err(Code::Unsupported.error(message).hint("Use a multirange over the domain's base type."));
        }
        _ => datum::input(type_oid, typmod, text)?,
    })
}

/// `text` is a datum of the type `text`.
fn read_part(type_oid: Oid, typmod: i32, text: Option<Datum>) -> Result<Option<Datum>> {
    // SAFETY: callers split a literal into texts.
    text.map(|text| read_datum(type_oid, typmod, &unsafe { datum::to_string(text) })).transpose()
}

fn read_array(element: Oid, text: &str) -> Result<Datum> {
    // SAFETY: the array is of text. Its header is followed by its dimensions, and those by their lower bounds.
    unsafe {
        let (texts, shape) = elements(datum::input(pg_sys::TEXTARRAYOID, -1, text)?, pg_sys::TEXTOID);
        let items = texts.into_iter().map(|text| read_part(element, -1, text)).collect::<Result<Vec<_>>>()?;
        let bounds = std::slice::from_raw_parts(shape.add(1).cast::<i32>(), 2 * (*shape).ndim as usize);
        let (lengths, lower_bounds) = bounds.split_at(bounds.len() / 2);
        Ok(datum::array(element, &items, lengths, lower_bounds))
    }
}

/// The fields of a row's literal, each as text.
fn split_row(text: &str, width: usize) -> Result<Vec<Option<Datum>>> {
    // SAFETY: each column of the descriptor is set before it is registered, and the row is read under it.
    unsafe {
        let descriptor = pg_sys::CreateTemplateTupleDesc(width as i32);
        for number in 1..=width as i16 {
            pg_sys::TupleDescInitEntry(descriptor, number, c"field".as_ptr(), pg_sys::TEXTOID, -1, 0);
        }
        pg_sys::BlessTupleDesc(descriptor);
        Ok(attributes(datum::input(pg_sys::RECORDOID, (*descriptor).tdtypmod, text)?, descriptor))
    }
}

fn read_composite(type_oid: Oid, text: &str) -> Result<Datum> {
    let (descriptor, fields) = fields(type_oid);
    // SAFETY: each value is read as the type of its attribute.
    unsafe {
        let mut values = vec![None; (*descriptor).natts as usize];
        for (field, text) in fields.iter().zip(split_row(text, fields.len())?) {
            values[field.place] = read_part(field.type_oid, field.typmod, text)?;
        }
        Ok(row_of(descriptor, &values))
    }
}

/// Between its brackets, a range's literal is that of a row with two fields.
fn read_range(type_oid: Oid, subtype: Oid, text: &str) -> Result<Datum> {
    let text = text.trim();
    let Some(inner) = text.strip_prefix(['[', '(']).and_then(|rest| rest.strip_suffix([']', ')'])) else {
        // It is empty or malformed, and has no bound to check.
        return datum::input(type_oid, -1, text);
    };
    let texts = split_row(&format!("({inner})"), 2)?;
    let bound = |text, inclusive: bool, lower| {
        let value = read_part(subtype, -1, text)?;
        let (val, infinite) = (value.unwrap_or(0.into()), value.is_none());
        Result::Ok(RangeBound { val, infinite, inclusive: inclusive && !infinite, lower })
    };
    let (mut lower, mut upper) =
        (bound(texts[0], text.starts_with('['), true)?, bound(texts[1], text.ends_with(']'), false)?);
    let (lower, upper) = (&raw mut lower, &raw mut upper);
    // SAFETY: the bounds are of the range's subtype, and the closure owns nothing.
    unsafe {
        let range_type = pg_sys::lookup_type_cache(type_oid, pg_sys::TYPECACHE_RANGE_INFO as i32);
        #[cfg(feature = "pg15")]
        let range = catch(|| make_range(range_type, lower, upper, false));
        #[cfg(not(feature = "pg15"))]
        let range = catch(|| make_range(range_type, lower, upper, false, null_mut()));
        range.map(Datum::from)
    }
}

impl Owned {
    /// From a stand-in's text, or from what [`Self::text`] returned.
    pub fn read(type_oid: Oid, text: &str) -> Result<Self> {
        types::in_fixed_formats(|| read(type_oid, -1, text))
    }

    /// The same for stored text, which may have stopped reading: its column has another type, or the object that it names is gone.
    pub fn reread(type_oid: Oid, text: &str) -> Result<Option<Self>> {
        subtransaction::if_possible(|| Self::read(type_oid, text))
    }
}
