"""A value can always take a placeholder's place, at about the cost of making it."""

import pytest
from psycopg import errors

pytestmark = pytest.mark.usefixtures("checked")


def test_a_label_takes_a_key_that_is_stored(db):
    db.execute("""
        CREATE TABLE depot (id int PRIMARY KEY, opened timestamptz DEFAULT now()); INSERT INTO depot VALUES (4);
        CREATE TABLE van (id int PRIMARY KEY, depot int NOT NULL); CREATE TABLE trip (van int);
        SELECT chase_register('depot', '{id}', '{"id": "label"}'), chase_register('van', unknowns => '{"depot": "label"}');
        SELECT chase_add_constraints('trip(V) -> van(V, _). van(_, D) -> depot(D)'); INSERT INTO trip VALUES (9);
        UPDATE van SET depot = 4""")
    assert db.rows("SELECT id FROM depot") == [(4,)]


def test_many_labels_take_one_value_in_linear_work(db):
    db.execute("""
        CREATE TABLE depot (id int PRIMARY KEY, name text); CREATE TABLE van (id int PRIMARY KEY, depot int NOT NULL); CREATE TABLE trip (van int);
        SELECT chase_register('depot', unknowns => '{"id": "label"}'), chase_register('van', unknowns => '{"depot": "label"}');
        SELECT chase_add_constraints('trip(V) -> van(V, _). van(_, D) -> depot(D, _)')""")
    read = "SELECT pg_stat_get_xact_tuples_returned('chase_nulls_by_pattern'::regclass)"

    def entries_read(vans):
        with db.transaction(force_rollback=True):
            db.execute(f"INSERT INTO trip SELECT generate_series(1, {vans})")
            before = db.one(read)
            db.execute(f"UPDATE van SET depot = 4 WHERE id <= {vans // 2}")
            assert db.one("SELECT count(*) FROM depot") == vans // 2 + 1
            return db.one(read) - before

    assert entries_read(1600) < 6 * entries_read(400)


def test_a_label_in_an_identity_column_is_filled_in_where_it_stands(db):
    db.execute("""
        CREATE TABLE van (id int GENERATED ALWAYS AS IDENTITY, plate text UNIQUE, memo text); CREATE TABLE trip (plate text);
        CREATE TABLE fine (plate text REFERENCES van (plate) ON DELETE CASCADE);
        SELECT chase_register('van', '{id,plate}', '{"id": "label"}'); SELECT chase_add_constraints('trip(P) -> van(plate: P)');
        INSERT INTO trip VALUES ('X'); INSERT INTO fine VALUES ('X'); UPDATE van SET memo = 'dented' """)
    db.insert({"van": {"plate": "X"}})
    assert db.rows("SELECT id, plate, memo FROM van NATURAL JOIN fine") == [(1, "X", "dented")]
    with pytest.raises(errors.GeneratedAlways):
        db.execute("UPDATE van SET id = 2")


def test_a_row_that_is_filled_in_under_its_key_can_then_fold(db):
    db.execute("""
        CREATE TABLE van (plate text PRIMARY KEY, seats int); SELECT chase_register('van');
        INSERT INTO van VALUES ('X', 3)""")
    db.insert({"van": ["_:p", None]})
    db.insert({"van": ["_:1", 3]})
    assert db.rows("TABLE van") == [("X", 3)]


def test_indexes_that_the_planner_holds_too_young_still_serve(db):
    db.execute("""
        CREATE TABLE a AS SELECT generate_series(1, 2000) AS x; CREATE TABLE b (x int, y int) WITH (fillfactor = 50);
        INSERT INTO b SELECT i, i FROM generate_series(1, 20000) i""")
    with db.transaction():
        db.execute("UPDATE b SET y = 0 WHERE x = 1")
        scans = db.one("SELECT pg_stat_get_xact_numscans('b'::regclass)")
        db.constrain("a(X) -> b(X, _)")
        assert db.one("SELECT bool_and(indcheckxmin) FROM pg_index WHERE indrelid = 'b'::regclass")
        assert db.problems() == []
        assert db.one("SELECT pg_stat_get_xact_numscans('b'::regclass)") - scans < 20
        assert "Seq Scan" in db.one("EXPLAIN SELECT * FROM b WHERE x = 5")
