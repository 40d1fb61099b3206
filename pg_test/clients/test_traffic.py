"""Definitions change while writers leave no gap between their transactions."""

import itertools
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest

pytestmark = pytest.mark.usefixtures("checked")

PATIENT = "SET statement_timeout = '30s'"
NAP = "SELECT pg_sleep(0.05 + random() / 20)"


def plain(*tables):
    return f"; {NAP}; ".join(f"INSERT INTO {table} VALUES ($N)" for table in tables)


def call(table):
    return f"""SELECT chase_insert('{{"{table}": [{{"id": $N}}]}}')"""


@pytest.fixture
def traffic(server, db):
    """Keeps three clients on each of the transactions, and fails if any of them gets an error."""

    @contextmanager
    def run(*transactions):
        done, numbers, clients = threading.Event(), itertools.count(1), transactions * 3
        started = threading.Barrier(len(clients) + 1, timeout=60)

        def write(transaction):
            with server.connect(db.info.dbname) as client:
                for lap in itertools.takewhile(lambda _: not done.is_set(), itertools.count()):
                    client.execute(f"BEGIN; {transaction.replace('$N', str(next(numbers)))}; {NAP}; COMMIT")
                    if lap == 0:
                        started.wait()

        db.execute(PATIENT)
        with ThreadPoolExecutor(len(clients)) as pool:
            running = [pool.submit(write, transaction) for transaction in clients]
            try:
                started.wait()
                time.sleep(0.2)
                yield
            finally:
                done.set()
        for each in running:
            each.result()

    return run


@pytest.fixture
def chain(db):
    db.execute("; ".join(f"CREATE TABLE {name} (id int)" for name in ["a", "b", "source", "aside", "sink"]))
    db.constrain("source(I) -> a(I). b(I) -> sink(I). aside(I) -> sink(I)")


def missing(db):
    return db.rows("TABLE a EXCEPT TABLE b")


def held_tables(db):
    return db.rows("""
        SELECT DISTINCT relation::regclass::text FROM pg_locks
        WHERE pid = pg_backend_pid() AND mode IN ('ShareLock', 'ShareRowExclusiveLock') AND relation IN
            ('a'::regclass, 'b'::regclass, 'source'::regclass, 'aside'::regclass) ORDER BY 1""")


def test_a_key_is_adopted_while_both_of_its_tables_are_written(db, traffic):
    db.execute("""
        CREATE TABLE customers (id int PRIMARY KEY); CREATE TABLE orders (customer int REFERENCES customers);
        INSERT INTO customers VALUES (0)""")
    with traffic(plain("customers"), "INSERT INTO orders VALUES (0)", plain("customers", "orders")):
        db.execute("SELECT chase_adopt('orders')")
    assert db.rows("INSERT INTO orders VALUES (-1) RETURNING customer") == [(-1,)]


@pytest.mark.usefixtures("chain")
@pytest.mark.parametrize(
    "transactions",
    [
        pytest.param([plain("a"), plain("b"), plain("a", "b")], id="in the order of the constraint"),
        pytest.param([plain("a"), plain("b"), plain("b", "a")], id="against it"),
        pytest.param([plain("a"), plain("source")], id="through another constraint"),
        pytest.param([plain("a"), plain("aside", "a")], id="after another table"),
        pytest.param([plain("a"), call("a"), call("source")], id="by statements and calls"),
        pytest.param([f"SET chase_update.serial_writers = on; {plain(table)}" for table in "ab"], id="one at a time"),
    ],
)
def test_a_constraint_is_added_while_its_tables_are_written(db, traffic, transactions):
    with traffic(*transactions), db.transaction():
        db.constrain("a(I) -> b(I)")
        assert held_tables(db) == [("a",), ("b",)]
        assert db.one("SELECT setting FROM pg_settings WHERE name = 'lock_timeout'") == "0"
    assert missing(db) == []


@pytest.mark.usefixtures("chain")
def test_two_constraints_are_added_at_once(db, other, traffic):
    other.execute(PATIENT)
    with traffic(plain("a"), plain("b"), call("a")), ThreadPoolExecutor(1) as pool:
        second = pool.submit(other.constrain, "b(I) -> aside(I)")
        db.constrain("a(I) -> b(I)")
        second.result()
    assert missing(db) == db.rows("TABLE b EXCEPT TABLE aside") == []


@pytest.mark.usefixtures("chain")
def test_a_table_that_is_not_needed_and_stays_locked_holds_up_no_definition(db, other, traffic):
    db.execute("CREATE TABLE idle (id int); SELECT chase_register('idle')")
    with other.transaction():
        other.execute("LOCK idle IN SHARE UPDATE EXCLUSIVE MODE")
        with traffic(plain("a"), plain("source")):
            db.constrain("a(I) -> b(I)")
    assert missing(db) == []


@pytest.mark.usefixtures("chain")
@pytest.mark.parametrize(("timeout", "sqlstate"), [("400ms", "55P03"), ("0", "57014")])
def test_a_wait_with_locks_in_hand_answers_to_lock_timeout_and_cancel(server, db, other, timeout, sqlstate):
    pid = other.info.backend_pid
    in_hand = "SELECT FROM pg_locks WHERE pid = %s AND locktype = 'object' AND mode = 'ShareRowExclusiveLock'"
    other.execute(f"BEGIN; SET lock_timeout = '{timeout}'; SAVEPOINT before")
    with ThreadPoolExecutor(1) as pool, server.connect(db.info.dbname) as one, server.connect(db.info.dbname) as two:
        relay = itertools.cycle([(one, "a", two), (two, "b", one)])
        two.execute("BEGIN; LOCK b IN ROW EXCLUSIVE MODE")
        adding = pool.submit(other.constrain, "a(I) -> b(I)")
        while not adding.done():
            if not db.one("SELECT pg_blocking_pids(%s)", pid):
                time.sleep(0.005)
            elif not db.rows(in_hand, pid):
                taker, table, giver = next(relay)
                taker.execute(f"BEGIN; LOCK {table} IN ROW EXCLUSIVE MODE")
                giver.execute("COMMIT")
            elif timeout == "0":
                db.execute("SELECT pg_cancel_backend(%s)", [pid])
                break
        assert adding.exception().sqlstate == sqlstate
    other.execute("ROLLBACK TO before")
    assert (held_tables(other), other.rows(in_hand, pid), other.one("SHOW lock_timeout")) == ([], [], timeout)
    other.constrain("a(I) -> b(I)")
    other.execute("COMMIT")
