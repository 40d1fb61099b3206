"""A rule that cannot mean what it seems to say is refused, and the spelling that the hint gives works."""

import pytest
from psycopg import errors

pytestmark = pytest.mark.usefixtures("checked")


@pytest.fixture
def db(db):
    db.execute("""
        CREATE TABLE parcels (id int, state text, fragile bool, due date); CREATE TABLE picked (id int);
        INSERT INTO parcels VALUES (1, 'lost', true, '2020-05-01'), (2, 'post:sent', false, '2020-06-01')""")
    return db


def refusal(db, rules):
    with pytest.raises(errors.SyntaxError) as caught:
        db.constrain(rules)
    assert (db.rows("TABLE chase_constraints"), db.rows("TABLE picked")) == ([], [])
    return caught.value.diag


def picked_by(db, rules):
    db.constrain(rules)
    return [number for (number,) in db.rows("TABLE picked ORDER BY 1")]


@pytest.mark.parametrize(
    "rule, picked",
    [
        ("parcels(I, _, true, _) -> picked(I)", [1]),
        ("parcels(id: I, fragile: FALSE) -> picked(I)", [2]),
        ("parcels(id: i, fragile: True) -> picked(i)", [1]),
        ("parcels(id: ?i, fragile: false) -> picked(?i)", [2]),
        ("parcels(id: I, fragile: F), F <> true -> picked(I)", [2]),
    ],
)
def test_true_and_false_are_constants(db, rule, picked):
    assert picked_by(db, rule) == picked


@pytest.mark.parametrize("spelling, picked", [("'lost'", [1]), ("_", [1, 2]), ("Lost", [1, 2])])
def test_a_lone_lower_case_word_among_capitalised_variables_is_refused(db, spelling, picked):
    rule = "parcels(id: I, state: {}) -> picked(I)"
    said = refusal(db, rule.format("lost"))
    assert "lost would be a variable" in said.message_primary
    assert "Write 'lost' for a constant, or _ for any value" in said.message_hint
    assert picked_by(db, rule.format(spelling)) == picked


@pytest.mark.parametrize("rule", ["parcels(id: i, state: s) -> picked(i)", "parcels(id: n, state: S) -> picked(n)"])
def test_a_lower_case_variable_is_fine_among_its_like_or_if_it_occurs_twice(db, rule):
    assert picked_by(db, rule) == [1, 2]


def test_null_is_no_variable(db):
    assert "cannot test for SQL NULL" in refusal(db, "parcels(id: i, due: NULL) -> picked(i)").message_hint


@pytest.mark.parametrize("rules", ["cats(?c) -> pets(?c) . {} .", "{} . cats(?c) -> pets(?c) ."])
@pytest.mark.parametrize("spelling, picked", [("'mislaid'", []), ("?mislaid", [9])])
def test_bare_words_in_a_statement_among_others_with_question_marks_are_refused(db, rules, spelling, picked):
    rules = rules.format("parcels(state: {}) -> picked(9)")
    said = refusal(db, rules.format("mislaid"))
    assert "other statements have ?x variables" in said.message_primary
    assert said.message_hint == "Write 'mislaid' for a constant, or ?mislaid for a variable."
    assert picked_by(db, rules.format(spelling)) == picked


@pytest.mark.parametrize("word", ["now", "today", "Tomorrow", "yesterday"])
@pytest.mark.parametrize(
    "rule", ["parcels(id: I, due: D), D < '{}' -> picked(I)", "parcels(id: I, due: '{}') -> picked(I)"]
)
def test_a_time_that_moves_is_refused(db, rule, word):
    said = refusal(db, rule.format(word))
    assert f"'{word}' is a time that moves" in said.message_primary
    assert "Write the date or the time itself" in said.message_hint


@pytest.mark.parametrize(
    "test, picked", [("D < '2020-05-15'", [1]), ("D < 'infinity'", [1, 2]), ("S <> 'tomorrow'", [1, 2])]
)
def test_a_fixed_time_is_fine_and_so_is_the_same_word_as_text(db, test, picked):
    assert picked_by(db, f"parcels(I, S, _, D), {test} -> picked(I)") == picked


def test_a_prefixed_name_is_not_read_as_a_column_and_a_value(db):
    said = refusal(db, "parcels(id: ?i) -> stamped(?i, post:sent)")
    assert "post:sent would be read as two names" in said.message_primary
    assert "Write 'post:sent' for a constant" in said.message_hint
    assert db.one("SELECT to_regclass('stamped')") is None


@pytest.mark.parametrize(
    "rule, picked",
    [("parcels(?i, 'post:sent', ?f, ?d) -> picked(?i)", [2]), ("parcels(id: ?i, state: lost) -> picked(?i)", [1])],
)
def test_quotes_or_a_space_say_what_a_colon_means(db, rule, picked):
    assert picked_by(db, rule) == picked


@pytest.fixture
def flights(db):
    db.execute("""
        CREATE TABLE flights (origin text, goal text); SELECT chase_register('flights');
        INSERT INTO flights VALUES ('OSL', 'CPH'), ('CPH', 'AMS'), ('AMS', 'LIS')""")


@pytest.mark.parametrize("name", ["flights", "trips"])
def test_a_recursive_query_is_refused_and_not_answered_in_part(db, flights, name):
    query = f"{name}(X, Y) <- flights(X, Y). {name}(X, Z) <- {name}(X, Y), flights(Y, Z)"
    with pytest.raises(errors.FeatureNotSupported, match="recurs"):
        db.execute("SELECT * FROM chase_query(%s)", [query])


def test_a_union_of_joins_is_answered(db, flights):
    query = "trips(X, Y) <- flights(X, Y). trips(X, Z) <- flights(X, Y), flights(Y, Z)"
    assert db.one("SELECT count(*) FROM chase_query(%s)", query) == 5
