import itertools
import os
import subprocess
from contextlib import ExitStack
from pathlib import Path

import pytest
import sharding
from cluster import DISTRIBUTE, SHOP, add_node, distribute
from harness import Server, free_port

SHARE = subprocess.check_output([os.environ.get("PG_CONFIG", "pg_config"), "--sharedir"], text=True).strip()
SETTINGS = ["shared_preload_libraries = citus", "fsync = off", "wal_level = logical", "citus.shard_count = 4"]
SETTINGS += [
    "citus.local_hostname = '127.0.0.1'",
    "citus.enable_statistics_collection = off",
    "max_worker_processes = 100",
    "citus.node_conninfo = 'sslmode=disable'",
]
numbers = itertools.count()


@pytest.fixture(scope="module")
def servers():
    """A coordinator, two workers, and one to spare."""
    if not Path(SHARE, "extension/citus.control").exists():
        pytest.skip("Citus is not installed in this PostgreSQL")
    with ExitStack() as stack:
        yield [stack.enter_context(Server(port=free_port())).start(*SETTINGS) for _ in range(4)]


@pytest.fixture
def bare(servers):
    """A connection to a coordinator that has no workers yet."""
    name = f"citus_{next(numbers)}"
    for server in servers:
        with server.connect() as admin:
            admin.execute(f"CREATE DATABASE {name}")
        with server.connect(name) as own:
            own.execute("CREATE EXTENSION citus")
    with servers[0].connect(name) as client:
        client.execute(
            f"SELECT citus_set_coordinator_host('127.0.0.1', {servers[0].port}); SET statement_timeout = '60s'"
        )
        client.execute("CREATE EXTENSION chase_update")
        yield client
    for server in servers:
        with server.connect() as admin:
            admin.execute(f"DROP DATABASE {name} WITH (FORCE)")


@pytest.fixture
def cluster(servers, bare):
    for worker in servers[1:3]:
        add_node(bare, worker)
    return bare


@pytest.fixture
def ruled(cluster):
    distribute(cluster)
    cluster.constrain(sharding.RULES)
    yield cluster
    assert cluster.problems() == []


@pytest.fixture
def adopted(cluster):
    for sql in SHOP, *DISTRIBUTE.split(";"), "SELECT chase_adopt('orders')":
        cluster.execute(sql)
    yield cluster
    assert cluster.problems() == []
