"""Random schemas: adoption changes nothing that worked, and lets rows come in any order."""

import os
import random

import psycopg
import pytest

# How each type spells the number n.
TYPES = {
    "int": "{}",
    "bigint": "{}",
    "text": "'k{}'",
    "char(5)": "'k{}'",
    "numeric(6, 1)": "{}",
    "uuid": "'00000000-0000-0000-0000-00000000000{}'",
    "date": "'2020-01-1{}'",
    "bytea": "'b{}'",
    "int[]": "'{{{}}}'",
    "code": "'c{}'",
}
ACTIONS = ["NO ACTION", "RESTRICT", "CASCADE", "CASCADE", "SET NULL"]
KEYS = range(1, 8)


class Table:
    def __init__(self, rng, name):
        self.name = name
        self.key = {f"k{at}": rng.choice(list(TYPES)) for at in range(rng.choice([1, 1, 1, 2]))}
        self.columns = self.key | {"v": rng.choice(list(TYPES))}
        self.optional = set() if rng.random() < 0.6 else {"v"}
        self.partitioned = rng.random() < 0.2
        self.unique = not self.partitioned and rng.random() < 0.2
        self.references = []

    def refer(self, rng, parent):
        columns = {f"f{len(self.references)}_{name}": kind for name, kind in parent.key.items()}
        self.columns |= columns
        optional = rng.random() < 0.6
        self.optional |= set(columns) if optional else set()
        actions = ACTIONS if optional else ACTIONS[:-1]
        options = f"ON DELETE {rng.choice(actions)} ON UPDATE {rng.choice(actions)}"
        options += rng.choice(["", "", " DEFERRABLE", " DEFERRABLE INITIALLY DEFERRED"])
        self.references.append((parent, list(columns), options))

    def create(self):
        parts = [f"{name} {kind}{'' if name in self.optional else ' NOT NULL'}" for name, kind in self.columns.items()]
        parts += [f"PRIMARY KEY ({', '.join(self.key)})"] + ["UNIQUE (v)"] * self.unique
        sql = f"CREATE TABLE {self.name} ({', '.join(parts)})"
        if self.partitioned:
            sql += " PARTITION BY HASH (k0)"
            for at in range(2):
                sql += f"; CREATE TABLE {self.name}_{at} PARTITION OF {self.name}"
                sql += f" FOR VALUES WITH (MODULUS 2, REMAINDER {at})"
        return sql

    def values(self, columns, number):
        return [TYPES[self.columns[name]].format(number) for name in columns]

    def row(self, rng, number):
        values = self.values(self.key, number) + self.values(["v"], number)
        for _, columns, _ in self.references:
            is_null = columns[0] in self.optional and rng.random() < 0.4
            values += ["NULL"] * len(columns) if is_null else self.values(columns, rng.choice(KEYS))
        return f"({', '.join(values)})"

    def statement(self, rng):
        def equal(columns, joint):
            return joint.join(map("{} = {}".format, columns, self.values(columns, rng.choice(KEYS))))

        rows = ", ".join(self.row(rng, number) for number in rng.sample(KEYS, rng.choice([1, 1, 3])))
        changed = rng.choice([self.key, ["v"], *(columns for _, columns, _ in self.references)])
        return rng.choice(
            [
                f"INSERT INTO {self.name} VALUES {rows}",
                f"INSERT INTO {self.name} VALUES {rows} ON CONFLICT DO NOTHING",
                f"INSERT INTO {self.name} VALUES {rows} ON CONFLICT ({', '.join(self.key)}) DO UPDATE SET v = excluded.v",
                f"UPDATE {self.name} SET {equal(changed, ', ')} WHERE {equal(self.key, ' AND ')}",
                f"UPDATE {self.name} SET {equal(changed, ', ')} WHERE {equal(['v'], '')}",
                f"DELETE FROM {self.name} WHERE {equal(self.key, ' AND ')}",
            ]
        )


def random_schema(rng):
    tables = [Table(rng, f"t{at}") for at in range(rng.randint(2, 4))]
    for _ in range(rng.randint(2, 5)):
        rng.choice(tables).refer(rng, rng.choice(tables))
    keys = [
        f"ALTER TABLE {table.name} ADD FOREIGN KEY ({', '.join(columns)}) REFERENCES {parent.name} {options}"
        for table in tables
        for parent, columns, options in table.references
    ]
    return tables, "; ".join(["CREATE DOMAIN code AS varchar(8)", *(table.create() for table in tables), *keys])


def contents(client, tables):
    return [sorted(client.rows(f"SELECT {table.name}::text FROM {table.name}")) for table in tables]


@pytest.mark.parametrize("seed", range(int(os.environ.get("SEEDS", "40"))))
def test_an_adopted_copy_does_what_the_plain_one_does(db, other, checked, seed):
    rng = random.Random(seed)
    tables, schema = random_schema(rng)
    adopted, plain = db, other
    plain.execute(f"CREATE SCHEMA plain; SET search_path = plain; {schema}")
    adopted.execute(schema)
    adopted.execute("; ".join(f"SELECT chase_adopt('{table.name}')" for table in tables))

    rows = [(table, table.row(rng, number)) for table in tables for number in KEYS]
    rng.shuffle(rows)
    inserts = (
        f"w{table.name} AS (INSERT INTO {table.name} VALUES {', '.join(row for of, row in rows if of is table)})"
        for table in tables
    )
    at_once = f"WITH {', '.join(inserts)} SELECT"
    plain.execute(at_once)
    with adopted.transaction(force_rollback=True):
        adopted.execute(at_once)
        assert (contents(adopted, tables), adopted.waiting()) == (contents(plain, tables), [])
    for table, row in rows:
        adopted.execute(f"INSERT INTO {table.name} VALUES {row}")
    adopted.execute("SELECT chase_repair()")
    assert (contents(adopted, tables), adopted.waiting()) == (contents(plain, tables), [])

    for _ in range(60):
        statement = rng.choice(tables).statement(rng)
        try:
            count = plain.execute(statement).rowcount
        except psycopg.IntegrityError:
            continue
        assert adopted.execute(statement).rowcount == count, statement
        assert contents(adopted, tables) == contents(plain, tables), statement
