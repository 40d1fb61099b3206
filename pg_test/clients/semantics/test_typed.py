"""Typed tables: values, SQL NULL, labels in keys, and PostgreSQL's own constraints."""

import datetime
import json
from decimal import Decimal

import pytest
from psycopg import errors

from bench.common import IMPORT_LABELS

SHOP = """
CREATE TABLE customers (id int PRIMARY KEY, name text, born date);
CREATE TABLE orders (id bigserial PRIMARY KEY, customer_id int REFERENCES customers, total numeric CHECK (total > 0));
SELECT chase_add_constraints('known: orders(customer_id: C) -> customers(id: C)');
"""


def test_a_late_customer_is_a_placeholder_that_is_filled_in_blanked_and_deleted(db):
    db.execute(SHOP)
    report = db.insert({"orders": [{"customer_id": 42, "total": 5}, {"total": 6}]})
    assert report["inserted"] == {"orders": [[1, 42, 5], [2, None, 6]], "customers": [[42, "_:1", None]]}
    db.insert({"customers": [42, "Ann", "1990-01-02"]})
    assert db.rows("TABLE customers") == [(42, "Ann", datetime.date(1990, 1, 2))]
    assert db.insert({"customers": {"id": 42}})["counts"] == {"inserted": 0, "deleted": 0}
    db.delete({"customers": [42, "Ann", "1990-01-02"]})
    assert db.rows("TABLE customers") == [(42, "_:2", None)]
    db.delete({"customers": {"id": 42}})
    assert db.tables() == {"orders": [(2, None, 6)], "customers": []}
    assert db.problems() == []


@pytest.mark.parametrize(
    ("type_", "value", "equal"),
    [
        ("text", '"a\\"\\\\é😀"', None),
        ("varchar(3)", '"abc"', None),
        ("smallint", "-32768", '"-32768"'),
        ("bigint", "9223372036854775807", None),
        ("integer", "7", "7.0"),
        (
            "numeric",
            "12345678901234567890123456789.1234567890123456789000",
            "12345678901234567890123456789.1234567890123456789",
        ),
        ("numeric", '"NaN"', None),
        ("numeric(5, 2)", "1.50", "1.499"),
        ("real", "0.1", None),
        ("double precision", "0.30000000000000004", None),
        ("double precision", "0", '"-0"'),
        ("double precision", '"-Infinity"', None),
        ("boolean", "true", '"yes"'),
        ("date", '"0044-03-15 BC"', None),
        ("timestamp", '"2024-02-29T12:00:00.000001"', None),
        ("timestamptz", '"2024-02-29T12:00:00+00:00"', '"2024-02-29 14:00+02"'),
        ("timestamptz", '"infinity"', None),
        ("uuid", '"a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11"', '"A0EEBC999C0B4EF8BB6D6BB9BD380A11"'),
        ("mood", '"sad"', None),
        ("jsonb", '{"a": [1.0, "1.0"], "b": null}', '{"b": null, "a": [1.00, "1.0"]}'),
        ("jsonb", '{"const": null}', None),
        ("positive", "3", None),
        ("moody", '"ok"', None),
        ("code", '"x"', None),
    ],
)
def test_values_keep_every_digit_and_are_equal_as_their_type_says(db, type_, value, equal):
    db.execute(f"""
        CREATE TYPE mood AS ENUM ('sad', 'ok');
        CREATE DOMAIN positive AS int CHECK (VALUE > 0); CREATE DOMAIN moody AS mood; CREATE DOMAIN code AS varchar(30);
        CREATE TABLE a (k int, v {type_}); CREATE TABLE b (v {type_});
        SELECT chase_add_constraints('a(_, V) -> b(V)');
        SET DateStyle = 'German'; SET TimeZone = 'Asia/Kathmandu'; SET extra_float_digits = -5""")
    inserted = db.one("SELECT (chase_insert(%s) #> '{inserted,b,0,0}')::text", f'{{"a": [[1, {value}]]}}')
    assert inserted == value
    db.execute("RESET ALL")
    assert db.one("SELECT chase_insert(%s)", f'{{"a": [[2, {equal or value}]]}}')["counts"]["inserted"] == 1
    assert db.one("SELECT count(*) FROM a JOIN b ON to_jsonb(a.v) = to_jsonb(b.v)") == 2
    assert db.one("SELECT chase_delete(%s)", f'{{"b": [[{value}]]}}')["counts"]["deleted"] == 3


