"""Columns of every type, compared by PostgreSQL's own equality."""

import pytest
from psycopg import errors

pytestmark = pytest.mark.usefixtures("checked")

# Two spellings of one value, and another value.
VALUES = {
    "bytea": (r"\x6162", "ab", "b"),
    "char(4)": ("ab", "ab  ", "b"),
    "interval": ("1 day", "24 hours", "1 hour"),
    "time": ("10:00", "10:00:00.0", "11:00"),
    "inet": ("10.0.0.1", "10.0.0.1/32", "10.0.0.2"),
    "numeric[]": ("{1.0,2}", "{1.00,2.0}", "{1}"),
    "int4range": ("[1,3)", "[1,2]", "[1,4)"),
    "pair": ("(1,1.0)", "(1,1.00)", "(2,1)"),
    "bit(2)": ("01", "B01", "10"),
    "money": ("1", "1.00", "2"),
}


@pytest.mark.parametrize("kind", VALUES)
def test_equal_values_join_and_others_do_not(db, kind):
    one, same, other = VALUES[kind]
    db.execute(f"CREATE TYPE pair AS (a int, b numeric); CREATE TABLE a (x {kind}); CREATE TABLE b (x {kind})")
    db.constrain("a(X) -> b(X)")
    db.execute("INSERT INTO b VALUES (%s)", [one])
    db.execute("INSERT INTO a VALUES (%s), (%s)", [same, other])
    assert db.one("SELECT count(*) FROM b") == 2
    db.delete({"b": [[one]]})
    assert db.rows("SELECT x::text FROM a") == db.rows(f"SELECT %s::{kind}::text", other)


@pytest.mark.parametrize("kind", VALUES)
def test_a_key_of_any_type_can_be_adopted(db, kind):
    one, same, _ = VALUES[kind]
    db.execute(f"""
        CREATE TYPE pair AS (a int, b numeric); CREATE TABLE parent (id {kind} PRIMARY KEY, more {kind} NOT NULL, name text);
        CREATE TABLE child (id {kind} REFERENCES parent); SELECT chase_adopt()""")
    db.execute("INSERT INTO child VALUES (%s), (%s)", [one, same])
    assert len(db.waiting()) == 1
    db.execute("INSERT INTO parent VALUES (%s, %s, 'real')", [same, same])
    assert (db.rows("SELECT name FROM parent"), db.waiting()) == ([("real",)], [])


def test_a_column_without_equality_is_left_out_and_gets_a_stand_in(db):
    db.execute("""
        CREATE TABLE places (id int PRIMARY KEY, spot point NOT NULL, extra json NOT NULL);
        CREATE TABLE visits (place int REFERENCES places); SELECT chase_adopt(); INSERT INTO visits VALUES (1), (2);
        INSERT INTO places VALUES (1, '(3,4)', '[1]')""")
    assert db.rows("SELECT spot::text, extra FROM places ORDER BY id") == [("(3,4)", [1]), ("(0,0)", {})]
    with pytest.raises(errors.FeatureNotSupported, match="spot"):
        db.execute("SELECT chase_register('places', '{id,spot}')")


def test_a_child_of_a_narrower_type_asks_for_the_key_that_its_foreign_key_checks(db):
    db.execute("""
        CREATE TABLE parent (id float8 PRIMARY KEY); CREATE TABLE child (id float4 REFERENCES parent);
        INSERT INTO parent VALUES (0.1::float4); SELECT chase_adopt(); INSERT INTO child VALUES (0.1), (0.2)""")
    assert db.rows("SELECT id::float4::text FROM parent ORDER BY id") == [("0.1",), ("0.2",)]


def test_the_name_of_an_object_does_not_depend_on_the_search_path(db):
    db.execute("""
        CREATE TABLE parent (id int PRIMARY KEY, source regclass DEFAULT 'parent');
        CREATE TABLE child (id int REFERENCES parent); SELECT chase_adopt(); INSERT INTO child VALUES (1), (2);
        INSERT INTO parent VALUES (1); INSERT INTO parent VALUES (1) ON CONFLICT DO NOTHING; SET search_path = ''""")
    assert db.rows("SELECT key FROM public.chase_placeholders()") == [({"id": 2},)]
    db.execute("RESET search_path")
