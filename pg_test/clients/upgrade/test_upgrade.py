"""pg_upgrade from the PostgreSQL of PG_CONFIG to that of NEXT_PG_CONFIG. Build the extension for both first."""

import os

import psycopg
import pytest
from harness import Server

from bench.common import UNIVERSITY

NEXT = os.environ.get("NEXT_PG_CONFIG")
pytestmark = pytest.mark.skipif(not NEXT, reason="NEXT_PG_CONFIG is not set")

# Partitions, keys and integer labels, beside the text tables of the university.
SHOP = """
CREATE SCHEMA shop;
CREATE TABLE shop."Customer" (id bigint PRIMARY KEY, name text);
CREATE TABLE shop.orders (number integer, customer bigint) PARTITION BY RANGE (number);
CREATE TABLE shop.early PARTITION OF shop.orders FOR VALUES FROM (0) TO (100);
CREATE TABLE shop.late PARTITION OF shop.orders DEFAULT;
CREATE TABLE shop.parcels (number integer);
SELECT chase_register('shop."Customer"', unknowns => '{"id": "label"}');
SELECT chase_register('shop.orders', unknowns => '{"customer": "label"}');
SELECT chase_add_constraints('
    sent: shop.parcels(N) -> shop.orders(N, C).
    known: shop.orders(N, C) -> shop."Customer"(C, Name).');
INSERT INTO shop.parcels VALUES (1), (200);
"""

# Recent minor releases (15.20) give every column this option. The servers of scripts/other-postgres
# are older and refuse it, so that pg_upgrade would fail on any table, with or without the extension.
FORGET_COLUMN_VERSIONS = "UPDATE pg_attribute SET attoptions = NULL WHERE attoptions::text LIKE '{pg_attver=%'"

QUESTIONS = {
    "relations": "SELECT id, relation::text, columns, unknowns FROM chase_relations",
    "constraints": "SELECT name, rule, relations::text FROM chase_constraints",
    "nulls": "TABLE chase_nulls",
    "labels": "SELECT last_value, is_called FROM chase_labels",
    "triggers": "SELECT pg_get_triggerdef(oid), tgenabled FROM pg_trigger WHERE NOT tgisinternal",
    "event triggers": "SELECT evtname, evtevent, evtenabled FROM pg_event_trigger",
    # By their dependence on the extension, which is how it knows its own.
    "indexes": """SELECT pg_get_indexdef(objid) FROM pg_depend
        WHERE classid = 'pg_class'::regclass AND refclassid = 'pg_extension'::regclass AND deptype = 'x'""",
}


def state(db):
    return db.tables() | {name: sorted(db.rows(question), key=repr) for name, question in QUESTIONS.items()}


def initialise(server):
    # pg_upgrade wants checksums on in both or in neither, and the default changed in 18.
    options = "--pgdata data --username postgres --auth trust --encoding UTF8 --locale C --no-sync --data-checksums"
    return server.script("install").script("run", "initdb", *options.split())


def upgrade(old, new):
    source = [f"--old-bindir={old.directory}/root{old.bindir}", f"--old-datadir={old.directory}/data"]
    try:
        new.script("run", "pg_upgrade", *source, "--new-datadir=data", "--username=postgres", "--no-sync")
    finally:
        # Only a failure leaves logs, and they would go with the server's folder.
        for log in new.directory.glob("data/pg_upgrade_output.d/*/log/*.log"):
            print(log.name, *log.read_text().splitlines()[-20:], sep="\n")


@pytest.fixture(scope="module")
def upgraded():
    """The new server, and what the old one held."""
    with Server() as old, Server(NEXT) as new:
        with initialise(old).start("fsync = off").connect() as db:
            db.execute("CREATE EXTENSION chase_update")
            db.constrain(UNIVERSITY)
            db.insert({"researcher": ["Nils", "Olga"], "supervises": [["Elin", "Sten"]]})
            db.insert({"authors": [["Elin", "P269"], ["Sten", "P269"]]})
            db.execute(SHOP)
            db.execute(FORGET_COLUMN_VERSIONS)
            before, version = state(db), db.info.server_version
        old.script("run", "pg_ctl", "--pgdata", "data", "--silent", "stop")
        upgrade(old, initialise(new))
        with new.start("fsync = off").connect() as db:
            assert db.info.server_version // 10000 > version // 10000, "NEXT_PG_CONFIG must be of a later version"
        yield new, before


@pytest.fixture
def before(upgraded):
    return upgraded[1]


@pytest.fixture
def db(upgraded):
    """A connection to the new server. What a test changes is checked, and then rolled back."""
    with upgraded[0].connect() as client, client.transaction(force_rollback=True):
        yield client
        assert client.problems() == []


def test_everything_is_kept(db, before):
    assert all(before.values())
    # First in the file, because a rollback does not give labels back to the sequence.
    assert state(db) == before


def test_an_old_placeholder_folds(db, before):
    label = dict(before["authors"])["Nils"]
    report = db.insert({"authors": [["Nils", "P235"]]})
    assert report["deleted"] == {"authors": [["Nils", label]], "publication": [[label]]}


def test_a_deletion_cascades(db):
    report = db.delete({"researcher": ["Elin"]})
    assert report["deleted"] == {
        "researcher": [["Elin"]],
        "authors": [["Elin", "P269"]],
        "supervises": [["Elin", "Sten"]],
    }


def test_plain_sql_gets_labels_that_were_never_used(db, before):
    db.execute("INSERT INTO researcher VALUES ('Ann')")
    label = dict(db.tables()["authors"])["Ann"]
    assert int(label.removeprefix("_:")) > before["labels"][0][0]
    assert (label,) in db.tables()["publication"]


def test_plain_sql_on_a_partition_folds_an_integer_label(db, before):
    db.execute("INSERT INTO shop.late VALUES (200, 7)")
    unknown = dict(before["shop.orders"])[1]
    assert db.rows("TABLE shop.orders ORDER BY 1") == [(1, unknown), (200, 7)]
    assert db.rows('SELECT id FROM shop."Customer" ORDER BY 1') == [(unknown,), (7,)]


def test_the_schema_is_still_guarded(db):
    with pytest.raises(psycopg.errors.DependentObjectsStillExist), db.transaction():
        db.execute("DROP TABLE student")


def test_registering_again_finds_the_indexes(db, before):
    db.execute("SELECT chase_register('authors')")
    assert state(db)["indexes"] == before["indexes"]