def test_integer_widths_join_and_so_do_text_and_varchar(db):
    db.execute("""
        CREATE TABLE a (n smallint, s varchar(40)); CREATE TABLE b (n bigint, s text COLLATE "POSIX"); CREATE TABLE c (n int);
        SELECT chase_add_constraints('a(N, S), b(N, S) -> c(N)')""")
    db.insert({"a": [-7, "x"], "b": [[-7, "x"], [2**40, "x"]]})
    assert db.rows("TABLE c") == [(-7,)]
    assert db.rows("SELECT chase_query('q(N) <- a(N, S), b(N, S)')") == [({"N": -7},)]


def test_a_date_in_a_constraint_means_the_same_under_any_settings(db, other):
    db.execute("""
        CREATE TABLE a (x int); CREATE TABLE b (x int, day date);
        SET DateStyle = 'ISO, DMY'; SELECT chase_add_constraints($$a(X) -> b(X, '01/02/2024')$$)""")
    other.insert({"a": [1]})
    assert other.rows("TABLE b") == [(1, datetime.date(2024, 2, 1))]


@pytest.mark.parametrize("rows", [1, 300])
def test_an_array_keeps_its_nulls_under_any_settings(db, rows):
    db.execute(f"""
        CREATE TABLE a (n int, v text[]); CREATE TABLE b (v text[]); CREATE TABLE c (n int); SET array_nulls = off;
        SELECT chase_add_constraints($$a(_, V) -> b(V). a(N, '{{x,NULL}}') -> c(N)$$);
        INSERT INTO a SELECT i, ARRAY['x', NULL] FROM generate_series(1, {rows}) i""")
    db.insert({"a": [[0, ["x", None]]]})
    assert (db.rows("TABLE b"), db.one("SELECT count(*) FROM c")) == ([(["x", None],)], rows + 1)
    assert db.one("SELECT count(*) FROM chase_query($$q(N) <- a(N, '{x,NULL}')$$)") == rows + 1
    assert (db.problems(), db.one("SHOW array_nulls")) == ([], "off")


def test_a_megabyte_in_any_column_is_stored(db):
    db.execute("""
        CREATE TABLE a (t text, j jsonb, n numeric); CREATE TABLE b (t text, j jsonb, n numeric, more text);
        SELECT chase_add_constraints('a(T, J, N) -> b(T, J, N, _)');
        INSERT INTO a SELECT string_agg(md5(i::text), ''), jsonb_agg(md5(i::text)), left(string_agg(abs(hashint4(i))::text, ''), 100000)::numeric
        FROM generate_series(1, 33000) i""")
    assert db.rows("SELECT length(t), more FROM b NATURAL JOIN a") == [(1056000, "_:1")]
    db.execute("INSERT INTO b SELECT *, 'x' FROM a")
    assert db.rows("SELECT more FROM b") == [("x",)]


def test_sql_null_folds_only_where_constraints_write_it(db):
    db.execute("""
        CREATE TABLE payment (who text, method text); CREATE TABLE person (who text);
        CREATE TABLE phd (who text, year int); CREATE TABLE chosen (who text, year int);
        CREATE TABLE partial (who text, year int, note text DEFAULT 'mine');
        SELECT chase_register('chosen', unknowns => '{"year": "null"}'), chase_register('partial', '{who,year}');
        SELECT chase_add_constraints('payment(W, _) -> person(W). person(W) -> phd(W, Y), partial(W, Z)');
        INSERT INTO payment VALUES ('Ann', NULL); SELECT chase_insert('{"chosen": ["Ann", null]}')""")
    db.insert({"payment": ["Ann", "card"], "phd": ["Ann", 2022], "chosen": ["Ann", 2022], "partial": ["Ann", 2022]})
    tables = db.tables()
    assert tables["payment"] == [("Ann", "card"), ("Ann", None)]
    assert tables["phd"] == tables["chosen"] == [("Ann", 2022)]
    assert tables["partial"] == [("Ann", 2022, "mine"), ("Ann", None, "mine")]
    assert db.problems() == []


def test_sql_null_joins_with_nothing_and_its_copy_needs_only_some_value(db):
    db.execute("""
        CREATE TABLE a (k int, v int); CREATE TABLE same (x int, y int); CREATE TABLE b (k int, v int);
        SELECT chase_add_constraints('a(X, V), a(Y, V) -> same(X, Y). [-] a(K, V) -> b(K, V)');
        INSERT INTO b VALUES (1, 5); INSERT INTO a VALUES (1, NULL), (2, NULL)""")
    assert db.tables() == {"a": [(1, None), (2, None)], "same": [], "b": [(1, 5), (2, None)]}
    db.execute("DELETE FROM b")
    assert db.tables() == {"a": [(1, None)], "same": [], "b": [(1, None)]}


