"""A request is read from the bytes of its jsonb. PostgreSQL's own reading of the same value must agree."""

import json
import random

import psycopg
import pytest

NUMBERS = ["0", "-7", "1.50", "0.12345678901234567890123", "1e30", "-123456789012345678901234567890.000"]


def text(rng):
    return json.dumps("".join(rng.choices('ab"\\\n\x01é€😀 ', k=rng.randrange(7))), ensure_ascii=rng.random() < 0.5)


def value(rng, depth):
    """JSON text. An entry holds an offset after each 32 children, and else a length."""
    size = rng.choice([0, 1, 2, 3, 31, 33, 70]) if depth == 2 else rng.randrange(4)
    match rng.randrange(5 if depth else 3):
        case 0:
            return text(rng)
        case 1:
            return rng.choice(NUMBERS)
        case 2:
            return rng.choice(["true", "false", "null"])
        case 3:
            return f"[{','.join(value(rng, depth - 1) for _ in range(size))}]"
        case _:
            return f"{{{','.join(f'{text(rng)}:{value(rng, depth - 1)}' for _ in range(size))}}}"


@pytest.mark.parametrize("source", ["%s::jsonb", "(SELECT request FROM kept WHERE %s::text IS NOT NULL)"])
def test_any_value_is_stored_as_postgresql_reads_it(db, source):
    rng = random.Random(1)
    rows = [f'[{text(rng)}, {number}, {{"const": {value(rng, 2)}}}, {rng.choice(NUMBERS)}]' for number in range(300)]
    request = f'{{"t": [{",".join(rows)}]}}'
    db.execute("CREATE TABLE t (a text, id int, j jsonb, n numeric); SELECT chase_register('t')")
    db.execute("CREATE TABLE kept AS SELECT %s::jsonb AS request", [request])
    assert db.one("SELECT pg_column_compression(request) FROM kept") is not None
    db.execute(f"SELECT chase_insert({source})", [request])
    assert db.rows("SELECT a, id, j::text, n::text FROM t ORDER BY id") == db.rows("""
        SELECT row ->> 0, (row -> 1)::int, (row -> 2 -> 'const')::text, row ->> 3
        FROM kept, jsonb_array_elements(request -> 't') row""")


def test_a_short_request_from_a_table_is_not_aligned(db):
    db.execute("""
        CREATE TABLE t (a text, n numeric); SELECT chase_register('t');
        CREATE TABLE kept (flag bool, request jsonb); INSERT INTO kept VALUES (true, '{"t": ["abc", 1.50]}');
        SELECT chase_insert(request) FROM kept""")
    assert db.rows("SELECT a, n::text FROM t") == [("abc", "1.50")]


def test_a_row_of_70_named_columns_keeps_each_value_in_its_own(db):
    row = {f"c{number}": "x" * (number % 5) if number % 2 else number for number in range(70)}
    db.execute(f"CREATE TABLE t ({', '.join(f'{name} text' for name in row)}); SELECT chase_register('t')")
    db.insert({"t": row})
    assert db.one("SELECT to_jsonb(t) FROM t") == {name: str(value) for name, value in row.items()}


def test_a_deep_value_is_stored_whole(db):
    deep = "[" * 2000 + "]" * 2000
    db.execute("CREATE TABLE t (id int, j jsonb); SELECT chase_register('t')")
    db.execute("SELECT chase_insert(%s)", [f'{{"t": [1, {deep}]}}'])
    assert db.one("SELECT j::text FROM t") == deep


@pytest.mark.parametrize(
    ("request_", "shape"),
    [("1", "a number"), ('"t"', "a string"), ("null", "null"), ("true", "a boolean"), ("[{}]", "an array")],
)
def test_a_request_that_is_no_object_is_named_for_what_it_is(db, request_, shape):
    with pytest.raises(psycopg.errors.InvalidParameterValue, match=f"must be an object, not {shape}"):
        db.execute("SELECT chase_insert(%s)", [request_])


def test_a_number_keeps_its_digits_and_equals_only_what_postgresql_says(db):
    """A numeric has a short stored form up to a scale of 63 and about 250 digits before the point."""
    rng = random.Random(2)

    def digits(lengths):
        return "".join(rng.choices("0001239", k=rng.choice(lengths)))

    lengths = [0, 1, 2, 3, 4, 5, 8, 9]
    numbers = [f"{rng.choice('+-')}0{digits(lengths)}.{digits(lengths)}" for _ in range(600)]
    numbers += [f"{start}e{power}" for start in (1, -9007) for power in [*range(-70, 70), *range(245, 265), -260]]
    numbers += ["NaN", "Infinity", "-Infinity"]
    db.execute("CREATE TABLE a (id int, n numeric); CREATE TABLE b (LIKE a); CREATE TABLE c (n numeric)")
    db.constrain("a(I, N) -> b(I, N). a(I, N) -> c(N)")
    for number in numbers:
        db.execute("INSERT INTO a SELECT count(*), %s::numeric FROM a", [number])
    assert db.rows("SELECT id, n::text FROM b ORDER BY id") == db.rows("SELECT id, n::text FROM a ORDER BY id")
    assert db.one("SELECT count(*) FROM c") == db.one("SELECT count(DISTINCT n) FROM a")
    db.execute("CREATE TABLE d (id int, digits text); SELECT chase_register('d')")
    db.execute("SELECT chase_insert(jsonb_build_object('d', jsonb_agg(jsonb_build_array(id, n)))) FROM a")
    assert db.rows("TABLE d ORDER BY id") == db.rows("SELECT id, n::text FROM a ORDER BY id")
