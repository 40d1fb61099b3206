"""Rollback, caches, two-phase commit and many writers at once."""

import random
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import psycopg
import pytest
from harness import random_statement
from psycopg import errors

from bench.common import UNIVERSITY


def test_rollback_leaves_no_trace_of_rows_or_constraints(db):
    db.constrain("a(X) -> b(X, Y)")
    with db.transaction():
        with db.transaction(force_rollback=True):
            db.constrain("a(X) -> c(X)")
            assert db.insert({"a": ["k"]})["counts"]["inserted"] == 3
        db.execute("""DO $$ BEGIN
            PERFORM chase_drop_constraint('a_b'); INSERT INTO a VALUES ('k'); ALTER TABLE b RENAME c1 TO z; RAISE 'no';
            EXCEPTION WHEN raise_exception THEN END $$""")
        assert db.insert({"a": ["k"]})["inserted"] == {"a": [["k"]], "b": [["k", "_:2"]]}
    with pytest.raises(errors.DivisionByZero), db.transaction():
        db.insert({"b": ["k", "v"]})
        db.execute("DROP TABLE b CASCADE; SELECT 1 / 0")
    assert db.insert({"b": ["k", "v"]})["deleted"] == {"b": [["k", "_:2"]]}


def test_every_backend_sees_a_change_at_its_next_statement(db, other):
    db.constrain("a(X) -> b(X)")
    other.insert({"a": ["1"]})
    with other.transaction():
        other.problems()
        db.execute(
            "SELECT chase_drop_constraint('a_b'); CREATE TABLE c (x text); SELECT chase_add_constraints('c(X) -> c(X)')"
        )
        db.execute("INSERT INTO chase_constraints VALUES ('direct', 'a(X) -> c(X)')")
        assert other.insert({"a": ["2"]})["inserted"] == {"a": [["2"]], "c": [["2"]]}


def test_a_prepared_transaction_keeps_its_locks(db, other):
    db.constrain(UNIVERSITY)
    db.execute("BEGIN; INSERT INTO researcher VALUES ('Nils'); PREPARE TRANSACTION 'mine'")
    other.execute("SET lock_timeout = '50ms'")
    with pytest.raises(errors.LockNotAvailable):
        other.insert({"authors": ["Nils", "P1"]})
    other.execute("COMMIT PREPARED 'mine'")
    assert other.insert({"authors": ["Nils", "P1"]})["counts"]["deleted"] == 2
    assert db.rows("SELECT FROM pg_locks WHERE locktype IN ('object', 'advisory')") == []


def wait_until_blocked(db):
    while not db.rows("SELECT FROM pg_locks WHERE NOT granted"):
        time.sleep(0.01)


def test_the_null_index_survives_a_concurrent_reindex(server, db, other):
    db.constrain("a(X) -> b(X, Y)")
    with ThreadPoolExecutor() as pool, server.connect(db.info.dbname) as third:
        with other.transaction():
            other.execute("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ; SELECT 1")
            reindex = pool.submit(third.execute, "REINDEX TABLE CONCURRENTLY chase_nulls")
            wait_until_blocked(db)
            db.insert({"a": ["k"]})
        reindex.result()
    assert db.insert({"b": ["k", "v"]})["deleted"] == {"b": [["k", "_:1"]]}


@pytest.mark.parametrize(
    "change", ["ALTER TABLE b RENAME c1 TO x", "SELECT chase_add_constraints('a(X), b(X, X) -> a(X)')"]
)
def test_a_definition_change_does_not_deadlock_with_a_writer(server, db, other, change):
    db.constrain("a(X) -> b(X, Y)")
    with ThreadPoolExecutor() as pool, server.connect(db.info.dbname) as third:
        with other.transaction():
            other.execute("INSERT INTO a VALUES ('j')")
            changed = pool.submit(third.execute, change)
            wait_until_blocked(db)
            other.execute("INSERT INTO a VALUES ('k')")
        changed.result()
    assert db.rows("TABLE b") == [("j", "_:1"), ("k", "_:2")]


@pytest.mark.parametrize("statements", [150, pytest.param(3000, marks=pytest.mark.stress)])
def test_eight_serial_writers_on_overlapping_data_never_deadlock(server, db, statements):
    db.constrain(UNIVERSITY + "supervises(X, Y) -> seen(X, Y)")
    done = threading.Event()

    def client(number):
        rng, succeeded = random.Random(number), 0
        with server.connect(db.info.dbname) as mine:
            level = ["read committed", "read committed", "repeatable read", "serializable"][number % 4]
            mine.execute(f"SET default_transaction_isolation = '{level}'; SET chase_update.serial_writers = on")
            for _ in range(statements):
                try:
                    mine.execute(random_statement(rng))
                    succeeded += 1
                except errors.SerializationFailure:
                    assert level != "read committed"
                except errors.CheckViolation:
                    pass
        return succeeded

    def checker():
        while not done.wait(0.05):
            assert db.problems() == []

    with ThreadPoolExecutor(9) as pool:
        checks = pool.submit(checker)
        try:
            assert sum(pool.map(client, range(8))) > 3 * statements
        finally:
            done.set()
        checks.result()
    assert db.problems() == []
    assert all(len(rows) == len(set(rows)) for name, rows in db.tables().items() if name != "researcher")


def test_writes_are_refused_in_a_read_only_transaction(db):
    db.constrain("a(X) -> b(X)")
    with pytest.raises(psycopg.errors.ReadOnlySqlTransaction):
        db.execute("""BEGIN READ ONLY; SELECT chase_insert('{"a": ["k"]}')""")


def test_a_question_sees_an_update_earlier_in_its_statement(db):
    db.constrain("a(X) -> b(X, Y)")
    assert db.rows("""SELECT chase_query('q(X) <- b(X, _)') FROM chase_insert('{"a": ["k"]}')""") == [({"X": "k"},)]