@pytest.mark.parametrize(
    ("type_", "stored", "real"),
    [
        ("int", "-1", 7),
        ("bigint", "-1", 7),
        ("uuid", "ffffffff-ffff-ffff-0000-000000000001", "a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11"),
    ],
)
def test_labels_work_in_keys_and_foreign_keys(db, type_, stored, real):
    db.execute(f"""
        CREATE TABLE dept (id {type_} PRIMARY KEY); CREATE TABLE staff (name text PRIMARY KEY);
        CREATE TABLE works (name text PRIMARY KEY REFERENCES staff, dept {type_} NOT NULL REFERENCES dept ON DELETE RESTRICT);
        SELECT chase_register('dept', unknowns => '{{"id": "label"}}'), chase_register('works', unknowns => '{{"dept": "label"}}');
        SELECT chase_add_constraints('staff(N) -> works(N, D). works(_, D) -> dept(D)')""")
    assert db.insert({"staff": ["Ann"]})["inserted"]["works"] == [["Ann", "_:1"]]
    assert db.one("SELECT id::text FROM works JOIN dept ON dept = id") == stored
    assert db.rows("SELECT chase_query('q(D) <- dept(D)')") == []
    db.insert({"works": ["Ann", real]})
    assert db.rows("SELECT name, id::text FROM works FULL JOIN dept ON dept = id") == [("Ann", str(real))]


def test_a_label_too_large_for_its_column_is_a_limit_and_a_huge_import_spares_the_sequence(db):
    db.execute("""
        CREATE TABLE a (x text); CREATE TABLE b (x text, n int); SELECT chase_register('b', unknowns => '{"n": "label"}');
        SELECT chase_add_constraints('a(X) -> b(X, N)'), chase_register('a', unknowns => '{"x": "label"}');
        INSERT INTO a VALUES ('_:999999999999999999')""")
    assert db.rows("TABLE b") == [("_:999999999999999999", -1)]
    db.execute("SELECT setval('chase_labels', 2147483648)")
    with pytest.raises(errors.ProgramLimitExceeded, match="does not fit"):
        db.insert({"a": ["k"]})


def test_the_sequence_steps_over_a_far_label_when_it_gets_there(db):
    db.constrain("a(X) -> b(X, Y)")
    db.execute(IMPORT_LABELS)
    db.execute("INSERT INTO b VALUES ('far', '_:5000000000'); SELECT setval('chase_labels', 4999999999)")
    assert db.insert({"a": ["k"]})["inserted"]["b"] == [["k", "_:5000000001"]]


def test_defaults_identity_and_generated_columns(db):
    db.execute("""
        CREATE TABLE a (id int GENERATED ALWAYS AS IDENTITY, x int DEFAULT 3, twice int GENERATED ALWAYS AS (x * 2) STORED);
        CREATE TABLE b (id int GENERATED ALWAYS AS IDENTITY PRIMARY KEY, x int UNIQUE, y int, at point DEFAULT '(1,2)');
        SELECT chase_register('b', '{x,y}'); SELECT chase_add_constraints('a(_, X) -> b(X, _)')""")
    assert db.rows("""SELECT atom FROM chase_explain_insert('{"a": [{}]}') LIMIT 1""") == [(["default:id:1", 3],)]
    db.insert({"a": [{}, {"x": 4}]})
    db.insert({"b": [3, 9]})
    assert db.tables() == {"a": [(1, 3, 6), (2, 4, 8)], "b": [(1, 3, 9, "(1,2)"), (2, 4, None, "(1,2)")]}


def test_rows_equal_on_the_relation_are_one_atom(db):
    db.execute("""
        CREATE TABLE a (x text, note text); CREATE TABLE b (x text); SELECT chase_register('a', '{x}');
        SELECT chase_add_constraints('b(X) -> a(X)'); INSERT INTO a VALUES ('k', '1'), ('k', '2'), ('k', '3'); INSERT INTO b VALUES ('k');
        DELETE FROM a WHERE note = '1'""")
    assert db.tables() == {"a": [("k", "2"), ("k", "3")], "b": [("k",)]}
    db.execute("""SELECT chase_replace('{"a": ["k"], "b": ["k"]}', '{"a": ["m"], "b": ["m"]}')""")
    assert db.tables() == {"a": [("m", "2"), ("m", "3")], "b": [("m",)]}
    assert db.delete({"a": ["m"]})["counts"]["deleted"] == 2
    assert db.tables() == {"a": [], "b": []}


