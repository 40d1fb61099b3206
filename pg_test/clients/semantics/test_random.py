"""Seeded random histories on typed tables: functions, plain SQL and previews must agree."""

import os
import random
from collections import Counter

import psycopg
import pytest
from psycopg.types.json import Jsonb

SEEDS = int(os.environ.get("SEEDS", "40"))
# SQL type, whether it holds labels, and its values.
KINDS = {"t": ("text", True, ["a", "b", "c"]), "n": ("int", False, [1, 2]), "k": ("bigint", True, [10, 20])}


class World:
    """The same random relations and constraints in two schemas."""

    def __init__(self, db, seed):
        self.db, self.rng = db, random.Random(seed)
        self.kinds = {name: self.rng.choices("tttnk", k=self.rng.randint(1, 3)) for name in "pqrs"}
        rules = [self.rule() for _ in range(self.rng.randint(2, 6))]
        db.execute("SET LOCAL chase_update.max_null_degree = 2; SET LOCAL client_min_messages = error")
        db.execute("SET LOCAL chase_update.max_changes = 500")
        for schema in "functions", "plain":
            db.execute(f"CREATE SCHEMA {schema}; SET LOCAL search_path = {schema}, public")
            for name, kinds in self.kinds.items():
                db.execute(f"CREATE TABLE {name} ({', '.join(f'c{i} {KINDS[k][0]}' for i, k in enumerate(kinds))})")
                unknowns = {f"c{i}": "label" for i, kind in enumerate(kinds) if kind == "k"}
                db.execute("SELECT chase_register(%s::regclass, unknowns => %s)", [name, Jsonb(unknowns)])
            db.execute("SELECT chase_add_constraints(%s)", [".".join(f"{schema}{i}: {r}" for i, r in enumerate(rules))])

    def rule(self):
        def atom(names):
            name = self.rng.choice("pqrs")
            terms = [kind + self.rng.choice(names) for kind in self.kinds[name]]
            # An unknown that is SQL NULL cannot be shared.
            terms = ["_" if t[0] == "n" and body and t not in " ".join(body) else t for t in terms]
            return f"{name}({', '.join(terms)})"

        body = []
        body = [atom("XXYZ") for _ in range(self.rng.choice([1, 1, 2]))]
        return f"[-] {', '.join(body)} -> {', '.join(atom('XXYE') for _ in range(self.rng.choice([1, 1, 2])))}"

    def atoms(self, schema):
        rows = [(name, *row) for name in self.kinds for row in self.db.rows(f"TABLE {schema}.{name}")]
        return {tuple(f"_:{-v}" if isinstance(v, int) and v < 0 else v for v in row) for row in rows}

    def new_rows(self, name):
        """SQL NULL only where a request's null means that too."""
        values = [KINDS[kind][2] + ([] if KINDS[kind][1] else [None]) for kind in self.kinds[name]]
        return [[self.rng.choice(choices) for choices in values] for _ in range(self.rng.randint(1, 3))]

    def attempt(self, statement, arguments):
        try:
            with self.db.transaction():
                return self.db.execute(statement, arguments)
        except psycopg.errors.CheckViolation:
            return None
        except psycopg.errors.ProgramLimitExceeded as error:
            # Some random constraints multiply their nulls at each step.
            assert "atoms in memory" in str(error)
            raise psycopg.Rollback() from error


def is_label(value):
    return isinstance(value, str) and value.startswith("_:")


def by_age(atoms):
    """The atoms with their labels numbered in order."""
    labels = sorted({v for atom in atoms for v in atom if is_label(v)}, key=lambda label: int(label[2:]))
    return {tuple(f"_:{labels.index(v)}" if is_label(v) else v for v in atom): atom for atom in atoms}


def stored(value, kind):
    return -int(value[2:]) if kind == "k" and is_label(value) else value


def check_preview(preview, before, after):
    """New labels are given in the order of the preview's names."""
    listed = {
        action: {(r.split(".")[1], *atom) for a, r, atom in preview if a == action} for action in ("insert", "delete")
    }
    names = sorted(
        {v for atom in listed["insert"] for v in atom if str(v).startswith("_:new")}, key=lambda n: int(n[5:])
    )
    old = {v for atom in before for v in atom}
    labels = sorted({v for atom in after for v in atom if is_label(v) and v not in old}, key=lambda n: int(n[2:]))
    renamed = dict(zip(names, labels, strict=True))
    assert {tuple(renamed.get(v, v) for v in atom) for atom in listed["insert"]} == after - before
    assert listed["delete"] == before - after
    assert len(preview) == len(before ^ after)


