"""A statement means the same whatever batch_size is."""

import itertools
import random

import psycopg
import pytest
from psycopg import errors
from test_random import SEEDS

pytestmark = pytest.mark.usefixtures("checked")

TABLES = {"p": "", "q": "", "r": ", UNIQUE (a)", "s": ", memo text"}


def atom(rng, terms):
    return f"{rng.choice('pqrs')}({rng.choice(terms)}, {rng.choice(terms)})"


def statement(rng):
    def rows():
        values = [
            f"('{rng.choice('abcd')}', {rng.choice([*map(repr, 'abcd'), 'NULL'])})" for _ in range(rng.randint(2, 5))
        ]
        return f"(a, b) VALUES {', '.join(values)}"

    first, second = rng.sample("pqrs", 2)
    where = f"WHERE a = '{rng.choice('abcd')}'"
    return rng.choice(
        [
            f"INSERT INTO {first} {rows()}",
            f"INSERT INTO {first} {rows()}",
            f"INSERT INTO r {rows()} ON CONFLICT (a) DO UPDATE SET b = excluded.b",
            f"WITH x AS (INSERT INTO {first} {rows()}) DELETE FROM {second} {where}",
            f"WITH x AS (DELETE FROM {first} {where}) INSERT INTO {second} {rows()}",
            f"WITH x AS (INSERT INTO {first} {rows()}) UPDATE {second} SET b = 'a' {where}",
            f"WITH x AS (INSERT INTO {first} {rows()}) INSERT INTO {second} {rows()}",
        ]
    )


def history(db, seed, batch_size):
    """Each step's outcome and rows. A label is shown as the places in which it stands."""
    rng, steps = random.Random(seed), []
    with db.transaction(force_rollback=True):
        db.execute(f"SET LOCAL chase_update.batch_size = {batch_size}; SET LOCAL client_min_messages = error")
        db.execute(f"SET LOCAL chase_update.max_null_degree = {rng.choice([-1, 2])}")
        for name, more in TABLES.items():
            db.execute(f"CREATE TABLE {name} (a text, b text{more}); SELECT chase_register('{name}', '{{a,b}}')")
        rules = [f"SELECT chase_add_constraints('{atom(rng, 'XY')} -> {atom(rng, 'XXYE')}')" for _ in range(3)]
        for sql in [rules[0], rules[1], statement(rng), rules[2], *(statement(rng) for _ in range(5))]:
            try:
                with db.transaction():
                    db.execute(sql)
                outcome = "ok"
            except (errors.IntegrityError, errors.CardinalityViolation) as error:
                outcome = error.sqlstate
            rows = [(name, *row[:2]) for name, rows in db.tables().items() for row in rows]
            bare = [tuple("_:" if str(value).startswith("_:") else value for value in row) for row in rows]
            places = {}
            for (row, shape), at in itertools.product(zip(rows, bare, strict=True), (1, 2)):
                if shape[at] == "_:":
                    places.setdefault(row[at], []).append(repr((shape, at)))
            steps.append((sql, outcome, sorted(map(repr, bare)), sorted(map(sorted, places.values()))))
    return steps


def test_random_histories_end_alike_in_batches_of_one_and_whole(db):
    outcomes = set()
    for seed in range(SEEDS * 2):
        for small, whole in zip(history(db, seed, 1), history(db, seed, 100_000), strict=True):
            assert small == whole, seed
            outcomes.add(whole[1])
    assert outcomes >= {"ok", "23514", "23505"}


@pytest.mark.parametrize("limits", ["batch_size = 5", "max_changes = 20"])
def test_a_large_statement_never_gives_up_the_rows_that_it_inserts(db, limits):
    db.constrain("line(_, O) -> sheet(O)")
    db.execute(f"INSERT INTO sheet VALUES ('o'); SET chase_update.{limits}")
    with pytest.raises((errors.CheckViolation, errors.ProgramLimitExceeded)):
        db.execute("WITH new AS (INSERT INTO line SELECT i, 'o' FROM generate_series(1, 30) i) DELETE FROM sheet")
    assert db.tables() == {"line": [], "sheet": [("o",)]}


def test_a_large_statement_does_not_bring_back_what_it_deletes(db):
    db.constrain("line(_, O) -> sheet(O). sheet(O) -> book(O)")
    db.execute("INSERT INTO book VALUES ('o'); SET chase_update.max_changes = 20; SET chase_update.batch_size = 5")
    with pytest.raises(errors.CheckViolation, match="which it removes"):
        db.execute("WITH new AS (INSERT INTO line SELECT i, 'o' FROM generate_series(1, 30) i) DELETE FROM book")


def test_a_chain_that_only_a_later_row_closes_is_accepted(db):
    db.hears(
        "SELECT chase_add_constraints('node(X) -> next(X, Y), node(Y). link(X, Y) -> node(X). loop(X) -> next(X, X)', true)"
    )
    db.constrain("link(X, Y) -> loop(Y)")
    db.execute("SET chase_update.batch_size = 1; INSERT INTO link VALUES ('a', 'b'), ('b', 'a')")
    assert db.tables()["next"] == [("a", "a"), ("b", "b")]


def test_what_is_too_large_to_chase_at_once_goes_in_batches_and_says_so(db):
    db.constrain("a(X) -> b(X, Y)")
    db.execute(
        "SET chase_update.max_null_degree = 3; SET chase_update.max_changes = 50; SET chase_update.batch_size = 10"
    )
    for rows in 40, 400:
        (notice,) = db.hears(f"INSERT INTO a SELECT {rows} + i FROM generate_series(1, {rows}) i")
        assert "each batch" in notice
    assert db.one("SELECT count(*) FROM b") == 440
    with pytest.raises(psycopg.errors.ProgramLimitExceeded):
        db.execute("DELETE FROM a")


def test_a_foreign_key_sees_no_placeholder_that_a_later_row_makes_needless(db):
    db.execute(
        "CREATE TABLE town (name text PRIMARY KEY); INSERT INTO town VALUES ('Oslo'); CREATE TABLE home (who text, town text REFERENCES town)"
    )
    db.constrain("said(W, _) -> home(W, T). said(W, T), town(T) -> home(W, T)")
    db.execute("SET chase_update.batch_size = 1; INSERT INTO said VALUES ('Ann', 'Oz'), ('Ann', 'Oslo')")
    assert db.rows("TABLE home") == [("Ann", "Oslo")]


def test_a_row_that_is_doubtful_in_several_ways_counts_once_against_the_limit(db):
    db.execute("CREATE TABLE a (x text, n int); CREATE TABLE c (LIKE a); CREATE TABLE b (x text, y text)")
    db.constrain("a(X, _) -> b(X, Z). c(X, _) -> b(X, X). b(X, Y) -> b(Y, Z)")
    db.execute("""SET session_replication_role = replica;
        INSERT INTO a SELECT i FROM generate_series(1, 20) i; INSERT INTO c TABLE a; RESET session_replication_role;
        SET chase_update.batch_size = 10; SET chase_update.max_changes = 70""")
    assert db.hears("SELECT chase_repair()") == []
    assert db.rows("SELECT count(*), bool_and(x = y) FROM b") == [(20, True)]
