"""Writers that do not meet do not wait, and their locks stay within a budget."""

import json
from contextlib import ExitStack

import pytest
from psycopg import errors

from bench.common import UNIVERSITY

pytestmark = pytest.mark.usefixtures("checked")

OURS = "SELECT count(*) FROM pg_locks WHERE locktype IN ('advisory', 'object') AND pid = pg_backend_pid()"
KEYS = {
    "constraint": "SELECT chase_add_constraints('orders(customer: C) -> customers(id: C)')",
    "adopted": "ALTER TABLE orders ADD FOREIGN KEY (customer) REFERENCES customers; SELECT chase_adopt('orders')",
}


@pytest.fixture(autouse=True)
def impatient(db, other):
    for client in db, other:
        client.execute("SET lock_timeout = '200ms'")


@pytest.fixture(params=KEYS)
def store(db, request):
    db.execute(f"""
        CREATE TABLE customers (id int PRIMARY KEY, name text, born date);
        CREATE TABLE orders (id int PRIMARY KEY, customer int, total numeric, note text);
        INSERT INTO customers SELECT i, 'Ann', '1990-01-02' FROM generate_series(1, 2000) i; {KEYS[request.param]}""")


def insert(**request):
    return f"SELECT chase_insert('{json.dumps(request)}')"


def beside(db, first, other, second, level="READ COMMITTED"):
    """Both transactions are open at once, and the second goes on after the first one's commit."""
    other.execute(f"BEGIN ISOLATION LEVEL {level}; SELECT 1")
    with db.transaction():
        for statement in first:
            db.execute(statement)
        other.execute(second[0])
    for statement in [*second[1:], "COMMIT"]:
        other.execute(statement)


@pytest.mark.parametrize("level", ["READ COMMITTED", "REPEATABLE READ"])
def test_small_transactions_on_other_values_neither_wait_nor_fail(db, other, level):
    db.constrain(UNIVERSITY + "guest(X) -> seat(X, S), shape(S, 'round')")

    def story(n):
        return [
            insert(researcher=[f"A{n}", f"B{n}"], guest=[f"A{n}"]),
            f"INSERT INTO authors VALUES ('A{n}', 'P{n}'); INSERT INTO supervises VALUES ('A{n}', 'B{n}')",
            f"UPDATE authors SET c2 = 'P{n}' WHERE c1 = 'B{n}'",
            f"""SELECT chase_delete('{{"publication": ["P{n}"]}}')""",
            f"DELETE FROM researcher WHERE c1 = 'B{n}'",
        ]

    beside(db, story(1), other, ["; ".join(story(2)), *story(3)], level)
    assert db.rows("TABLE researcher ORDER BY 1") == [("A1",), ("A2",), ("A3",)]


@pytest.mark.parametrize("level", ["READ COMMITTED", "REPEATABLE READ"])
def test_other_orders_and_customers_neither_wait_nor_fail(db, other, store, level):
    def story(n):
        return [
            f"INSERT INTO orders VALUES ({n}, 1), ({n} + 1, {n}), ({n} + 2, {n} + 1)",
            insert(orders=[n + 3, n + 2, 1, "rush"]),
            f"INSERT INTO customers VALUES ({n}, 'Bo')",
            f"INSERT INTO customers VALUES ({n} + 1, 'Bo') ON CONFLICT (id) DO UPDATE SET name = 'Bo'",
            f"DELETE FROM orders WHERE id = {n}",
        ]

    beside(db, story(5000), other, ["; ".join(story(6000)), *story(7000)], level)
    assert db.waiting() == [("customers", {"id": n}) for n in (5002, 6002, 7002)]


LOADS = {
    "statement": lambda first: f"INSERT INTO orders SELECT {first} + i, i FROM generate_series(1, 2000) i",
    "copy": lambda first: f"COPY orders (id, customer) FROM PROGRAM 'seq -f %g,7 {first + 1} {first + 2000}' CSV",
    "rows": lambda first: (
        f"DO $$ BEGIN FOR i IN 1..2000 LOOP INSERT INTO orders VALUES ({first} + i, i); END LOOP; END $$"
    ),
    "call": lambda first: insert(orders=[{"id": first + i, "customer": i} for i in range(1, 2001)]),
    "calls": lambda first: "; ".join(insert(orders=[first + i, i, 1, "x"]) for i in range(1, 2001)),
}


@pytest.mark.parametrize("load", LOADS)
def test_orders_of_known_customers_never_wait_at_any_size(db, other, store, load):
    second = [each(10000 * number) for number, each in enumerate(LOADS.values(), 1)]
    new_parents = "INSERT INTO customers VALUES (5000); INSERT INTO orders VALUES (-1, 5001)"
    with db.transaction():
        db.execute(LOADS[load](0))
        assert db.one(OURS) < 300
        with other.transaction():
            other.execute("; ".join([*second, new_parents]))
    assert db.one("SELECT count(*) FROM orders") == 6 * 2000 + 1


