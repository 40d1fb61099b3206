"""Writers that meet in the midst of a statement, or in ways that pg_test/specs cannot stage."""

import pytest
from harness import PAUSE
from psycopg import errors

from bench.common import IMPORT_LABELS

pytestmark = pytest.mark.usefixtures("checked")


@pytest.fixture
def ruled(db):
    db.execute("""
        CREATE TABLE customers (id int PRIMARY KEY, name text); CREATE TABLE orders (id int PRIMARY KEY, customer int, total int);
        SELECT chase_add_constraints('orders(customer: C) -> customers(id: C)')""")


def test_an_order_waits_for_a_customer_that_is_stored_but_not_chased(db, ruled, overlap):
    overlap(f"INSERT INTO customers VALUES (42, 'Ann') RETURNING {PAUSE}", "INSERT INTO orders VALUES (1, 42)")
    assert db.rows("TABLE customers") == [(42, "Ann")]


def test_a_call_waits_for_the_same_row_of_a_statement(db, ruled, overlap):
    overlap(
        f"INSERT INTO orders VALUES (1, 42, 5) RETURNING {PAUSE}", """SELECT chase_insert('{"orders": [1, 42, 5]}')"""
    )
    assert db.rows("TABLE orders") == [(1, 42, 5)]


def test_a_deletion_waits_for_an_upsert_of_its_row(db, ruled, overlap):
    db.execute("INSERT INTO orders VALUES (1, 42)")
    upsert = f"INSERT INTO customers VALUES (42, 'Ann') ON CONFLICT (id) DO UPDATE SET name = 'Ann' RETURNING {PAUSE}"
    overlap(upsert, """SELECT chase_delete('{"customers": {"id": 42}}')""")
    assert db.tables() == {"customers": [], "orders": []}


def test_a_call_gives_back_its_locks_to_wait_for_a_row(db, ruled, overlap):
    db.execute("INSERT INTO orders VALUES (1, 42), (2, 42)")
    overlap(
        f"DELETE FROM orders WHERE id = 2 RETURNING {PAUSE}", """SELECT chase_delete('{"customers": {"id": 42}}')"""
    )
    assert db.tables() == {"customers": [], "orders": []}


@pytest.mark.parametrize("key", ["chase_adopt('staff')", "chase_add_constraints('staff(boss: B) -> staff(id: B)')"])
def test_two_rows_that_name_each_other(db, overlap, key):
    db.execute(f"CREATE TABLE staff (id int PRIMARY KEY, boss int REFERENCES staff); SELECT {key}")
    overlap(*(f"INSERT INTO staff VALUES {row} RETURNING {PAUSE}" for row in ("(1, 2)", "(2, 1)")))
    assert (db.tables(), db.waiting()) == ({"staff": [(1, 2), (2, 1)]}, [])


@pytest.mark.parametrize("write", ["INSERT INTO {} VALUES (1, 1)", """SELECT chase_insert('{{"{}": [1, 1]}}')"""])
def test_two_rows_that_need_the_same_parents_in_opposite_orders(db, overlap, write):
    db.execute("""
        CREATE TABLE x (id int PRIMARY KEY); CREATE TABLE y (id int PRIMARY KEY);
        CREATE TABLE one (a int REFERENCES x, b int REFERENCES y); CREATE TABLE two (a int REFERENCES y, b int REFERENCES x)""")
    for parent in "xy":
        db.trigger(f"pause_{parent}", f"AFTER INSERT ON {parent}", f"PERFORM {PAUSE}; RETURN NULL;")
    db.execute("SELECT chase_adopt()")
    overlap(write.format("one"), write.format("two"))
    assert db.waiting() == [("x", {"id": 1}), ("y", {"id": 1})]


def test_a_commit_between_a_read_and_its_lock_is_seen(db, overlap):
    db.constrain("p(X), q(X) -> r(X). q(X) -> s(X)")
    overlap("INSERT INTO q VALUES ('k')", "INSERT INTO p VALUES ('k')", pause="LOCK s")
    assert db.rows("TABLE r") == [("k",)]


def test_two_deletions_cannot_each_rely_on_the_others_row(db, other):
    db.constrain("person(X) -> home(X, H)")
    db.insert({"person": ["Ann"], "home": [["Ann", "Oslo"], ["Ann", "Rome"]]})
    db.after("DELETE FROM home WHERE c2 = 'Oslo'", other, """SELECT chase_delete('{"home": ["Ann", "Rome"]}')""")
    assert db.rows("TABLE home") == [("Ann", "_:1")]


