"""A client of chase_update, with psycopg 3. Give it a database that has the extension and little else.

python examples/client.py 'dbname=scratch'
"""

import argparse
import json
import random
import sys
import time
from collections.abc import Callable
from typing import Any, TypeVar

import psycopg
from psycopg.types.json import Jsonb

CONSTRAINTS = """
authors(X, P) -> researcher(X).
authors(X, P) -> publication(P).
researcher(X) -> authors(X, P).
"""
ATTEMPTS = 8

T = TypeVar("T")


def transact(connection: psycopg.Connection, work: Callable[[], T]) -> T:
    """Runs `work` in a transaction, and again from the start if another writer got in first."""
    for attempt in range(1, ATTEMPTS):
        try:
            with connection.transaction():
                return work()
        except (psycopg.errors.SerializationFailure, psycopg.errors.DeadlockDetected) as error:
            print(f"retrying after {error.sqlstate}", file=sys.stderr)
            # At random, so that clients that collided do not collide again.
            time.sleep(random.uniform(0, 0.01 * 2**attempt))
    with connection.transaction():
        return work()


def call(connection: psycopg.Connection, statement: str, argument: object) -> list[Any]:
    return transact(connection, lambda: [value for (value,) in connection.execute(statement, [argument])])


def run(connection: psycopg.Connection) -> None:
    def show(statement: str, argument: object) -> None:
        for value in call(connection, statement, argument):
            print(json.dumps(value))

    call(connection, "SELECT chase_add_constraints(%s, create_missing => true)", CONSTRAINTS)
    # Nils must have written something, so he gets a placeholder for it.
    show("SELECT chase_insert(%s)", Jsonb({"researcher": ["Nils"]}))
    # The real paper makes the placeholder redundant.
    show("SELECT chase_insert(%s)", Jsonb({"authors": [["Nils", "P235"]]}))
    show("SELECT chase_query(%s)", "q(paper) <- authors('Nils', paper)")
    # His authorship would make him a researcher again, so it goes too.
    show("SELECT chase_delete(%s)", Jsonb({"researcher": ["Nils"]}))


def main() -> None:
    parser = argparse.ArgumentParser(description="Inserts, queries and deletes a researcher, and prints the reports.")
    parser.add_argument("connection", help="a connection string or URL")
    try:
        with psycopg.connect(parser.parse_args().connection, autocommit=True) as connection:
            # At READ COMMITTED, the default, a writer just waits its turn. Higher levels need the retry.
            connection.isolation_level = psycopg.IsolationLevel.SERIALIZABLE
            run(connection)
    except psycopg.Error as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