def test_foreign_keys_in_a_cycle_are_satisfied(db):
    db.execute("""
        CREATE TABLE hen (id text PRIMARY KEY, egg text); CREATE TABLE egg (id text PRIMARY KEY, hen text REFERENCES hen);
        ALTER TABLE hen ADD FOREIGN KEY (egg) REFERENCES egg;
        SELECT chase_add_constraints('hen(H, E) -> egg(E, H). egg(E, H) -> hen(H, E)')""")
    assert db.insert({"hen": ["h", "e"]})["counts"]["inserted"] == 2
    assert db.delete({"egg": {"id": "e"}})["counts"]["deleted"] == 2


def test_a_real_violation_is_postgresqls_own_error_and_changes_nothing(db):
    db.execute(SHOP)
    db.insert({"customers": [1, "Ann", None]})
    before = db.tables()
    with pytest.raises(errors.UniqueViolation) as caught:
        db.insert({"customers": [1, "Bob", None], "orders": [9, 2, 1]})
    assert (caught.value.diag.constraint_name, caught.value.diag.table_name) == ("customers_pkey", "customers")
    with pytest.raises(errors.CheckViolation, match="orders_total_check"):
        db.insert({"orders": [9, 2, -1]})
    assert db.tables() == before


def test_a_copy_that_would_be_rounded_is_rejected(db):
    db.execute(
        "CREATE TABLE a (v numeric); CREATE TABLE b (v numeric(3, 1)); SELECT chase_add_constraints('a(V) -> b(V)')"
    )
    db.insert({"a": [1.5]})
    with pytest.raises(errors.CheckViolation):
        db.insert({"a": [1.55]})
    assert db.rows("TABLE b") == [(Decimal("1.5"),)]


def test_a_nondeterministic_collation_is_refused_by_name(db):
    try:
        db.execute("CREATE COLLATION loose (provider = icu, locale = 'und-u-ks-level2', deterministic = false)")
    except errors.FeatureNotSupported:
        pytest.skip("this PostgreSQL has no ICU")
    db.execute("CREATE TABLE a (x text COLLATE loose)")
    with pytest.raises(errors.FeatureNotSupported, match="collation loose"):
        db.execute("SELECT chase_register('a')")


def test_text_that_looks_like_a_label_can_be_a_constant(db):
    db.execute("""CREATE TABLE a AS SELECT '_:1' AS x; SELECT chase_register('a', unknowns => '{"x": "null"}')""")
    assert db.insert({"a": ["k", {"const": "_:2"}]})["inserted"] == {"a": [[{"const": "_:2"}], ["k"]]}
    assert len(db.rows("SELECT chase_query('q(X) <- a(X)')")) == 3


def test_a_latin1_database_keeps_its_text(server, new_database):
    with server.connect(new_database("ENCODING 'LATIN1' TEMPLATE template0"), client_encoding="utf8") as db:
        db.execute("CREATE EXTENSION chase_update")
        db.constrain("été(X) -> hiver(X, 'à', Y)")
        assert db.one("SELECT chase_insert(%s)", json.dumps({"été": ["ü"]}))["inserted"]["hiver"] == [["ü", "à", "_:1"]]
        assert db.one("SELECT c1 || c2 FROM hiver") == "üà"
        with pytest.raises(errors.UndefinedTable, match='Did you mean "été"'):
            db.insert({"éte": []})


def test_a_row_that_folds_onto_a_new_atom_keeps_what_hangs_on_it(db):
    db.execute(f"""
        CREATE TABLE customer (id text PRIMARY KEY, name text); CREATE TABLE talk (who text, what text, memo text);
        CREATE TABLE note (customer text REFERENCES customer ON DELETE CASCADE ON UPDATE CASCADE);
        SELECT chase_register('customer'), chase_register('talk', '{{who,what}}'); {IMPORT_LABELS};
        INSERT INTO customer VALUES ('_:1', 'Ann'); INSERT INTO note VALUES ('_:1'); INSERT INTO talk VALUES ('Ann', '_:2', 'mine')""")
    db.insert({"customer": ["c1", "Ann"], "talk": ["Ann", "x"]})
    assert db.rows("SELECT * FROM note, talk") == [("c1", "Ann", "x", "mine")]
