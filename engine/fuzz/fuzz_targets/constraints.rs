//! No text makes the parser panic, and what it accepts prints as text that means the same.

#![no_main]

use chase_engine::syntax::{Constraint, parse_constraints, parse_name, parse_queries};

libfuzzer_sys::fuzz_target!(|text: &str| {
    _ = (parse_queries(text), parse_name(text));
    let meaning = |constraint: &Constraint| {
        let arguments = constraint.atoms().flat_map(|atom| &atom.arguments);
        let arguments: Vec<_> = arguments.map(|argument| (argument.column.clone(), argument.term.clone())).collect();
        (constraint.to_string(), arguments)
    };
    for constraint in parse_constraints(text).unwrap_or_default() {
        let again = parse_constraints(&constraint.to_string()).expect("printed text parses");
        assert_eq!(again.iter().map(meaning).collect::<Vec<_>>(), [meaning(&constraint)]);
    }
});
