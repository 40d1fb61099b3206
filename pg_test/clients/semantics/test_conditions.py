"""Comparisons in the bodies of constraints and queries."""

import operator

import psycopg
import pytest

pytestmark = pytest.mark.usefixtures("checked")

TESTS = {"=": operator.eq, "<>": operator.ne, "<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
ASCENDING = {
    "int": ["-3", "2", "10"],
    "numeric": ["-1.5", "9.90", "10"],
    "float8": ["-Infinity", "-0", "NaN"],
    "date": ["0044-03-15 BC", "1990-01-02", "infinity"],
    "interval": ["25 hours", "2 days", "1 mon"],
    "text": ["B", "a", "é"],
    'text COLLATE "und-x-icu"': ["a", "é", "Z"],
    "mood": ["sad", "calm", "glad"],
    "small": ["1", "9", "10"],
    "int[]": ["{2}", "{2,1}", "{10}"],
    "inet": ["9.0.0.1", "10.0.0.1", "::1"],
}


def answers(db, query):
    return sorted(tuple(answer.values()) for (answer,) in db.rows("SELECT * FROM chase_query(%s)", query))


@pytest.mark.parametrize("type_", ASCENDING)
def test_a_condition_compares_by_the_types_own_order(db, type_):
    if "icu" in type_ and not db.rows("SELECT FROM pg_collation WHERE collname = 'und-x-icu'"):
        pytest.skip("this PostgreSQL has no ICU")
    values = ASCENDING[type_]
    db.execute(f"""CREATE TYPE mood AS ENUM ('sad', 'calm', 'glad'); CREATE DOMAIN small AS int2;
        CREATE TABLE t (n int, v {type_}); CREATE TABLE hit (test text, n int); CREATE TABLE pair (test text, m int, n int)""")
    rows = ", ".join(f"({n}, '{value}')" for n, value in enumerate(values))
    db.execute(f"INSERT INTO t VALUES {rows}, (3, NULL)")
    rules = "t(N, V), V {0} '{1}' -> hit('{0}', N). t(M, V), t(N, W), V {0} W -> pair('{0}', M, N). "
    db.constrain("".join(rules.format(test, values[1]) for test in TESTS))
    # Stored rows are sieved by PostgreSQL, and few new ones by the engine.
    for again in "SELECT", f"TRUNCATE t, hit, pair; INSERT INTO t VALUES {rows}, (3, NULL)":
        db.execute(again)
        for test, holds in TESTS.items():
            hits = [(n,) for n in range(3) if holds(n, 1)]
            pairs = [(m, n) for m in range(3) for n in range(3) if holds(m, n)]
            assert db.rows("SELECT n FROM hit WHERE test = %s ORDER BY 1", test) == hits
            assert db.rows("SELECT m, n FROM pair WHERE test = %s ORDER BY 1, 2", test) == pairs
            assert answers(db, f"q(N) <- t(N, V), V {test} '{values[1]}'") == hits
            assert answers(db, f"q(M, N) <- t(M, V), t(N, W), V {test} W") == pairs


def test_a_null_only_equals_itself_until_it_gets_a_value(db):
    db.constrain("sale(I, R), R <> 'home' -> customs(I). sale(I, R), sale(J, S), R = S, I < J -> together(I, J)")
    db.insert({"sale": [["a", "_:r"], ["b", "_:r"], ["c", "_:s"]]})
    assert (db.tables()["customs"], db.tables()["together"]) == ([], [("a", "b")])
    assert answers(db, "q(I) <- sale(I, R), R <> 'home'") == answers(db, "q(I) <- sale(I, R), R <= R") == []
    assert answers(db, "q(I, J) <- sale(I, R), sale(J, S), R = S, I < J") == [("a", "b")]
    db.execute("UPDATE sale SET c2 = 'abroad' WHERE c1 = 'a'")
    assert db.tables()["customs"] == [("a",), ("b",)]


def test_a_negative_label_is_no_small_number(db):
    db.execute("""CREATE TABLE t (n int, v int); SELECT chase_register('t', unknowns => '{"v": "label"}');
        SELECT chase_insert('{"t": [1, "_:v"]}'), chase_add_constraints('t(_, V), V < 5, V <> -1 -> false')""")
    db.execute("INSERT INTO t SELECT i, -1 FROM generate_series(2, 2000) i")
    assert answers(db, "q(N) <- t(N, V), V < 5") == []
    with pytest.raises(psycopg.errors.CheckViolation, match=r"forbids t\(1500, 4\)"):
        db.execute("INSERT INTO t SELECT i, CASE i WHEN 1500 THEN 4 ELSE 5 END FROM generate_series(2, 2000) i")


def test_a_value_that_a_condition_knows_may_go_where_no_label_can(db):
    db.execute("CREATE TABLE long (x text); CREATE TABLE short (x varchar(5))")
    db.constrain("long(X), X <> '' -> short(X)")
    assert db.insert({"long": ["_:x"]})["inserted"] == {"long": [["_:1"]]}
    assert db.insert({"long": ["a"]})["inserted"] == {"long": [["a"]], "short": [["a"]]}


def test_an_update_of_a_compared_column_fires_and_a_deletion_minds_the_condition(db):
    db.execute("CREATE TABLE sale (id int PRIMARY KEY, total int); CREATE TABLE audit (id int PRIMARY KEY)")
    db.execute("INSERT INTO sale VALUES (1, 5), (2, 5); INSERT INTO audit VALUES (2)")
    db.constrain("[-] sale(I, T), T > 100 -> audit(I)")
    db.execute("UPDATE sale SET total = 500 WHERE id = 1")
    assert db.tables()["audit"] == [(1,), (2,)]
    db.execute("DELETE FROM audit")
    assert db.tables()["sale"] == [(2, 5)]


def test_constants_keep_their_meaning_under_other_settings_and_names(db, other):
    db.execute(
        "CREATE TYPE mood AS ENUM ('sad', 'glad'); CREATE TABLE t (m mood, day date, note text); SET DateStyle = 'DMY'"
    )
    db.constrain("t(M, D, N), M > 'sad', '01/02/2024' < D, N <> 'sad' -> false")
    db.execute("ALTER TYPE mood RENAME VALUE 'sad' TO 'low'")
    assert (
        db.one("SELECT rule FROM chase_constraints") == "t(M, D, N), M > 'low', '2024-02-01' < D, N <> 'sad' -> false"
    )
    other.execute("INSERT INTO t VALUES ('glad', '2024-01-31', '')")


@pytest.mark.parametrize(
    "columns, words",
    [
        ("a xid, b xid", "has no order"),
        ('a text COLLATE "C", b text COLLATE "POSIX"', "collations"),
        ("a int, b date", "joins"),
    ],
)
def test_values_without_one_order_are_refused(db, columns, words):
    db.execute(f"CREATE TABLE t ({columns}); SELECT chase_register('t')")
    for call in "chase_add_constraints('t(A, B), A < B -> false')", "chase_query('q() <- t(A, B), A < B')":
        with pytest.raises(psycopg.errors.DatatypeMismatch, match=words):
            db.execute(f"SELECT {call}")


def test_a_querys_constant_stays_text_and_its_variables_must_be_bound(db):
    db.constrain("t(X, Y) -> t(X, Y)")
    db.insert({"t": [["a", "'); --\\"], ["b", "c"]]})
    assert (
        answers(db, "q(X) <- t(X, Y), Y = '''); --\\'") == answers(db, "q(X) <- t(X, Y), Y <= '''); --\\'") == [("a",)]
    )
    assert answers(db, "q(X) <- t(X, _), X = 'a', 'b' = X") == []
    with pytest.raises(psycopg.errors.SyntaxError, match="variable Z is in no atom"):
        answers(db, "q(X) <- t(X, _), X = Z")