def test_two_deletions_take_one_row_each_of_an_atom(db, other):
    db.execute("""
        CREATE TABLE person (name text, n int); INSERT INTO person VALUES ('Ann', 1), ('Ann', 2);
        SELECT chase_register('person', '{name}'), chase_add_constraints('[-] pet(P, O) -> person(O)', true);
        INSERT INTO pet VALUES ('Rex', 'Ann')""")
    db.after("DELETE FROM person WHERE n = 1", other, "DELETE FROM person WHERE n = 2")
    assert db.rows("TABLE pet") == []


def test_a_key_of_the_null_index_does_not_run_through_a_row_that_is_being_deleted(db, other):
    db.constrain("wrote(X, P), read(Y, P), liked(P) -> liked(P)")
    db.execute(IMPORT_LABELS)
    db.insert({"wrote": ["Ann", "_:p"], "read": ["Bo", "_:p"]})
    db.after("DELETE FROM wrote", other, "INSERT INTO liked VALUES ('_:1')")
    db.insert({"read": ["Bo", "P1"]})
    db.insert({"liked": ["P1"]})
    assert db.rows("TABLE liked") == [("P1",)]


@pytest.mark.parametrize("size", [1, 1000])
@pytest.mark.parametrize("key", ["", "PRIMARY KEY"])
def test_two_calls_store_a_row_once(db, other, size, key):
    db.execute(f"CREATE TABLE t (id int {key}, n int); SELECT chase_register('t')")
    other.execute("SET chase_update.report_limit = 2000")
    call = "SELECT chase_insert(jsonb_build_object('t', jsonb_agg(ARRAY[i, 0]))) FROM generate_series(1, {}) i"
    (report,) = db.after(call.format(size), other, call.format(size + 1)).fetchone()
    assert (report["inserted"], report["counts"]["inserted"]) == ({"t": [[size + 1, 0]]}, 1)
    assert db.one("SELECT count(*) FROM t") == size + 1


def test_a_call_that_waited_for_its_key_fills_the_row_in_or_is_a_duplicate(db, other, ruled):
    db.after("INSERT INTO orders VALUES (1, NULL, NULL)", other, """SELECT chase_insert('{"orders": [1, null, 5]}')""")
    assert db.rows("TABLE orders") == [(1, None, 5)]
    with pytest.raises(errors.UniqueViolation):
        db.after("INSERT INTO orders VALUES (2, NULL, 4)", other, """SELECT chase_insert('{"orders": [2, null, 5]}')""")


def test_a_row_is_deleted_although_an_update_without_locks_moved_it(db, other, ruled):
    db.execute("INSERT INTO orders VALUES (1, 42, 5)")
    cursor = db.after("UPDATE orders SET total = 6", other, """SELECT chase_delete('{"customers": {"id": 42}}')""")
    assert cursor.fetchone()[0]["deleted"]["orders"] == [[1, 42, 6]]
    assert db.tables() == {"customers": [], "orders": []}


def test_a_row_that_its_snapshot_misses_keeps_a_transaction_from_deleting_the_atom(db, other):
    db.constrain("a(X) -> b(X)")
    db.insert({"a": ["k"]})
    other.execute("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")
    db.execute("INSERT INTO a VALUES ('k')")
    with pytest.raises(errors.SerializationFailure):
        other.delete({"b": ["k"]})
    other.execute("ROLLBACK")


def test_a_label_that_another_writer_has_just_drawn_is_the_same_unknown(db, other):
    db.constrain("a(X) -> b(X, Y). b(X, Y), c(Y) -> d(X)")
    db.execute(IMPORT_LABELS)
    db.after("INSERT INTO a VALUES ('k')", other, "INSERT INTO c VALUES ('_:1')")
    assert db.rows("TABLE d") == [("k",)]


def test_an_order_waits_for_a_parent_that_is_deleted_or_takes_its_key(shop, other):
    shop.execute("INSERT INTO customers VALUES (1, 'Ann'), (2, 'Bo')")
    shop.after("DELETE FROM customers WHERE id = 1", other, "INSERT INTO orders VALUES (1, 1)")
    shop.after("UPDATE customers SET id = 3 WHERE id = 2", other, "INSERT INTO orders VALUES (2, 3)")
    assert shop.rows("SELECT id, name FROM customers ORDER BY 1") == [(1, "?"), (3, "Bo")]