def test_a_customer_who_waits_for_a_load_holds_up_no_other_load(server, db, other, store):
    db.execute("INSERT INTO orders VALUES (0, 5000)")
    with server.connect(db.info.dbname) as third:
        with db.holding_up(LOADS["statement"](0), third, "INSERT INTO customers VALUES (5000)") as arrival:
            other.execute(LOADS["statement"](10000))
        arrival.result()
    assert db.waiting() == []


def test_rows_of_one_tenant_do_not_meet(db, other):
    db.constrain("researcher(T, X) -> authors(T, X, P). authors(T, X, P) -> publication(T, P)")
    beside(db, ["INSERT INTO researcher VALUES ('t', 'Ann')"], other, ["INSERT INTO researcher VALUES ('t', 'Bo')"])
    assert db.one("SELECT count(*) FROM publication") == 2


def test_the_names_of_locks_do_not_give_away_values(db):
    db.constrain("salary(X) -> salary(X). guess(X) -> guess(X)")
    with db.transaction():
        db.execute("INSERT INTO salary VALUES (4200); INSERT INTO guess VALUES (4200)")
        assert db.rows("SELECT count(*), count(DISTINCT objid) FROM pg_locks WHERE objsubid = 140") == [(2, 2)]


def test_a_large_transaction_locks_only_the_relations_that_it_reaches(db, other):
    db.constrain(UNIVERSITY + "guest(X) -> seat(X, S), table_for(S)")
    with db.transaction():
        db.execute("INSERT INTO researcher SELECT 'R' || i FROM generate_series(1, 2000) i")
        db.execute("INSERT INTO authors SELECT 'R' || i, 'P' FROM generate_series(1, 1000) i; DELETE FROM publication")
        db.execute("TRUNCATE supervises, student")
        other.execute("INSERT INTO guest VALUES ('Ann'); INSERT INTO seat VALUES ('Ann', 's'); DELETE FROM guest")
        with pytest.raises(errors.LockNotAvailable):
            other.insert({"authors": ["R2000", "P1"]})


def test_ninety_large_transactions_fit_the_default_lock_table(server, db):
    db.constrain("a(X, Y) -> b(X). b(X) -> c(X)")
    db.execute("INSERT INTO b SELECT i FROM generate_series(1, 150) i")
    with ExitStack() as stack:
        clients = [stack.enter_context(server.connect(db.info.dbname)) for _ in range(90)]
        for client in clients:
            client.execute("BEGIN")
        for first in range(1, 150, 15):
            for number, client in enumerate(clients):
                # A lock of an outer savepoint cannot be given back, which is the worst case.
                client.execute(
                    f"SAVEPOINT s; INSERT INTO a SELECT i, {number} FROM generate_series({first}, {first} + 14) i"
                )
        assert db.one("SELECT count(*) FROM pg_locks WHERE locktype = 'advisory'") < 90 * 64 * 1.5
        for client in clients:
            client.execute("COMMIT")
    assert db.one("SELECT count(*) FROM a") == 90 * 150


@pytest.mark.parametrize(
    "update",
    [
        "UPDATE customers SET born = NULL, name = 'Bo' WHERE id = 1",
        "UPDATE customers SET id = id, born = '2000-01-01'",
        "UPDATE orders SET total = 2, customer = customer",
        "SELECT FROM orders FOR UPDATE; WITH o AS (UPDATE orders SET note = 'x') UPDATE customers SET name = 'Bo'",
    ],
)
def test_an_update_of_columns_that_do_not_matter_takes_no_lock(db, other, store, update):
    db.execute("INSERT INTO orders VALUES (1, 1, 1)")
    with db.transaction(), other.transaction():
        db.execute("SET LOCAL chase_update.serial_writers = on; INSERT INTO orders VALUES (2, 1)")
        other.execute(update)
        assert other.one(OURS) == 0


def test_an_update_that_keeps_a_text_key_does_not_wait_for_those_who_rely_on_it(db, other):
    db.execute("CREATE TABLE person (name text PRIMARY KEY, visits int); INSERT INTO person VALUES ('Ann', 1)")
    db.constrain("pet(P, O) -> person(name: O)")
    db.insert({"person": ["_:someone", 2]})
    beside(db, ["INSERT INTO pet VALUES ('Rex', 'Ann')"], other, ["UPDATE person SET visits = 2 WHERE name = 'Ann'"])
    assert db.rows("TABLE person") == [("Ann", 2)]


def test_a_writer_that_waited_keeps_only_what_it_needs_then(server, db, other, store):
    other.execute("RESET lock_timeout; BEGIN")
    db.after("INSERT INTO orders VALUES (1, 5000)", other, "INSERT INTO orders VALUES (2, 5000)")
    db.execute("INSERT INTO orders VALUES (3, 5000)")
    other.execute("COMMIT")


def test_a_serial_writer_is_alone_from_its_first_write(db, other):
    db.constrain("a(X) -> b(X). c(X) -> d(X)")
    db.execute("SET chase_update.serial_writers = on")
    for first, second in (db, other), (other, db):
        with first.transaction():
            first.execute("SAVEPOINT s; INSERT INTO a VALUES ('k')")
            with pytest.raises(errors.LockNotAvailable):
                second.insert({"c": ["k"]})
            first.execute("ROLLBACK TO s")
            second.insert({"c": ["k"]})
