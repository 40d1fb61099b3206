"""Neither a user's trigger nor a shortage of memory takes the server down."""

import re
from pathlib import Path

import pytest
from harness import Server
from psycopg import errors

MB = 1 << 20


@pytest.fixture(scope="module")
def server():
    """Its own, so that a crash fails no other file's tests."""
    with Server() as server:
        yield server.start("fsync = off", "autovacuum = off")


@pytest.fixture(autouse=True)
def bystander(other):
    """A crash would end this session too."""
    yield
    assert other.problems() == []


def leave_room(db, megabytes):
    """Caps the backend's address space at so much more than it has now."""
    pid = db.info.backend_pid
    cap = int(re.search(r"VmSize:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[1]) * 1024 + megabytes * MB
    # The backend belongs to another user if the tests run as root, so it sets its own limit.
    db.execute(f"COPY (SELECT) TO PROGRAM 'cat >/dev/null; prlimit --pid {pid} --as={cap}'")
    assert re.search(rf"Max address space\s+{cap}", Path(f"/proc/{pid}/limits").read_text())


@pytest.mark.parametrize("each", ["STATEMENT", "ROW"])
def test_a_trigger_that_closes_all_cursors_between_batches_gets_an_error(clerk, each):
    clerk.execute("CREATE TABLE seats (no int); CREATE TABLE tickets (seat int)")
    clerk.execute("INSERT INTO seats SELECT generate_series(1, 150)")
    clerk.trigger("sweep", "AFTER INSERT ON tickets", "EXECUTE 'CLOSE ALL'; RETURN NULL;", each)
    clerk.execute("SET chase_update.batch_size = 12; SET chase_update.max_changes = 50")
    with pytest.raises(errors.InvalidCursorState, match="cannot drop pinned portal"):
        clerk.constrain("seats(S) -> tickets(S)")
    assert clerk.rows("TABLE tickets") == []
    clerk.execute("DROP TRIGGER sweep ON tickets")
    clerk.constrain("seats(S) -> tickets(S)")
    assert clerk.rows("TABLE tickets ORDER BY 1") == [(seat,) for seat in range(1, 151)]


@pytest.fixture
def scans(db):
    """60 rows of 2 MB, and one placeholder."""
    db.execute("""
        CREATE TABLE scans (id int PRIMARY KEY, folder int, image text); CREATE TABLE marks (scan int REFERENCES scans);
        SELECT chase_adopt('marks');
        INSERT INTO scans SELECT i, 1, repeat(md5(i::text), 65536) FROM generate_series(1, 60) i;
        INSERT INTO marks VALUES (100)""")


@pytest.mark.parametrize("limit", ["max_memory", "address space"])
@pytest.mark.parametrize(
    "statement, left",
    [
        ("DELETE FROM scans WHERE folder = 1", []),
        ("UPDATE scans SET folder = 2 WHERE folder = 1", [(2, 1, 60)]),
        ("UPDATE scans SET id = id + 200 WHERE folder = 1", [(1, 201, 60)]),
    ],
    ids=["delete", "update", "new keys"],
)
def test_a_placeholder_does_not_make_a_statement_hold_the_wide_values_of_other_rows(db, scans, limit, statement, left):
    if limit == "max_memory":
        db.execute("SET chase_update.max_memory = '16MB'")
    else:
        leave_room(db, 80)
    assert db.execute(statement).rowcount == 60
    assert db.rows("SELECT folder, min(id), count(*) FROM scans WHERE id <> 100 GROUP BY 1") == left
    assert db.waiting() == [("scans", {"id": 100})]


@pytest.fixture
def uploads(db):
    db.execute("CREATE TABLE uploads (body text); CREATE TABLE backups (body text, place text)")
    db.constrain("uploads(B) -> backups(B, Place)")


UPLOAD = "INSERT INTO uploads VALUES (repeat('0123456789', 4000000))"


def test_a_value_of_40_mb_is_stored_if_there_is_room(db, uploads):
    leave_room(db, 1000)
    db.execute(UPLOAD)
    assert db.rows("SELECT octet_length(body) FROM backups") == [(40_000_000,)]


# Each is room enough for PostgreSQL to make the value, but not for our copies of it.
@pytest.mark.parametrize("room", [130, 180, 230])
def test_a_value_that_the_system_has_no_room_for_is_an_error_and_the_session_goes_on(db, uploads, room):
    leave_room(db, room)
    with pytest.raises(errors.OutOfMemory):
        db.execute(UPLOAD)
    db.execute("INSERT INTO uploads VALUES ('small')")
    assert db.rows("SELECT u.body, b.body FROM uploads u, backups b") == [("small", "small")]


def test_transition_tables_that_spill_to_disk_are_read_side_by_side(db):
    db.execute("CREATE TABLE customers (id int PRIMARY KEY, name text); CREATE TABLE orders (customer int)")
    db.constrain("orders(C) -> customers(id: C)")
    db.execute("SET work_mem = '64kB'; INSERT INTO orders SELECT generate_series(-3000, 3000)")
    db.execute("UPDATE customers SET name = 'Bo'; UPDATE orders SET customer = -customer")
    assert (db.one("SELECT count(*) FROM customers WHERE name = 'Bo'"), db.problems()) == (6001, [])