def test_two_placeholders_share_a_member_that_neither_found(db, other):
    db.execute("""
        CREATE TABLE regions (id int PRIMARY KEY); CREATE TABLE customers (id int PRIMARY KEY, region int NOT NULL REFERENCES regions);
        CREATE TABLE orders (customer int REFERENCES customers); SELECT chase_adopt()""")
    db.after("INSERT INTO orders VALUES (1)", other, "INSERT INTO orders VALUES (2)")
    assert db.tables()["customers"] == [(1, -1), (2, -1)]


def test_rows_without_their_key_can_fold_again(db, ruled):
    db.execute("""
        CREATE TABLE years (id int PRIMARY KEY, year int); SELECT chase_add_constraints('orders(id: O) -> years(id: O)');
        INSERT INTO orders VALUES (1); ALTER TABLE years DROP CONSTRAINT years_pkey; INSERT INTO years VALUES (1, 2024)""")
    assert db.rows("TABLE years") == [(1, 2024)]


def test_a_load_past_the_budget_still_meets_a_small_writer(db, other):
    db.constrain("p(X), q(X) -> r(X)")
    db.after("INSERT INTO p SELECT generate_series(1, 1000)", other, "INSERT INTO q VALUES (1000)")
    db.after("INSERT INTO q VALUES (2000)", other, "INSERT INTO p SELECT generate_series(1001, 2000)")
    assert db.tables()["r"] == [("1000",), ("2000",)]


def test_a_label_is_not_imported_between_its_drawing_and_its_indexing(db, overlap):
    db.constrain("a(X) -> b(X, Y). b(X, Y), c(Y) -> d(X)")
    db.execute(IMPORT_LABELS)
    awaited = "SELECT objid::regclass::text FROM pg_locks WHERE locktype = 'object' AND NOT granted"
    writes = "INSERT INTO a VALUES ('k')", "INSERT INTO c VALUES ('_:1')"
    *_, waits = overlap(*writes, awaited, pause="ALTER SEQUENCE chase_labels NO CYCLE")
    assert waits.fetchall() == [("chase_labels",)]
    assert (db.rows("TABLE b"), db.rows("TABLE d")) == ([("k", "_:1")], [("k",)])


def test_a_call_whose_row_with_a_label_gave_way_leaves_no_trace(db, other, ruled):
    db.after("INSERT INTO customers VALUES (1, 'Ann')", other, """SELECT chase_insert('{"customers": {"id": 1}}')""")
    assert (db.rows("TABLE customers"), db.rows("TABLE chase_nulls")) == ([(1, "Ann")], [])


def test_a_call_waits_for_an_upsert_of_the_row_that_it_refers_to(db, ruled, overlap):
    db.execute("""
        ALTER TABLE customers ADD UNIQUE (name); ALTER TABLE orders ADD FOREIGN KEY (customer) REFERENCES customers;
        INSERT INTO customers VALUES (42, 'Ann')""")
    upsert = f"INSERT INTO customers VALUES (42, 'Bo') ON CONFLICT (id) DO UPDATE SET name = 'Bo' RETURNING {PAUSE}"
    overlap(upsert, """SELECT chase_insert('{"orders": [1, 42, 5]}')""")
    assert db.tables() == {"customers": [(42, "Bo")], "orders": [(1, 42, 5)]}


def test_a_row_takes_a_members_key_while_its_placeholder_gives_way(db, overlap):
    db.execute("""
        CREATE TABLE regions (id int PRIMARY KEY); CREATE TABLE customers (id int PRIMARY KEY, region int NOT NULL REFERENCES regions);
        CREATE TABLE orders (customer int REFERENCES customers); SELECT chase_adopt(); INSERT INTO orders VALUES (1)""")
    overlap(f"INSERT INTO customers VALUES (1, -1) RETURNING {PAUSE}", "INSERT INTO regions VALUES (-1)")
    assert (db.rows("TABLE customers"), db.waiting()) == ([(1, -1)], [])


@pytest.mark.parametrize(
    ("before", "change"),
    [
        ("SELECT", "CREATE UNIQUE INDEX ON r (c1)"),
        ("SELECT", "CREATE UNIQUE INDEX CONCURRENTLY ON r (c1)"),
        ("CREATE UNIQUE INDEX u ON r (c1)", "DROP INDEX CONCURRENTLY u"),
    ],
)
def test_a_key_changes_only_when_nobody_relies_on_the_table(db, other, before, change):
    db.constrain("s(Y) -> r(X, Y)")
    db.execute(f"INSERT INTO r VALUES ('a', 'b'); {before}")
    keys = "SELECT count(*) FROM pg_index WHERE indrelid = 'r'::regclass AND indisunique AND indisvalid"
    known = db.one(keys)
    with db.holding_up("INSERT INTO s VALUES ('b')", other, change) as changed:
        assert db.one(keys) == known
    changed.result()
    assert db.one(keys) == 1 - known


