//! No text makes the request reader panic, and a label is only ever read from its own spelling.

#![no_main]

use chase_engine::request::{Cell, Json, Row, relations, rows};

libfuzzer_sys::fuzz_target!(|text: &str| {
    let Ok(request) = serde_json::from_str(text) else { return };
    for json in relations(Json(request)).unwrap_or_default().into_values() {
        for rows in [(1, false), (2, false), (2, true)].into_iter().flat_map(|(arity, named)| rows(json, arity, named))
        {
            for (_, row) in rows.flatten() {
                let cells = match row {
                    Row::Positional(cells) => cells,
                    Row::Bare(cell) => vec![cell],
                    Row::Named(cells) => cells.into_values().collect(),
                };
                for cell in cells {
                    match Cell::of(cell) {
                        Cell::Label(label) => assert_eq!(cell.scalar().as_deref(), Some(label.to_string().as_str())),
                        Cell::Constant(value) => _ = value.scalar(),
                        Cell::Null | Cell::Name(_) => {}
                    }
                }
            }
        }
    }
});
