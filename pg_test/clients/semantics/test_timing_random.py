"""Seeded transactions under chase_update.timing = 'commit' end as one statement with their net change does."""

import os
import random
from collections import Counter

import pytest
import sharding
from psycopg import errors

RULES = sharding.RULES.split("[-] supervises(T, X, Y) -> person")[0]
TABLES = ["researcher", "authors", "publication", "supervises"]


def step(rng):
    table = rng.choice(TABLES)
    who, other, paper = f"'R{rng.randrange(3)}'", f"'R{rng.randrange(3)}'", f"'P{rng.randrange(2)}'"
    values = {"researcher": who, "authors": f"{who}, {paper}", "publication": paper, "supervises": f"{who}, {other}"}
    chosen = f"strpos(t::text, {rng.choice([who, paper])}) > 0"
    return rng.choice(
        [
            f"INSERT INTO {table} SELECT 1, {values[table]} EXCEPT TABLE {table}",
            f"DELETE FROM {table} t WHERE {chosen}",
            f"CREATE TEMP TABLE kept AS TABLE {table}; DELETE FROM {table}; INSERT INTO {table} TABLE kept; DROP TABLE kept",
        ][: rng.choice([1, 3, 3])]
    )


def rows(db):
    return Counter((name, row) for name in TABLES for row in db.rows(f"TABLE {name}"))


def as_one_statement(before, after):
    def row(values):
        return "(" + ", ".join(map(repr, values)) + ")"

    writes = [f"DELETE FROM {name} t WHERE t = {row(values)}::{name}" for name, values in before - after]
    writes += [f"INSERT INTO {name} VALUES {row(values)}" for name, values in after - before]
    return "WITH " + ", ".join(f"w{at} AS ({sql})" for at, sql in enumerate(writes or ["SELECT"])) + " SELECT"


def outcome(db, sql):
    """The atoms after the statement, which is then rolled back."""
    with db.transaction(force_rollback=True):
        try:
            db.execute(sql)
        except errors.CheckViolation:
            return None
        assert db.problems() == []
        return sharding.canonical(db)


@pytest.mark.parametrize("seed", range(int(os.environ.get("SEEDS", "300")) // 100))
def test_a_transaction_ends_as_its_net_change(db, other, seed):
    sharding.create(db)
    db.constrain(RULES)
    db.execute("SET chase_update.timing = 'commit'")
    rng, outcomes = random.Random(seed), Counter()
    for _ in range(60):
        before, steps = rows(db), [(step(rng), rng.random() < 0.2) for _ in range(rng.randint(1, 5))]

        def play(steps=steps):
            for sql, is_undone in steps:
                with db.transaction(force_rollback=is_undone):
                    db.execute(sql)
                    db.execute("SAVEPOINT early")
                    sharding.outcome(db, "SET CONSTRAINTS ALL IMMEDIATE")
                    db.execute("ROLLBACK TO early")

        with db.transaction(force_rollback=True):
            play()
            after = rows(db)
        expected = outcome(other, as_one_statement(before, after))
        db.execute("BEGIN")
        play()
        is_rejected = sharding.outcome(db, "COMMIT") == "rejected"
        assert (None if is_rejected else sharding.canonical(db)) == expected, steps
        assert db.problems() == []
        outcomes[is_rejected] += 1
    assert outcomes[False] > 30