def test_a_unique_index_lets_rows_take_their_placeholders_place(db):
    db.constrain("a(X) -> b(X, Y)")
    db.execute("CREATE UNIQUE INDEX ON b (c1); INSERT INTO a VALUES ('k'); INSERT INTO b VALUES ('k', 'v')")
    assert db.rows("TABLE b") == [("k", "v")]


def test_rows_can_fold_after_a_concurrent_drop_of_their_key_was_cancelled(db, other):
    db.execute("""
        CREATE TABLE q (id int NOT NULL, y int); CREATE UNIQUE INDEX u ON q (id);
        SELECT chase_register('q', unknowns => '{"y": "label"}'); SELECT chase_insert('{"q": [1, null]}');
        SET lock_timeout = '50ms'""")
    with other.transaction(), pytest.raises(errors.LockNotAvailable):
        other.execute("TABLE q")
        db.execute("DROP INDEX CONCURRENTLY u")
    db.execute("DROP INDEX u; INSERT INTO q VALUES (1, 5)")
    assert db.rows("TABLE q") == [(1, 5)]


def test_a_deletion_leaves_a_row_that_an_update_without_locks_made_equal_to_its_own(db, overlap):
    db.execute("""
        CREATE TABLE a (x int PRIMARY KEY); CREATE TABLE k (x int REFERENCES a ON DELETE CASCADE); CREATE TABLE p (x int);
        CREATE TABLE q (x int, y int NOT NULL DEFAULT 0, note text); INSERT INTO q VALUES (1, 1, 'old'), (1, 2, 'kept');
        SELECT chase_register('a'), chase_register('q', '{x, y}'), chase_add_constraints('p(X) -> q(X, Y)');
        INSERT INTO p VALUES (1); INSERT INTO a VALUES (1); INSERT INTO k VALUES (1)""")
    overlap("""SELECT chase_delete('{"a": [1], "q": [1, 1]}')""", "UPDATE q SET y = 1 WHERE y = 2", pause="LOCK k")
    assert db.rows("TABLE q") == [(1, 1, "kept")]


def test_a_row_is_still_relied_on_after_an_update_without_locks(db, other):
    db.execute("""
        CREATE TABLE p (x int); CREATE TABLE q (y int NOT NULL DEFAULT 0, note text); INSERT INTO q VALUES (5), (7);
        SELECT chase_register('q', '{y}'), chase_add_constraints('p(X) -> q(Y)'); INSERT INTO p VALUES (1)""")
    other.execute("BEGIN; UPDATE q SET y = 6 WHERE y = 5")
    db.after("UPDATE q SET y = 8 WHERE y = 7; DELETE FROM q WHERE y = 8", other, "DELETE FROM q WHERE y = 6; COMMIT")
    assert db.rows("SELECT y FROM q") == [(0,)]


def test_two_inserts_of_one_key_do_not_deadlock_where_an_equality_fills_the_first_in(db, overlap):
    db.execute("CREATE TABLE a (x int PRIMARY KEY, y int); CREATE TABLE b (x int, y int); INSERT INTO b VALUES (2, 1)")
    db.constrain("a(X, Y), b(X, Z) -> Y = Z")
    insert = "INSERT INTO a VALUES (2, {}) ON CONFLICT DO NOTHING"
    overlap(f"{insert.format('NULL')} RETURNING {PAUSE}", insert.format(1))
    assert db.rows("TABLE a") == [(2, 1)]


def test_two_updates_that_each_need_a_second_round_do_not_deadlock(db, overlap):
    db.execute(
        "CREATE TABLE a (x text, y text, PRIMARY KEY (x, y)); CREATE TABLE b (x text PRIMARY KEY, y text, note json)"
    )
    db.constrain("a(X, '1') -> b(X, '2'). b(X, _) -> a(X, _). a(X, _) -> b(X, Y), c(Y, _)")
    db.execute("INSERT INTO a VALUES ('3', '2')")
    overlap(f"INSERT INTO a VALUES ('3', '1') RETURNING {PAUSE}", """SELECT chase_insert('{"b": [["1", "2"]]}')""")
    assert db.rows("SELECT x, y FROM b ORDER BY 1") == [("1", "2"), ("3", "2")]
