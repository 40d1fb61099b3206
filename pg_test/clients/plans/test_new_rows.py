"""Rows that meet nothing follow an insert plan, and end as the engine would leave them."""

import psycopg
import pytest

from bench.common import IMPORT_LABELS

PAPERS = "researcher(X) -> authors(X, P). authors(_, P) -> publication(P)"
LONG = "x" * 200
CHECK_INDEXES = """
    CREATE EXTENSION amcheck;
    SELECT bt_index_parent_check(indexrelid, heapallindexed => true) FROM pg_index JOIN pg_class ON oid = indexrelid
    WHERE relnamespace = 'public'::regnamespace AND relam = (SELECT oid FROM pg_am WHERE amname = 'btree')"""
ASK = """SELECT chase_insert('{"researcher": ["Ann"]}')"""
WRITE = "INSERT INTO researcher VALUES ('Ann')"

pytestmark = pytest.mark.usefixtures("checked")


@pytest.mark.parametrize(
    "change",
    [
        "SELECT",
        "CREATE INDEX ON b (y DESC NULLS LAST, x) INCLUDE (z)",
        "CREATE UNIQUE INDEX ON b (x, z)",
        "CREATE INDEX ON b (lower(x))",
        "CREATE INDEX ON b (x) WHERE x > 'k'",
        "CREATE INDEX ON b (x) WHERE starts_with(x, 'k')",
        "CREATE INDEX ON b (x) WHERE starts_with(x, '_:')",
        "CREATE INDEX ON b (chase_key(x, 7), y, chase_key(z, 0))",
        "CREATE INDEX ON b USING hash (x)",
        "ALTER TABLE b ADD CHECK (x <> '')",
    ],
)
def test_every_index_gets_the_new_rows(db, change):
    db.execute("CREATE TABLE b (gone int, x varchar, y text, z text); ALTER TABLE b DROP gone")
    db.constrain("a(X) -> b(X, _, _)")
    db.execute(change)
    db.insert({"a": ["k"]})
    db.insert({"a": [LONG]})
    db.execute(f"INSERT INTO a VALUES ('m'); INSERT INTO a SELECT '{LONG}' || i FROM generate_series(1, 300) i")
    db.execute(f"{CHECK_INDEXES}; SET enable_seqscan = off")
    assert db.one("SELECT count(*) FROM b WHERE x IN ('k', 'm', %s)", LONG) == 3
    assert db.one("SELECT count(DISTINCT y) + count(DISTINCT z) FROM b") == 2 * 303


@pytest.mark.parametrize("statement", [ASK, WRITE])
def test_a_unique_index_refuses_a_row_of_a_plan(db, statement):
    db.constrain("researcher(X) -> authors(X, X)")
    db.execute("INSERT INTO authors VALUES ('Bob', 'Ann'); CREATE UNIQUE INDEX ON authors (c2) INCLUDE (c1)")
    with pytest.raises(psycopg.errors.UniqueViolation):
        db.execute(statement)
    assert db.tables() == {"researcher": [], "authors": [("Bob", "Ann")]}


def test_equal_values_in_one_row_are_not_taken_for_different_ones(db):
    db.constrain("e(X, X) -> loop(X). e(X, _) -> node(X, _)")
    db.insert({"e": ["a", "b"]})
    db.insert({"e": ["c", "c"]})
    db.execute("INSERT INTO e VALUES ('d', 'd')")
    assert db.tables()["loop"] == [("c",), ("d",)]


def test_rows_of_one_load_that_share_a_value_share_its_head(db):
    db.constrain("e(X, _) -> node(X, _)")
    db.execute("INSERT INTO e SELECT 'n' || i / 2, 'm' || i FROM generate_series(2, 41) i")
    assert db.one("SELECT count(*) FROM node") == 20


def test_a_row_with_sql_null_does_not_take_the_plan_of_a_full_one(db):
    db.execute("CREATE TABLE a (x text, y text)")
    db.constrain("a(X, Y) -> b(X, Y)")
    db.execute("INSERT INTO a VALUES ('k', 'v'); INSERT INTO a VALUES ('j', NULL); INSERT INTO a VALUES ('m', 'w')")
    assert db.tables()["b"] == [("j", None), ("k", "v"), ("m", "w")]


@pytest.mark.parametrize("statement", [ASK, WRITE])
def test_a_stored_row_folds_onto_a_new_one_that_meets_nothing(db, statement):
    db.constrain(PAPERS)
    db.insert({"researcher": ["_:someone"]})
    db.execute(statement)
    assert [len(rows) for rows in db.tables().values()] == [1, 1, 1]
    assert db.rows("TABLE researcher") == [("Ann",)]


