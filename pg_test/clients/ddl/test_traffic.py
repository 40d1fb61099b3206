"""A change to definitions locks its own tables as ALTER TABLE does, even while writers leave no gap."""

import itertools
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import psycopg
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


def wait_until(condition):
    while not condition():
        time.sleep(0.005)


def is_waiting(db, client, table):
    asked = "SELECT FROM pg_locks WHERE pid = %s AND relation = %s::regclass AND NOT granted"
    return bool(db.rows(asked, client.info.backend_pid, table))


def missing(db):
    return db.rows("TABLE a EXCEPT TABLE b")


def held_tables(db):
    return db.rows("""
        SELECT DISTINCT relation::regclass::text FROM pg_locks
        WHERE pid = pg_backend_pid() AND mode = 'ExclusiveLock' AND relation IN
            ('a'::regclass, 'b'::regclass, 'source'::regclass, 'aside'::regclass) ORDER BY 1""")


def test_a_key_is_adopted_while_both_of_its_tables_are_written(db, traffic):
    db.execute("""
        CREATE TABLE customers (id int PRIMARY KEY); CREATE TABLE orders (customer int REFERENCES customers);
        INSERT INTO customers VALUES (0)""")
    with traffic(plain("customers"), "INSERT INTO orders VALUES (0)"):
        db.execute("SELECT chase_adopt('orders')")
    assert db.rows("INSERT INTO orders VALUES (-1) RETURNING customer") == [(-1,)]


