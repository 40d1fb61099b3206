"""Definitions change while writers leave no gap between their transactions."""

import itertools
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager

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


def call_beside(db, upkeep):
    """Fails if a call on an unrelated table has to wait for the transaction of `upkeep`, and then ends that."""
    try:
        db.execute(f"SET lock_timeout = '5s'; {call('aside').replace('$N', '0')}")
    finally:
        upkeep.execute("COMMIT")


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
@pytest.mark.parametrize("mode", ["SHARE UPDATE EXCLUSIVE", "ROW EXCLUSIVE"])
def test_a_needed_table_that_stays_locked_holds_up_no_call_on_another(server, db, other, traffic, mode):
    with ThreadPoolExecutor(1) as pool, server.connect(db.info.dbname) as upkeep:
        upkeep.execute(f"BEGIN; LOCK b IN {mode} MODE")
        with traffic(plain("a")):
            adding = pool.submit(other.constrain, "a(I) -> b(I)")
            wait_until(lambda: is_waiting(db, other, "b"))
            call_beside(db, upkeep)
        adding.result()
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
    asked = "SELECT relation::regclass::text FROM pg_locks WHERE pid = %s AND mode = 'ShareLock' AND relation > 0"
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
def test_a_definition_says_so_if_no_order_suits_the_writers(db, other, traffic):
    heard = []
    other.add_notice_handler(lambda notice: heard.append(notice.message_primary))
    other.execute(PATIENT)
    with ThreadPoolExecutor(1) as pool:
        with traffic(plain("a", "b"), plain("b", "a")):
            adding = pool.submit(other.constrain, "a(I) -> b(I)")
            wait_until(lambda: heard or adding.done())
            # A gap may come by chance.
            assert adding.done() or "lock the tables in different orders" in heard[0]
        adding.result()
    assert missing(db) == []


@pytest.fixture
def cornered(server, db, other, chain):
    """Has `other` add a constraint, and leaves it no gap. It ends up with table b in hand, and waits for a."""
    has_b = "SELECT FROM pg_locks WHERE pid = %s AND relation = 'b'::regclass AND granted AND mode ~ 'Exclusive'"
    with ThreadPoolExecutor(1) as pool, ExitStack() as stack:
        # For each table its holder, if it has one, and then the next.
        pairs = {table: [stack.enter_context(server.connect(db.info.dbname)) for _ in range(2)] for table in "ab"}

        def take(table):
            """Has the next client hold the table too. False if the definition is in the way."""
            try:
                pairs[table][1].execute(f"BEGIN; LOCK {table} IN ROW EXCLUSIVE MODE NOWAIT")
            except psycopg.errors.LockNotAvailable:
                pairs[table][1].execute("ROLLBACK")
                return False
            pairs[table].reverse()
            pairs[table][1].execute("COMMIT")
            return True

        def run():
            assert take("a") and take("b")
            adding = pool.submit(other.constrain, "a(I) -> b(I)")
            for table, second in itertools.cycle(["ab", "ba"]):
                if adding.done():
                    break
                if take(table) or not is_waiting(db, other, table):
                    time.sleep(0.002)
                elif table == "a" and db.rows(has_b, other.info.backend_pid):
                    break
                elif take(second):
                    pairs[table][0].execute("COMMIT")
            return adding, pairs["a"][0]

        yield run


@pytest.mark.parametrize(("timeout", "sqlstate"), [("700ms", "55P03"), ("0", "57014")])
def test_a_wait_with_locks_in_hand_answers_to_lock_timeout_and_cancel(db, other, cornered, timeout, sqlstate):
    other.execute(f"BEGIN; SET lock_timeout = '{timeout}'; SET log_lock_waits = on; SAVEPOINT before")
    adding, _ = cornered()
    if timeout == "0":
        db.execute("SELECT pg_cancel_backend(%s)", [other.info.backend_pid])
    assert adding.exception().sqlstate == sqlstate
    other.execute("ROLLBACK TO before")
    assert held_tables(other) == []
    assert other.rows("SELECT current_setting('log_lock_waits'), current_setting('track_counts')") == [("on", "on")]