@pytest.mark.parametrize("statement", [ASK, WRITE])
def test_a_trigger_that_comes_later_sees_the_next_row(db, other, statement):
    db.constrain(PAPERS)
    db.execute(statement.replace("Ann", "Bob"))
    other.trigger("tell", "AFTER INSERT ON publication", "RAISE NOTICE 'told'; RETURN NULL;")
    assert db.hears(statement) == ["told"]


@pytest.mark.parametrize("statement", [ASK, WRITE])
def test_a_right_that_is_revoked_stops_the_next_row(db, clerk, statement):
    db.constrain(PAPERS)
    db.execute("GRANT ALL ON researcher, authors, publication TO PUBLIC")
    clerk.execute(statement.replace("Ann", "Bob"))
    db.execute("REVOKE INSERT ON publication FROM PUBLIC")
    with pytest.raises(psycopg.errors.InsufficientPrivilege):
        clerk.execute(statement)
    assert db.rows("TABLE researcher") == [("Bob",)]


@pytest.mark.parametrize("first", [ASK, WRITE, "INSERT INTO authors VALUES ('Ann', 'P')"])
@pytest.mark.parametrize("second", [ASK, WRITE])
def test_two_writers_of_one_value_make_one_head(db, other, first, second):
    db.constrain(PAPERS)
    db.after(first, other, second)
    assert (db.one("SELECT count(*) FROM authors"), db.one("SELECT count(*) FROM publication")) == (1, 1)


@pytest.mark.parametrize("use_plans", [True, False])
def test_labels_and_the_order_of_a_report_do_not_depend_on_the_way_taken(db, use_plans):
    db.execute(f"SET chase_update.use_plans = {use_plans}")
    db.constrain("r1: r(X, Y) -> s(X, Z, W). r2: r(X, Y) -> t(Y, Z)")
    assert db.insert({"r": [["b", "1"], ["a", "2"]]})["inserted"] == {
        "r": [["a", "2"], ["b", "1"]],
        "s": [["a", "_:1", "_:2"], ["b", "_:3", "_:4"]],
        "t": [["1", "_:5"], ["2", "_:6"]],
    }


@pytest.mark.parametrize(
    "history, label",
    [
        ("INSERT INTO q VALUES ('k', '_:100000003'), ('l', '_:100000000')", "_:100000004"),
        ("INSERT INTO q VALUES ('a', 'x'); INSERT INTO s VALUES ('k', '_:3'); SELECT setval('chase_labels', 2)", "_:4"),
    ],
    ids=["far", "set back"],
)
def test_a_label_in_use_ahead_of_the_sequence_is_stepped_over(db, history, label):
    db.constrain("q(X, _) -> s(X, _)")
    db.execute(f"{IMPORT_LABELS}; {history}; INSERT INTO q VALUES ('m', 'x')")
    assert db.one("SELECT c2 FROM s WHERE c1 = 'm'") == label


@pytest.mark.parametrize("type_", ["int", "numeric"])
@pytest.mark.parametrize("function", ["chase_key", "hashtextextended"])
def test_a_users_index_on_the_key_of_a_cast_is_not_taken_for_ours(db, type_, function):
    db.execute(f"""
        CREATE TABLE s (a {type_} PRIMARY KEY, b text); CREATE TABLE r (a {type_} REFERENCES s);
        SELECT chase_adopt('r'); CREATE INDEX ON s ({function}(a::text, 0)); INSERT INTO r VALUES (3)""")
    assert db.waiting() == [("s", {"a": 3})]


@pytest.mark.parametrize("encoding", ["UTF8", "LATIN1"])
def test_a_report_is_the_jsonb_that_its_text_would_be(server, new_database, encoding):
    name = new_database(f"TEMPLATE template0 ENCODING '{encoding}'")
    with server.connect(name, client_encoding="UTF8") as client:
        client.execute("""
            CREATE EXTENSION chase_update; CREATE TABLE "zé" (x text, n bigint); CREATE TABLE abc (LIKE "zé");
            SELECT chase_add_constraints('"zé"(X, N) -> abc(X, N), b(X, _)', true)""")
        report = client.one("""
            SELECT ARRAY[to_jsonb(r = r::text::jsonb), r->'inserted'->'"zé"', r->'inserted'->'b']
            FROM chase_insert('{"zé": ["é\\"", -9007199254740993]}') r""")
    assert report == [True, [['é"', -9007199254740993]], [['é"', "_:1"]]]
