"""The paper's experiment: insertions and deletions of 1 to 20 atoms, on instances of its sizes.

Its own instances and constraints are not published. These are graphs of the same number of facts,
nulls and constraints: links between entities whose attributes may be unknown.
"""

import json
import random
import statistics
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

from . import public_data
from .common import Database, Result, database, expect_core, one, seconds

SIZES = 1, 5, 10, 20
RUNS = 10
WARM_UPS = 3

Atom = tuple[str, dict[str, object]]


@dataclass
class Instance:
    name: str
    facts: int
    nulls: int
    rules: int
    entity_arity: int

    def kinds(self) -> int:
        return self.rules // 6

    def constraints(self) -> str:
        """Both ends of each link are entities; the remaining constraints copy a link backwards."""
        unknown, kinds, links = ", _" * (self.entity_arity - 1), self.kinds(), self.rules // 3
        rules = [
            f"link{k}(X, _) -> entity{k % kinds}(X{unknown}). link{k}(_, Y) -> entity{(k + 1) % kinds}(Y{unknown})"
            for k in range(links)
        ]
        return ". ".join(rules + [f"link{k % links}(X, Y) -> back{k}(Y, X)" for k in range(self.rules - 2 * links)])

    def load(self, db: Database, copy: int) -> None:
        """A third of the facts are entities. Each copy has its own constants and nulls."""
        rng, kinds, links = random.Random(0), self.kinds(), self.rules // 3
        each = self.facts // 3 // kinds
        unknown = self.nulls / (each * kinds * (self.entity_arity - 1))
        request: dict[str, list[list[str | None]]] = {}
        for kind in range(kinds):
            for number in range(each):
                attributes = [
                    None if rng.random() < unknown else f"v{copy}-{rng.randrange(50)}"
                    for _ in range(self.entity_arity - 1)
                ]
                request.setdefault(f"entity{kind}", []).append([f"e{copy}-{kind}-{number}", *attributes])
        for number in range((self.facts - each * kinds) * links // (self.rules - links)):
            ends = [f"e{copy}-{(number % links + end) % kinds}-{rng.randrange(each)}" for end in (0, 1)]
            request.setdefault(f"link{number % links}", []).append([*ends])
        db.execute("SELECT chase_insert(%s)", [json.dumps(request)])


INSTANCES = [
    Instance("Movie", 604, 340, 12, 4),
    Instance("GOT", 24_818, 17_232, 32, 14),
    Instance("LDBC 1K", 2248, 190, 39, 2),
    Instance("LDBC 10K", 16_559, 1183, 39, 2),
]


def stored_atoms(db: Database) -> list[Atom]:
    names = [name for (name,) in db.execute("SELECT relation::text FROM chase_relations ORDER BY id")]
    return [(name, row) for name in names for (row,) in db.execute(f"SELECT to_jsonb(t) FROM {name} t")]


def renamed(atom: Atom, number: int) -> Atom:
    """A new atom like this one: its key is new, and so are its nulls."""
    name, row = atom
    fresh: dict[str, object] = {column: None if str(value).startswith("_:") else value for column, value in row.items()}
    for key in {"id", "c1", "name"} & set(row):
        fresh[key] = 2 * 10**9 + number if key == "id" else f"new{number}"
    return name, fresh


def mean_time(db: Database) -> float:
    """Milliseconds for an update as a client sees it, over both verbs and all sizes."""
    rng, atoms, times = random.Random(0), stored_atoms(db), []
    for verb in "insert", "delete":
        for size in SIZES:
            for attempt in range(WARM_UPS + RUNS):
                request: dict[str, list[dict[str, object]]] = {}
                for number, atom in enumerate(rng.sample(atoms, size)):
                    name, row = renamed(atom, number) if verb == "insert" else atom
                    request.setdefault(name, []).append(row)
                with db.transaction(force_rollback=True):
                    time = seconds(partial(db.execute, f"SELECT chase_{verb}(%s)", [json.dumps(request)]))
                    if attempt == 0 and size == SIZES[-1]:
                        expect_core(db)
                times += [time * 1000] * (attempt >= WARM_UPS)
    return statistics.mean(times)


def size(db: Database) -> str:
    return str(one(db, "SELECT format('%s facts, %s nulls', rows, nulls) FROM chase_stats WHERE relation IS NULL"))


def run(real: dict[str, str]) -> Iterator[Result]:
    for instance in INSTANCES:
        with database(instance.constraints()) as db:
            for copy in range(1, 6):
                instance.load(db, copy)
                if copy in (1, 2, 5):
                    yield Result(f"{instance.name} × {copy}", size(db), mean_time(db), 5, "ms")
    for name, folder in real.items():
        with database() as db:
            public_data.load(db, name, folder)
            expect_core(db)
            yield Result(f"The real {name.upper()} files", size(db), mean_time(db), 5, "ms")
