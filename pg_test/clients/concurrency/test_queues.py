"""A transaction asks for locks that others are queued for, and those others wait for it."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from harness import PAUSE

pytestmark = pytest.mark.usefixtures("checked")

IMPATIENT = "SET deadlock_timeout = '20ms'; SET statement_timeout = '10s'"


def test_a_writer_gets_past_two_queues_that_wait_for_it(shop, overlap):
    shop.execute("INSERT INTO orders VALUES (1, 1), (2, 2)")
    overlap(
        f"SELECT pg_advisory_xact_lock(2), {PAUSE}; {IMPATIENT}; INSERT INTO orders VALUES (3, 1), (4, 2)",
        "INSERT INTO orders VALUES (5, 1), (6, 2); SELECT pg_advisory_xact_lock(2)",
        "INSERT INTO customers VALUES (1, 'Ann')",
        "INSERT INTO customers VALUES (2, 'Bo')",
    )
    assert (shop.one("SELECT count(*) FROM orders"), shop.waiting()) == (6, [])


def test_a_writer_removes_two_rows_that_it_relies_on_and_others_wait_to_remove(db, overlap):
    db.execute("""
        CREATE TABLE person (id int PRIMARY KEY); CREATE TABLE crm (id int); INSERT INTO person VALUES (1), (2), (3);
        SELECT chase_add_constraints('crm(I) -> person(I)')""")
    both = """'{"person": [[1], [2]]}'"""
    overlap(
        f"SELECT chase_insert({both}); SELECT {PAUSE}; SET statement_timeout = '10s'; SELECT chase_delete({both})",
        """SELECT chase_delete('{"person": [1]}')""",
        """SELECT chase_delete('{"person": [2]}')""",
    )
    assert db.rows("TABLE person") == [(3,)]


@pytest.fixture
def pair(db):
    db.execute("CREATE TABLE a (x text); CREATE TABLE b (x text); SELECT chase_add_constraints('c(X) -> d(X)', true)")


@pytest.mark.usefixtures("pair")
@pytest.mark.parametrize("second", ["LOCK b", "PERFORM chase_add_constraints('d(X) -> e(X)', true)"])
def test_a_definition_goes_before_those_who_wait_for_its_transactions_writes(db, overlap, second):
    writes = "INSERT INTO a VALUES ('1'); INSERT INTO b VALUES ('2'); INSERT INTO c VALUES ('3')"
    overlap(
        f"{writes}; SELECT {PAUSE}; SET statement_timeout = '10s'; SELECT chase_add_constraints('a(X) -> b(X)')",
        "DO $$ BEGIN LOCK a; END $$",
        f"DO $$ BEGIN {second}; END $$",
    )
    assert db.rows("TABLE b ORDER BY 1") == [("1",), ("2",)]


@pytest.mark.usefixtures("pair")
def test_a_definition_gets_past_two_queues_that_wait_for_it(db, overlap):
    db.execute("INSERT INTO a VALUES ('1')")
    overlap(
        f"SELECT pg_advisory_xact_lock(2), {PAUSE}; {IMPATIENT}; SELECT chase_add_constraints('a(X) -> b(X)')",
        "TABLE a; TABLE b; SELECT pg_advisory_xact_lock(2)",
        "DO $$ BEGIN LOCK a; END $$",
        "DO $$ BEGIN LOCK b; END $$",
    )
    assert db.rows("TABLE b") == [("1",)]


def test_a_definition_passes_the_queue_at_the_gate_while_its_table_is_written(server, db, other):
    db.constrain("c(X) -> a(X). b(X) -> d(X)")
    db.execute("BEGIN; INSERT INTO c VALUES ('1'); SET statement_timeout = '10s'")
    done = threading.Event()

    def write():
        with server.connect(db.info.dbname) as writer:
            writer.execute("SET deadlock_timeout = '20ms'")
            while not done.is_set():
                writer.execute("INSERT INTO a VALUES (random())")

    with ThreadPoolExecutor(2) as pool:
        running = []
        for work in lambda: other.execute("SELECT chase_repair()"), write:
            running.append(pool.submit(work))
            while db.one("SELECT count(*) FROM pg_locks WHERE NOT granted") < len(running):
                time.sleep(0.005)
        try:
            db.constrain("a(X) -> b(X)")
        finally:
            done.set()
            db.execute("COMMIT")
    for each in running:
        each.result()
    assert db.rows("TABLE a ORDER BY 1") == db.rows("TABLE d ORDER BY 1") != []


def test_a_definition_that_waited_long_in_its_turn_does_not_deadlock_with_a_writer(db, overlap):
    db.constrain("c(X) -> a(X). b(X) -> d(X)")
    overlap(
        "DO $$ BEGIN LOCK a; END $$",
        "SET deadlock_timeout = '1ms'; SELECT chase_add_constraints('a(X) -> b(X)')",
        "INSERT INTO c VALUES ('1')",
        pause="TABLE a",
    )
    assert db.rows("TABLE d") == [("1",)]


def test_adding_a_column_does_not_deadlock_with_a_writer_who_reaches_the_table(db, overlap):
    db.execute("""
        CREATE TABLE customers (id int PRIMARY KEY, born date); CREATE TABLE orders (customer int);
        SELECT chase_add_constraints('orders(C) -> customers(id: C)')""")
    overlap("ALTER TABLE customers ADD size int", "INSERT INTO orders VALUES (1)", pause="TABLE customers")
    assert db.rows("TABLE customers") == [(1, None, None)]


def test_adding_a_column_that_changes_no_fold_waits_for_no_other_tables_writer(db, other):
    db.execute("""
        CREATE TABLE customers (id int PRIMARY KEY); CREATE TABLE orders (customer int NOT NULL);
        SELECT chase_add_constraints('orders(C) -> customers(C)')""")
    with other.transaction():
        other.execute("INSERT INTO customers VALUES (1)")
        db.execute("SET lock_timeout = '5s'; ALTER TABLE orders ADD total int")
    assert db.rows("INSERT INTO orders VALUES (1, 2) RETURNING total") == [(2,)]
