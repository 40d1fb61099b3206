import itertools

import pytest
from harness import Server

numbers = itertools.count(1)


@pytest.fixture(scope="session")
def server():
    with Server() as server:
        yield server.start("fsync = off", "max_prepared_transactions = 4")


@pytest.fixture
def new_database(server):
    """Makes empty databases, and returns their names."""

    def make(options=""):
        name = f"test_{next(numbers)}"
        with server.connect() as admin:
            admin.execute(f"CREATE DATABASE {name} {options}")
        return name

    return make


@pytest.fixture
def db(server, new_database):
    """A connection to a new database with the extension."""
    with server.connect(new_database()) as client:
        client.execute("CREATE EXTENSION chase_update")
        yield client


@pytest.fixture
def other(server, db):
    """A second connection to the same database."""
    with server.connect(db.info.dbname) as client:
        yield client
