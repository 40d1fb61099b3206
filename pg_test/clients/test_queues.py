"""A transaction asks for locks that others are queued for, and those others wait for it."""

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