def step(world, seen):
    db, rng = world.db, world.rng
    before, twin = by_age(world.atoms("functions")), by_age(world.atoms("plain"))
    verb = rng.choice(["insert", "insert", "delete", "replace"]) if before else "insert"
    picked = rng.choice(sorted(before, key=repr)) if verb != "insert" else (rng.choice("pqrs"),)
    name, kinds = picked[0], world.kinds[picked[0]]
    columns, marks = ", ".join(f"c{i}" for i in range(len(kinds))), ", ".join(f"%s::{KINDS[k][0]}" for k in kinds)
    rows = world.new_rows(name)
    if verb == "insert":
        request = [{f"functions.{name}": rows}]
        plain = (
            f"INSERT INTO plain.{name} VALUES " + ", ".join([f"({marks})"] * len(rows)),
            [value for row in rows for value in row],
        )
    else:
        old, match = list(before[picked][1:]), f"WHERE ROW({columns}) IS NOT DISTINCT FROM ROW({marks})"
        same = [stored(value, kind) for value, kind in zip(twin[picked][1:], kinds, strict=True)]
        request, plain = [{f"functions.{name}": [old]}], (f"DELETE FROM plain.{name} {match}", same)
        if verb == "replace":
            at = rng.randrange(len(kinds))
            request.append({f"functions.{name}": [old[:at] + [rows[0][at]] + old[at + 1 :]]})
            plain = f"UPDATE plain.{name} SET c{at} = %s {match}", [rows[0][at], *same]
    call = f"SELECT chase_{verb}({', '.join(['%s'] * len(request))})"
    if verb != "delete" and any(None in row for row in request[-1][f"functions.{name}"]):
        # Only a function's SQL NULL lets a row fold, so the twin gets that one by a function too.
        own = [rows] if verb == "insert" else [[list(twin[picked][1:])] for _ in request]
        if verb == "replace":
            own[1][0][at] = rows[0][at]
        plain = call, [Jsonb({f"plain.{name}": part}) for part in own]
    request = [Jsonb(part) for part in request]
    preview = verb != "replace" and world.attempt(
        f"SELECT action, relation::text, atom FROM chase_explain_{verb}(%s)", request
    )
    done = world.attempt(call, request)
    assert (done is None) == (world.attempt(*plain) is None)
    after = world.atoms("functions")
    assert by_age(after).keys() == by_age(world.atoms("plain")).keys(), (verb, request)
    assert db.problems() == []
    if verb != "replace":
        assert (preview is None) == (done is None)
        if done:
            check_preview(preview.fetchall(), set(before.values()), after)
    seen[verb if done else "rejected"] += 1


def test_functions_plain_sql_and_previews_agree(db):
    seen = Counter()
    for seed in range(SEEDS):
        with db.transaction(force_rollback=True):
            print("seed", seed)
            world = World(db, seed)
            db.execute("SET LOCAL search_path = public")
            for _ in range(12):
                step(world, seen)
    assert min(seen[verb] for verb in ("insert", "delete", "replace")) >= SEEDS, seen


@pytest.mark.parametrize("batch_size", [2, 100_000])
def test_repair_turns_any_rows_into_a_consistent_core(db, batch_size):
    repaired = 0
    for seed in range(SEEDS):
        with db.transaction(force_rollback=True):
            world = World(db, seed)
            db.execute(
                f"SET LOCAL chase_update.batch_size = {batch_size}; SET LOCAL session_replication_role = replica"
            )
            for name, kinds in list(world.kinds.items()) * 3:
                unknown = {"t": ["_:1", "_:2", "_:3", None], "n": [None], "k": [-4, -5, None]}
                row = [world.rng.choice(KINDS[kind][2] + unknown[kind]) for kind in kinds]
                db.execute(f"INSERT INTO plain.{name} VALUES ({', '.join(['%s'] * len(row))})", row)
            db.execute("SET LOCAL session_replication_role = origin")
            if world.attempt("SELECT chase_repair()", None):
                repaired += 1
                assert db.problems() == [], seed
                for name in world.kinds:
                    world.attempt("SELECT chase_insert(%s)", [Jsonb({name: world.new_rows(name)})])
                    world.attempt(f"DELETE FROM {name} WHERE ctid = (SELECT min(ctid) FROM {name})", None)
                    assert db.problems() == [], seed
    assert repaired > SEEDS / 2
