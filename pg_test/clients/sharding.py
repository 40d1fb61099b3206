"""A schema of tenants' tables, and seeded histories that must end alike on shards and on one server."""

import json
import random
import re
from collections import Counter

import psycopg

TABLES = {
    "researcher": "t int, name text",
    "authors": "t int, name text, paper text",
    "publication": "t int, paper text",
    "supervises": "t int, boss text, student text",
    "thesis": "t int, student text, paper text, year int",
    "person": "t int, name text, room text, born int",
}
RULES = """
    c3: [-] authors(T, X, P) -> researcher(T, X). c4: [-] authors(T, X, P) -> publication(T, P). c5: [-] researcher(T, X) -> authors(T, X, P).
    c6: supervises(T, X, Y), [-] authors(T, X, P), authors(T, Y, P) -> thesis(T, Y, P, Z).
    [-] supervises(T, X, Y) -> person(t: T, name: X). key person(t, name). own: supervises(T, X, X) -> false"""
TENANTS = 6


def statement(rng, with_functions):
    t, u, a, b = rng.randrange(TENANTS), rng.randrange(TENANTS), f"R{rng.randrange(4)}", f"R{rng.randrange(4)}"
    paper = f"P{rng.randrange(3)}"
    plain = [
        f"INSERT INTO researcher VALUES ({t}, '{a}'), ({u}, '{b}')",
        f"INSERT INTO authors VALUES ({t}, '{a}', '{paper}'), ({u}, '{b}', '{paper}')",
        f"INSERT INTO authors SELECT DISTINCT t, boss, '{paper}' FROM supervises WHERE student = '{a}'",
        f"INSERT INTO supervises VALUES ({t}, '{a}', '{b}'), ({u}, 'R9', '{a}')",
        f"INSERT INTO person VALUES ({t}, '{a}', NULL, {1990 + rng.randrange(5) // 4})",
        f"INSERT INTO person VALUES ({t}, '{a}', 'room {a}', NULL)",
        f"DELETE FROM publication WHERE paper = '{paper}' AND t <= {t}",
        f"DELETE FROM authors WHERE t = {t} AND name = '{a}'",
        f"DELETE FROM person WHERE name = '{a}' AND t >= {t}",
        f"UPDATE thesis SET year = 2024 WHERE student = '{a}'",
        f"UPDATE authors SET paper = 'Q{a}' WHERE name = '{a}' AND starts_with(paper, '_:') AND t = {t}",
    ]
    requests = [
        ("insert", {"researcher": [[t, a], [u, b]], "person": {"t": u, "name": a, "born": 1990}}),
        ("insert", {"authors": [[t, a, "_:p"], [t, b, "_:p"]], "supervises": [u, a, b]}),
        ("delete", {"authors": [[t, a, None], [u, b, paper]]}),
        ("delete", {"researcher": {"t": t, "name": a}, "publication": [u, paper]}),
    ]
    calls = [f"SELECT chase_{verb}('{json.dumps(request)}') -> 'counts'" for verb, request in requests]
    return rng.choice(plain + calls * with_functions)


def canonical(db):
    """The atoms, with each label named by all that surrounds it. A label that two tenants shared would show."""
    atoms = {(name, *row) for name in TABLES for row in db.rows(f"TABLE {name}")}
    names = {term: 0 for atom in atoms for term in atom if re.fullmatch(r"_:\d+", str(term))}

    def renamed(atom):
        return tuple(("null", names[term]) if term in names else term for term in atom)

    for _ in range(3):
        names = {
            label: hash(tuple(sorted(repr((atom.index(label), renamed(atom))) for atom in atoms if label in atom)))
            for label in names
        }
    return Counter(map(renamed, atoms))


def outcome(db, sql):
    try:
        cursor = db.execute(sql)
    except psycopg.errors.CheckViolation:
        return "rejected"
    return cursor.fetchall() if cursor.description else "done"


def play(single, sharded, seed, steps, with_functions):
    """Runs one history on both, and returns how many statements were rejected."""
    rng, rejected = random.Random(seed), 0
    for step in range(steps):
        sql = statement(rng, with_functions)
        expected = outcome(single, sql)
        assert outcome(sharded, sql) == expected, (seed, step, sql)
        assert canonical(sharded) == canonical(single), (seed, step, sql)
        rejected += expected == "rejected"
    return rejected


def create(db, suffix=""):
    db.execute("".join(f"CREATE TABLE {name} ({columns}) {suffix};" for name, columns in TABLES.items()))
