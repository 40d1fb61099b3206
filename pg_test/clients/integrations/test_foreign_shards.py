"""Shares of the labels, which constraints are local, and shards behind postgres_fdw."""

import json
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import psycopg
import pytest
import sharding
from harness import Server

from bench.common import IMPORT_LABELS


def labels(db):
    return [int(label[2:]) for (label,) in db.rows("SELECT c2 FROM b ORDER BY c1")]


def test_a_server_draws_only_its_share_of_the_labels_whatever_it_imports(db):
    db.constrain("a(X) -> b(X, Y)")
    db.execute(IMPORT_LABELS)
    db.execute("SET chase_update.nodes = 10; SET chase_update.node = 3; INSERT INTO a VALUES ('a'), ('b')")
    db.execute("INSERT INTO b VALUES ('c', '_:47'); INSERT INTO a VALUES ('d')")
    db.execute("RESET ALL; INSERT INTO a VALUES ('e')")
    assert labels(db) == [3, 13, 47, 53, 54]


def test_writers_side_by_side_never_draw_one_label_twice(server, db):
    db.constrain("a(X) -> b(X, Y)")

    def client(number):
        with server.connect(db.info.dbname, options="-c chase_update.nodes=7 -c chase_update.node=2") as mine:
            for row in range(100):
                mine.execute(f"INSERT INTO a VALUES ('{number} {row}'), ('{number} {row} too')")

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(client, range(4)))
    assert (len(set(labels(db))), {label % 7 for label in labels(db)}) == (800, {2})


def test_a_node_beyond_the_nodes_is_refused_and_only_a_superuser_sets_them(db, clerk):
    db.constrain("a(X) -> b(X, Y)")
    with pytest.raises(psycopg.errors.InvalidParameterValue, match="node 2 of only 2"):
        db.execute("SET chase_update.nodes = 2; SET chase_update.node = 2; INSERT INTO a VALUES ('a')")
    with pytest.raises(psycopg.errors.InsufficientPrivilege):
        clerk.execute("SELECT chase_is_null(''); SET chase_update.node = 1")


def test_the_analysis_says_which_constraints_are_local_and_why_not(db):
    db.constrain("""same: a(T, X) -> b(T, X). other: a(T, X) -> b(X, T). made: a(_, X) -> b(_, X). alone: a(_, 'x') -> false.
        unsharded: a(T, X) -> c(X). with: key a(c1). without: key b(c2)""")
    analysis = db.one("SELECT chase_analyze(%s::jsonb)", json.dumps({"a": "c1", "public.B": "C1"}))
    apart = 'column "c1" of a and column "c1" of b do not have the same variable'
    reasons = {"same": None, "alone": None, "with": None, "other": apart, "made": apart}
    reasons |= {
        "unsharded": "c has no shard column",
        "without": 'its atoms do not share one variable in column "c1" of b',
    }
    assert analysis.pop("shards") == {name: {"local": not reason, "reason": reason} for name, reason in reasons.items()}
    assert analysis == db.one("SELECT chase_analyze()")


@pytest.mark.parametrize(
    "shard_by, state",
    [
        (None, "22023"),
        ('["a"]', "22023"),
        ('{"a": 1}', "22023"),
        ('{"aa": "c1"}', "42P01"),
        ('{"a": "c3"}', "42703"),
        ('{"a": "c1", "A": "c2"}', "22023"),
    ],
)
def test_bad_shard_columns_are_refused(db, shard_by, state):
    db.constrain("a(T, X) -> b(T, X)")
    with pytest.raises(psycopg.Error) as caught:
        db.execute("SELECT chase_analyze(%s::jsonb)", [shard_by])
    assert caught.value.sqlstate == state


@pytest.fixture
def shards(db):
    """Two servers with the constraints. `db` gets partitioned tables that lead there."""
    sharding.create(db, "PARTITION BY HASH (t)")
    db.execute("CREATE EXTENSION postgres_fdw")
    with ExitStack() as stack:
        servers = []
        for node in range(2):
            server = stack.enter_context(Server()).start(
                "fsync = off", "chase_update.nodes = 2", f"chase_update.node = {node}"
            )
            with server.connect() as shard:
                shard.execute("CREATE EXTENSION chase_update")
                sharding.create(shard)
                shard.constrain(sharding.RULES)
            db.execute(f"""CREATE SERVER s{node} FOREIGN DATA WRAPPER postgres_fdw
                    OPTIONS (host '{server.directory}', port '5432', dbname 'postgres', batch_size '1000');
                CREATE USER MAPPING FOR postgres SERVER s{node}""")
            for name in sharding.TABLES:
                db.execute(f"""CREATE FOREIGN TABLE {name}_{node} PARTITION OF {name} FOR VALUES WITH (MODULUS 2, REMAINDER {node})
                    SERVER s{node} OPTIONS (table_name '{name}')""")
            servers.append(server)
        yield servers


def test_histories_behind_postgres_fdw_end_as_on_one_server(server, new_database, db, shards):
    with server.connect(new_database()) as single:
        single.execute("CREATE EXTENSION chase_update")
        sharding.create(single)
        single.constrain(sharding.RULES)
        assert 0 < sum(sharding.play(single, db, seed, 100, with_functions=False) for seed in range(3)) < 100
    for shard in shards:
        with shard.connect() as own:
            assert own.problems() == []
            assert own.one("SELECT count(*) FROM researcher") > 0


def test_a_rollback_or_a_server_that_is_down_leaves_nothing_half_done(db, shards):
    everywhere = f"INSERT INTO researcher SELECT i, 'Ann' FROM generate_series(1, {sharding.TENANTS}) i"
    with db.transaction(force_rollback=True):
        db.execute(everywhere)
        assert db.rows("SELECT count(DISTINCT paper), count(DISTINCT tableoid) FROM publication") == [(6, 2)]
    shards[1].control("stop")
    with pytest.raises(psycopg.OperationalError):
        db.execute(everywhere)
    shards[1].control("start")
    assert sharding.canonical(db) == {}
