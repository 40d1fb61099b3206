"""The same update in a small database and in a large one."""

import json
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

from .common import IMPORT_LABELS, UNIVERSITY, Database, Result, database, expect, expect_core, loop, one, side_by_side

SMALL = 10_000
CALLS = 100
# Rows with facts, named F1 and so on. Updates take their turns among these and the placeholders.
FACTS = 1000


@dataclass
class Update:
    name: str
    verb: str
    # `#` stands for the number of the call.
    request: dict[str, object]
    inserted: int
    deleted: int

    def call(self) -> str:
        return f"chase_{self.verb}(replace('{json.dumps(self.request)}', '#', i::text)::jsonb)"


@dataclass
class Data:
    name: str
    rules: str
    # The SQL that loads about this many nulls.
    load: Callable[[int], str]
    updates: list[Update]


def series(table: str, values: str, count: int) -> str:
    return f"INSERT INTO {table} SELECT {values} FROM generate_series(1, {count}) i;"


def university(nulls: int) -> str:
    return series("authors", "'F' || i, 'P' || i", FACTS) + series("researcher", "'R' || i", nulls)


def wide(nulls: int) -> str:
    """Half of all cells are null, at random. The columns have from 2 to a million values."""
    sizes = [2, 3, 5, 10, 30, 100, 300, 1000, 10**4, 10**5, 10**6, 10**6, 10**6]
    cells = [
        f"CASE WHEN random() < 0.5 THEN '_:' || 14 * i + {n} ELSE 'v' || floor(random() * {size}) END"
        for n, size in enumerate(sizes)
    ]
    key = "CASE WHEN i % 8 = 0 AND i > 1000 THEN '_:' || 14 * i + 13 ELSE 'W' || i END"
    return (
        f"{IMPORT_LABELS}; SELECT setseed(0);"
        + series("wide", f"{key}, {', '.join(cells)}", nulls * 2 // 13)
        + series("wide", "'F' || i" + ", 'f' || i" * 13, FACTS)
        + series("item", "'F' || i", FACTS)
        + series("item", "'R' || i", FACTS)
    )


UNIVERSITY_UPDATES = [
    Update("placeholder", "insert", {"researcher": ["N#"]}, 3, 0),
    Update("fold", "insert", {"authors": ["R#", "Q#"]}, 2, 2),
    Update("replacement", "delete", {"authors": ["F#", "P#"]}, 2, 1),
    Update("cascade", "delete", {"authors": ["R#", None]}, 0, 3),
]

DATA = [
    Data("University", UNIVERSITY, university, UNIVERSITY_UPDATES),
    Data(
        "Rows of nulls only",
        "student(X) -> enrolled(X, C). enrolled(_, C) -> degree(C, D). degree(C, D) -> language(C, D, L)",
        lambda nulls: (
            series("language", "'C' || i, 'D' || i, 'L' || i", FACTS)
            + series("degree", "'C' || i, 'D' || i", FACTS)
            + series("enrolled", "'F' || i, 'C' || i", FACTS)
            + series("student", "'R' || i", nulls // 2)
        ),
        [
            Update("placeholder", "insert", {"student": ["N#"]}, 4, 0),
            Update(
                "fold",
                "insert",
                {"enrolled": ["R#", "K#"], "degree": ["K#", "D#"], "language": ["K#", "D#", "L#"]},
                3,
                3,
            ),
            Update("replacement", "delete", {"degree": ["C#", "D#"]}, 2, 1),
            Update("cascade", "delete", {"enrolled": ["R#", None]}, 0, 4),
        ],
    ),
    Data(
        "One common constant",
        "client(X) -> owns(X, T), status(T, 'open')",
        lambda nulls: (
            series("owns", "'F' || i, 'T' || i", FACTS)
            + series("status", "'T' || i, 'open'", FACTS)
            + series("client", "'F' || i", FACTS)
            + series("client", "'R' || i", nulls)
        ),
        [
            Update("placeholder", "insert", {"client": ["N#"]}, 3, 0),
            Update("fold", "insert", {"owns": ["R#", "U#"], "status": ["U#", "open"]}, 2, 2),
            Update("replacement", "delete", {"status": ["T#", "open"]}, 2, 1),
            Update("cascade", "delete", {"owns": ["R#", None]}, 0, 3),
        ],
    ),
    Data(
        "Hub",
        UNIVERSITY,
        # A paper with one author for each ten nulls, one of whom has written as many papers.
        lambda nulls: (
            series("authors", "'H' || i, 'hub'", nulls // 10)
            + series("authors", "'Hub', 'hub'", 1)
            + series("authors", "'Hub', 'P' || i", nulls // 10)
            + series("researcher", "'R' || i", nulls)
        ),
        [
            Update("placeholder", "insert", {"supervises": ["Hub", "N#"], "authors": ["N#", "hub"]}, 5, 0),
            Update("fold", "insert", {"authors": ["R#", "hub"]}, 1, 2),
            Update("replacement", "delete", {"authors": ["H#", "hub"]}, 2, 1),
            Update("cascade", "delete", {"researcher": ["H#"]}, 0, 2),
        ],
    ),
    Data(
        "14 columns",
        "item(X) -> wide(X" + ", _" * 13 + ")",
        wide,
        [
            Update("placeholder", "insert", {"item": ["N#"]}, 2, 0),
            Update("fold", "insert", {"wide": ["R#", "v0", "v1", "v2", *["x#"] * 10]}, 1, 1),
            Update("replacement", "delete", {"wide": {"c1": "F#", "c2": "f#"}}, 1, 1),
            Update("cascade", "delete", {"wide": {"c1": "R#"}}, 0, 2),
        ],
    ),
]


def measure(db: Database, update: Update, number: int) -> float:
    return loop(db, f"PERFORM {update.call()}", number * CALLS + 1, CALLS)


def compare(data: Data, small: Database, large: Database, title: str) -> Iterator[Result]:
    for update in data.updates:
        for db in small, large:
            with db.transaction(force_rollback=True):
                counts = one(db, f"SELECT {update.call()} -> 'counts' FROM abs({FACTS}) i")
            expect(f"{title}: {update.name}", counts, {"inserted": update.inserted, "deleted": update.deleted})
        before, after = side_by_side([partial(measure, db, update) for db in (small, large)], 8)
        yield Result(f"{title}: {update.name}", f"{before:.0f} µs, then {after:.0f} µs", after / before, 1.5)


def run(large_nulls: int, ten_million: bool) -> Iterator[Result]:
    for data in DATA:
        with database(data.rules) as small, database(data.rules) as large:
            small.execute(data.load(SMALL))
            large.execute(data.load(large_nulls))
            yield from compare(data, small, large, data.name)
            if ten_million and data.name == "University":
                more = (10_000_000 - 3 * large_nulls) // 3
                large.execute(series("authors", "'A' || i, 'B' || i", more))
                yield from compare(data, small, large, "University, 10 million rows")
            expect_core(small)