def test_a_definition_gives_way_in_a_deadlock_that_forms_long_after_it_began_to_wait(db, other, cornered):
    other.execute("SET deadlock_timeout = '10ms'")
    adding, holder = cornered()
    time.sleep(0.1)
    holder.execute("INSERT INTO a VALUES (1); INSERT INTO b VALUES (2); COMMIT")
    adding.result()
    other.execute("SELECT pg_stat_force_next_flush()")
    assert db.rows("TABLE b ORDER BY 1") == [(1,), (2,)]
    assert other.one("SELECT deadlocks FROM pg_stat_database WHERE datname = current_database()") == 0


@pytest.mark.parametrize(
    "alone", ["SELECT chase_repair()", "SET LOCAL chase_update.serial_writers = on; INSERT INTO aside VALUES (2)"]
)
def test_a_definition_gives_way_to_a_writer_who_goes_on_to_be_alone(server, db, other, cornered, alone):
    adding, holder = cornered()
    at_the_gate = "SELECT FROM pg_locks WHERE pid = %s AND locktype = 'object' AND NOT granted"
    with server.connect(db.info.dbname) as writer, writer.transaction():
        writer.execute("INSERT INTO aside VALUES (1)")
        holder.execute("COMMIT")
        wait_until(lambda: db.rows(at_the_gate, other.info.backend_pid))
        writer.execute(alone)
    adding.result()
    assert (1,) in db.rows("TABLE sink")


@pytest.mark.usefixtures("chain")
def test_a_partition_that_is_made_during_the_wait_can_be_written(server, db, other):
    db.execute("CREATE TABLE parts (id int) PARTITION BY RANGE (id); SELECT chase_register('parts')")
    add = "SELECT chase_add_constraints('parts(I) -> b(I)')"
    with ThreadPoolExecutor(1) as pool, server.connect(db.info.dbname) as client:
        client.execute("BEGIN; INSERT INTO aside VALUES (2)")
        with db.holding_up("INSERT INTO aside VALUES (1)", other, add) as adding:
            client.execute("CREATE TABLE part PARTITION OF parts DEFAULT; COMMIT")
            pid, writing = client.info.backend_pid, pool.submit(client.execute, "INSERT INTO part VALUES (3)")
            wait_until(lambda: db.one("SELECT pg_blocking_pids(%s)", pid))
        writing.result()
        adding.result()
    assert db.rows("TABLE b") == [(3,)]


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
def test_upkeep_that_begins_while_a_definition_queues_holds_up_no_call(server, db, other, traffic):
    holds_calls = "SELECT FROM pg_locks WHERE pid = %s AND locktype = 'object' AND mode = 'ShareRowExclusiveLock'"
    other.execute(PATIENT)
    with ThreadPoolExecutor(1) as pool, server.connect(db.info.dbname) as upkeep:
        with traffic(*(f"{plain(table)}; SELECT pg_sleep(0.1)" for table in "ab")):
            adding = pool.submit(other.constrain, "a(I) -> b(I)")
            wait_until(lambda: adding.done() or db.rows(holds_calls, other.info.backend_pid))
            upkeep.execute("BEGIN; LOCK a IN SHARE UPDATE EXCLUSIVE MODE")
            call_beside(db, upkeep)
        adding.result()
    assert missing(db) == []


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


def test_a_definition_is_refused_once_its_table_has_another_owner(db, other, clerk, traffic):
    clerk.execute("; ".join(f"CREATE TABLE {name} (id int); SELECT chase_register('{name}')" for name in "abc"))
    clerk.execute(PATIENT)
    other.execute("BEGIN; LOCK mine.c IN SHARE UPDATE EXCLUSIVE MODE")
    with ThreadPoolExecutor(1) as pool:
        adding = pool.submit(clerk.constrain, "a(I), b(I) -> c(I)")
        wait_until(lambda: is_waiting(db, clerk, "mine.c"))
        db.execute("ALTER TABLE mine.b OWNER TO CURRENT_USER")
        with traffic(plain("mine.a", "mine.b"), plain("mine.b", "mine.a")):
            other.execute("COMMIT")
            assert adding.exception().sqlstate == "42501"