@pytest.mark.usefixtures("chain")
@pytest.mark.parametrize(
    "transactions",
    [
        pytest.param([plain("a"), plain("b")], id="each on its own"),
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
@pytest.mark.parametrize("mode", ["SHARE UPDATE EXCLUSIVE", "ROW EXCLUSIVE"])
@pytest.mark.parametrize("written", [[], [plain("aside")]], ids=["idle", "written"])
def test_a_table_that_is_not_needed_and_stays_locked_holds_up_no_definition(db, other, traffic, mode, written):
    with other.transaction():
        other.execute(f"LOCK aside IN {mode} MODE")
        with traffic(plain("a"), plain("source"), *written):
            db.constrain("a(I) -> b(I)")
    assert missing(db) == []


@pytest.mark.usefixtures("chain")
def test_a_constraint_is_added_under_long_transactions_that_pass_no_gate(db, traffic):
    with traffic(*(f"LOCK {table} IN ROW EXCLUSIVE MODE; SELECT pg_sleep(0.3 + random() / 5)" for table in "ab")):
        db.constrain("a(I) -> b(I)")
    assert db.rows("INSERT INTO a VALUES (1) RETURNING id") == db.rows("TABLE b")


@pytest.mark.usefixtures("chain")
def test_a_constraint_is_added_under_transactions_that_outlast_the_deadlock_timeout(db, traffic):
    long = "SET deadlock_timeout = '200ms'; {}; SELECT pg_sleep(0.3)"
    with traffic(long.format(plain("a")), long.format(plain("b"))):
        db.execute("SET deadlock_timeout = '200ms'")
        db.constrain("a(I) -> b(I)")
    assert missing(db) == []


@pytest.mark.usefixtures("chain")
def test_a_writer_adds_a_constraint_while_a_repair_waits_for_it(db, other, traffic):
    with traffic(plain("a"), plain("b")):
        with db.holding_up("INSERT INTO aside VALUES (0)", other, "SELECT chase_repair()") as repair:
            db.constrain("a(I) -> b(I)")
        repair.result()
    assert missing(db) == []


@pytest.mark.parametrize("sink", ["public.sink", "mine.sink"])
def test_a_definition_locks_no_table_of_another_owner(db, clerk, traffic, sink):
    clerk.execute("; ".join(f"CREATE TABLE {name} (id int)" for name in ["a", "b", "source", "sink"]))
    db.execute("CREATE TABLE theirs (id int); CREATE TABLE sink (id int)")
    db.constrain(f"theirs(I) -> {sink}(I)")
    clerk.constrain("source(I) -> a(I)")
    clerk.execute(PATIENT)
    asked = "SELECT relation::regclass::text FROM pg_locks WHERE pid = %s AND mode = 'ExclusiveLock' AND relation > 0"
    seen = set()
    with traffic(plain("mine.a"), plain("mine.source"), plain("theirs")), ThreadPoolExecutor(1) as pool:
        adding = pool.submit(clerk.constrain, "a(I) -> b(I)")
        while not adding.done():
            seen.update(db.rows(asked, clerk.info.backend_pid))
            time.sleep(0.005)
        adding.result()
    assert ("theirs",) not in seen
    assert clerk.rows("TABLE a EXCEPT TABLE b") == []


@pytest.mark.usefixtures("chain")
@pytest.mark.parametrize(
    ("before", "change"),
    [
        ("SELECT 1", "chase_unregister('notes')"),
        ("SELECT 1", """chase_register('notes', unknowns => '{"body": "null"}')"""),
        ("SELECT 1", "chase_register('notes', columns => '{title}')"),
        ("CREATE INDEX ON notes (id, title, body); CREATE INDEX ON notes (body)", "chase_register('notes')"),
    ],
)
def test_a_change_that_drops_an_index_waits_for_readers_with_nothing_in_hand(db, other, before, change):
    db.execute(f"CREATE TABLE notes (id int, title text, body text); SELECT chase_register('notes'); {before}")
    indexes = "SELECT indexrelid FROM pg_index WHERE indrelid = 'notes'::regclass"
    old = set(db.rows(indexes))
    with db.holding_up("TABLE notes", other, f"SELECT {change}") as changing:
        db.execute("INSERT INTO aside VALUES (1)")
    changing.result()
    assert db.rows("TABLE sink") == [(1,)]
    assert old - set(db.rows(indexes))


@pytest.mark.usefixtures("chain")
def test_a_table_is_unregistered_while_writers_read_it(db, traffic):
    db.execute("CREATE TABLE notes (id int); SELECT chase_register('notes')")
    with traffic(f"TABLE notes; {NAP}; {plain('aside')}"):
        db.execute("SELECT chase_unregister('notes')")
    assert db.rows("SELECT FROM pg_trigger WHERE tgrelid = 'notes'::regclass") == []


def test_a_registration_that_drops_no_index_waits_for_no_reader(db, other):
    db.execute("CREATE TABLE notes (id int, body text, rank int); SELECT chase_register('notes', '{id,body}')")
    db.execute("SET lock_timeout = '5s'")
    with other.transaction():
        other.execute("TABLE notes")
        db.execute("""SELECT chase_register('notes'), chase_register('notes', stand_ins => '{"rank": 0}')""")
    assert db.one("SELECT stand_ins FROM chase_relations") == {"rank": "0"}


@pytest.mark.usefixtures("chain")
def test_a_constraint_is_added_under_upkeep_that_never_pauses(db, traffic):
    with traffic("LOCK a IN SHARE UPDATE EXCLUSIVE MODE", plain("a"), plain("b")):
        db.constrain("a(I) -> b(I)")
    assert missing(db) == []


@pytest.mark.usefixtures("chain")
def test_a_definition_knows_of_a_relation_that_is_registered_during_its_wait(server, db, other, traffic):
    other.execute(PATIENT)
    with ThreadPoolExecutor(1) as pool, server.connect(db.info.dbname) as upkeep:
        upkeep.execute("BEGIN; LOCK b IN SHARE UPDATE EXCLUSIVE MODE")
        adding = pool.submit(other.constrain, "a(I) -> b(I)")
        wait_until(lambda: is_waiting(db, other, "b"))
        db.execute("CREATE TABLE late (id int)")
        db.constrain("late(I) -> sink(I)")
        with traffic(plain("late", "a"), plain("a")):
            upkeep.execute("COMMIT")
            adding.result()
    assert missing(db) == []


CHANGES = [
    "chase_register('a', stand_ins => '{}')",
    "chase_add_constraints('a(I) -> b(I)')",
    "chase_drop_constraint((SELECT name FROM chase_constraints WHERE rule ~ '^source'))",
]


@pytest.mark.usefixtures("chain")
@pytest.mark.parametrize("change", CHANGES)
def test_an_open_change_holds_up_no_writer_of_other_tables_and_no_reader(db, other, change):
    db.execute("SET lock_timeout = '5s'")
    with other.transaction():
        other.execute(f"SELECT {change}")
        db.execute(f"INSERT INTO aside VALUES (1); {call('aside').replace('$N', '2')}")
        assert db.rows("TABLE a") == []
    assert db.rows("TABLE sink ORDER BY 1") == [(1,), (2,)]


@pytest.mark.usefixtures("chain")
def test_changes_to_other_tables_run_side_by_side(db, other):
    db.execute("SET lock_timeout = '5s'; CREATE TABLE c (id int)")
    with other.transaction():
        other.constrain("a(I) -> b(I)")
        db.constrain("c(I) -> aside(I)")
    db.execute("INSERT INTO source VALUES (1); INSERT INTO c VALUES (2)")
    assert db.rows("TABLE sink ORDER BY 1") == [(1,), (2,)]


@pytest.mark.usefixtures("chain")
@pytest.mark.parametrize("write", [plain("a"), plain("source"), call("source")], ids=["plain", "chased", "call"])
def test_a_writer_that_waits_for_a_new_constraint_keeps_it(db, other, write):
    other.execute(write.replace("$N", "1"))
    db.after("SELECT chase_add_constraints('a(I) -> b(I)')", other, write.replace("$N", "2"))
    assert db.rows("TABLE sink ORDER BY 1") == [(1,), (2,)]


@pytest.mark.usefixtures("chain")
def test_a_change_waits_for_a_vacuum_until_its_lock_timeout(db, other):
    other.execute("BEGIN; SET lock_timeout = '100ms'; SAVEPOINT before")
    with db.transaction():
        db.execute("LOCK b IN SHARE UPDATE EXCLUSIVE MODE")
        with pytest.raises(psycopg.errors.LockNotAvailable):
            other.constrain("a(I) -> b(I)")
    other.execute("ROLLBACK TO before")
    assert held_tables(other) == []
    other.execute("COMMIT")


@pytest.mark.usefixtures("chain")
def test_a_partition_that_is_made_during_the_wait_is_locked_too(db, other):
    db.execute("CREATE TABLE parts (id int) PARTITION BY RANGE (id); SELECT chase_register('parts')")
    other.execute("BEGIN")
    with db.holding_up("INSERT INTO b VALUES (1)", other, "SELECT chase_add_constraints('parts(I) -> b(I)')") as adding:
        db.execute("CREATE TABLE part PARTITION OF parts DEFAULT; INSERT INTO part VALUES (3)")
    adding.result()
    assert other.rows("SELECT FROM pg_locks WHERE relation = 'part'::regclass AND mode = 'ExclusiveLock'")
    other.execute("COMMIT")
    assert db.rows("TABLE b ORDER BY 1") == [(1,), (3,)]


def test_a_definition_is_refused_once_its_table_has_another_owner(db, clerk):
    clerk.execute("; ".join(f"CREATE TABLE {name} (id int); SELECT chase_register('{name}')" for name in "abc"))
    add = "SELECT chase_add_constraints('a(I), b(I) -> c(I)')"
    with db.holding_up("LOCK mine.c IN SHARE UPDATE EXCLUSIVE MODE", clerk, add) as adding:
        db.execute("ALTER TABLE mine.b OWNER TO CURRENT_USER")
    assert adding.exception().sqlstate == "42501"


def test_registrations_that_build_indexes_run_side_by_side(db, other):
    db.execute("SET lock_timeout = '5s'; CREATE TABLE e (k text); CREATE TABLE f (k text)")
    with other.transaction():
        other.execute("SELECT chase_register('e')")
        db.execute("SELECT chase_register('f')")
    assert db.one("SELECT count(*) FROM pg_depend WHERE deptype = 'x'") == 2
    db.execute("SELECT chase_unregister('e'), chase_unregister('f')")
    assert db.rows("SELECT FROM pg_indexes WHERE tablename IN ('e', 'f')") == []


def test_a_change_of_type_that_waits_for_a_registration_follows_it(db, other):
    db.execute("CREATE TABLE t (k text, v text)")
    db.after("SELECT chase_register('t')", other, "ALTER TABLE t ALTER v TYPE int USING 1")
    assert db.insert({"t": ["k", 2]})["inserted"] == {"t": [["k", 2]]}
