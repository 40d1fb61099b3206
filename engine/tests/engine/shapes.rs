//! Inputs whose shape defeats a naive search.

use chase_engine::{Error, Limit};

use crate::support::{Database, facts};

fn repeat(count: usize, separator: &str, text: impl Fn(usize) -> String) -> String {
    (0..count).map(text).collect::<Vec<_>>().join(separator)
}

#[test]
fn a_body_of_300_atoms_does_not_enumerate_its_paths() {
    let body = repeat(300, ", ", |i| format!("e(X{i}, X{})", i + 1));
    let mut database = Database::new(&[("e", 2), ("far", 2)], &format!("{body} -> far(X0, X300)"), 3, 0);
    database.update(&facts("e(a, a) e(a, b) e(b, a) e(b, b) e(c, d)"), &[]).unwrap();
    let far: Vec<_> = database.facts().into_iter().filter(|fact| fact[0] == "far").collect();
    assert_eq!(far, facts("far(a, a) far(a, b) far(b, a) far(b, b)"));
}

#[test]
fn independent_pieces_of_a_block_do_not_multiply() {
    let mut database = Database::new(&[("arm", 3), ("root", 2), ("last", 1)], "", 3, 0);
    let arms = |root: &str, end: &str| repeat(30, " ", |i| format!("arm({root}, k{i}, {end}{i})"));
    database.update(&facts(&format!("root(a, b) {} {}", arms("b", "u"), arms("b", "v"))), &[]).unwrap();
    database.limits.max_search_steps = 20_000;
    database.update(&facts(&format!("root(a, _:r) {} last(_:x29)", arms("_:r", "_:x"))), &[]).unwrap();
    assert_eq!(database.facts().len(), 61 + 32);
    database.update(&facts("last(v29)"), &[]).unwrap();
    assert_eq!(database.facts().len(), 61 + 1);
}

#[test]
fn a_clique_of_nulls_is_a_core_until_a_loop_arrives() {
    let mut database = Database::new(&[("e", 2)], "", 3, 0);
    let edges =
        repeat(400, " ", |i| if i / 20 == i % 20 { String::new() } else { format!("e(_:n{}, _:n{})", i / 20, i % 20) });
    database.update(&facts(&edges), &[]).unwrap();
    assert_eq!(database.facts().len(), 380);
    database.update(&facts("e(a, a)"), &[]).unwrap();
    assert_eq!(Vec::from_iter(database.facts()), facts("e(a, a)"));
}

#[test]
fn a_search_past_its_budget_names_the_limit() {
    let mut database = Database::new(&[("e", 2)], "", 3, 0);
    database.limits.max_search_steps = 1000;
    let chain = repeat(200, " ", |i| format!("e(_:n{i}, _:n{})", i + 1));
    assert!(matches!(database.update(&facts(&chain), &[]), Err(Error::Limit(Limit::SearchSteps(1000)))));
}

#[test]
fn failed_replacements_do_not_restart_the_others() {
    let rules = "a: staff(X) -> job(X, J). b: job(X, J), banned(X) -> paid(X).";
    let mut database = Database::new(&[("staff", 1), ("job", 2), ("banned", 1), ("paid", 1)], rules, 3, 0);
    let jobs = repeat(200, " ", |i| format!("job(p{i}, j)"));
    let odd = |name: &str| repeat(100, " ", |i| format!("{name}(p{})", 2 * i + 1));
    database
        .update(&facts(&format!("{jobs} {} {}", repeat(200, " ", |i| format!("staff(p{i})")), odd("banned"))), &[])
        .unwrap();
    database.update(&[], &facts(&format!("{jobs} {}", odd("paid")))).unwrap();
    assert_eq!(database.facts().iter().filter(|fact| fact[0] == "staff").count(), 100);
    assert!(database.stats.matches_fired <= 600, "{:?}", database.stats);
}

#[test]
fn a_piece_of_a_head_that_holds_makes_no_null() {
    let rules =
        "a: q(X, X), p(Y, Y), q(X, Z) -> p(F, F), p(Y, Z). b: p(X, Y) -> q(F, E). c: p(Y, X) -> q(Y, X), p(Y, Y).";
    let mut database = Database::new(&[("p", 2), ("q", 2)], rules, 3, 0);
    database.update(&facts("p(a, a) p(b, b) q(a, c) q(b, d)"), &[]).unwrap();
    let all = |name| repeat(8, " ", |i| format!("{name}({}, {})", ["a", "b"][i / 4], ["a", "b", "c", "d"][i % 4]));
    assert_eq!(Vec::from_iter(database.facts()), facts(&format!("{} {}", all("p"), all("q"))));
    assert_eq!(database.stats.blocks_tried, 0);
}

#[test]
fn atoms_under_one_key_take_work_linear_in_their_number() {
    let work = |count: usize, rule: &str| {
        let mut database = Database::new(&[("t", 3), ("u", 3)], rule, 3, 0);
        let rows = |name| repeat(count, " ", |i| format!("{name}(k, _:{name}{i}, n{i})"));
        database.update(&facts(&format!("{} {}", rows("t"), rows("u"))), &[]).unwrap();
        database.update(&facts("t(k, v, last)"), &[]).unwrap();
        assert_eq!(database.facts().iter().filter(|fact| fact[0] == "t" && fact[2] == "v").count(), count + 1);
        let all = database.steps();
        database.update(&facts("t(k, _:x, later)"), &[]).unwrap();
        (all, database.steps() - all)
    };
    for rule in ["t(K, A, _), t(K, B, _) -> A = B", "t(K, A, _), u(K, B, _) -> A = B"] {
        let (small, large) = (work(200, rule), work(800, rule));
        assert!(large.0 < 5 * small.0 && large.1 < small.1 + 10, "{rule}: {small:?}, then {large:?}");
    }
}

#[test]
fn atoms_that_each_link_two_large_sides_read_them_once() {
    let work = |count: usize| {
        let mut database =
            Database::new(&[("a", 3), ("b", 2), ("c", 2)], "a(K, A, _), b(K, J), c(J, B) -> A = B", 3, 0);
        let sides = repeat(count, " ", |i| format!("a(k, _:a{i}, n{i}) c(j{i}, v)"));
        database.update(&facts(&sides), &[]).unwrap();
        let before = database.steps();
        database.update(&facts(&repeat(count, " ", |i| format!("b(k, j{i})"))), &[]).unwrap();
        assert_eq!(database.facts().iter().filter(|fact| fact[0] == "a" && fact[2] == "v").count(), count);
        database.steps() - before
    };
    assert!(work(800) < 5 * work(200));
}

#[test]
fn a_chain_of_equal_nulls_rewrites_each_atom_once() {
    let work = |count: usize| {
        let mut database = Database::new(&[("same", 2), ("tag", 2)], "same(A, B) -> A = B", 3, 0);
        let chain = repeat(count, " ", |i| format!("same(_:n{}, _:n{}) tag(_:n{i}, t{i})", count - i, count - i - 1));
        database.update(&facts(&format!("{chain} same(_:n{count}, v)")), &[]).unwrap();
        assert!(database.facts().iter().all(|fact| fact[1] == "v"));
        database.steps()
    };
    assert!(work(800) < 5 * work(200));
}
