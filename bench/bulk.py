"""Large updates: time against size, and the backend's memory."""

import re
import threading
from collections.abc import Callable, Iterator
from pathlib import Path

from .common import UNIVERSITY, Database, Result, constrain, database, expect, one, seconds


def watched(db: Database, work: Callable[[], object]) -> tuple[float, float]:
    """Seconds, and the most private memory that the backend had, in MB."""
    peak, done = 0, threading.Event()

    def sample() -> None:
        nonlocal peak
        while not done.wait(0.05):
            status = Path(f"/proc/{db.info.backend_pid}/status").read_text()
            peak = max(peak, int(re.findall(r"RssAnon:\s*(\d+)", status)[0]))

    sampler = threading.Thread(target=sample)
    sampler.start()
    try:
        return seconds(work), peak / 1024
    finally:
        done.set()
        sampler.join()


def copy_and_delete(rows: int) -> dict[str, tuple[float, float]]:
    with database(UNIVERSITY) as db:
        lines = "".join(f"R{number}\n" for number in range(rows))

        def copy() -> None:
            with db.cursor().copy("COPY researcher FROM STDIN") as stream:
                stream.write(lines)

        copied = watched(db, copy)
        expect("COPY", one(db, "SELECT count(*) FROM authors JOIN publication ON c2 = publication.c1"), rows)
        request = f"SELECT jsonb_build_object('authors', jsonb_agg(ARRAY['R' || i, NULL])) FROM generate_series(1, {rows // 10}) i"
        deleted = watched(
            db,
            lambda: expect(
                "a deletion", one(db, f"SELECT chase_delete(({request})) #> '{{counts,deleted}}'"), rows // 10 * 3
            ),
        )
        return {
            "COPY of {:,} rows, each with a placeholder": copied,
            "Deletion of {tenth:,} atoms, each with a cascade": deleted,
        }


def constrain_and_repair(rows: int) -> dict[str, tuple[float, float]]:
    """One researcher in twenty lacks a paper."""
    fifth = rows // 5
    with database() as db:
        db.execute(f"""
            CREATE TABLE researcher AS SELECT 'R' || i AS c1 FROM generate_series(1, {fifth}) i;
            CREATE TABLE authors AS SELECT 'R' || 1 + i % {fifth * 19 // 20} AS c1, 'P' || i AS c2 FROM generate_series(1, {2 * fifth}) i;
            CREATE TABLE publication AS SELECT c2 AS c1 FROM authors""")
        added = watched(db, lambda: constrain(db, UNIVERSITY))
        expect("chase_add_constraints", one(db, "SELECT count(*) FROM publication"), 2 * fifth + fifth // 20)
        repaired = watched(
            db,
            lambda: expect("chase_repair", one(db, "SELECT chase_repair() -> 'counts'"), {"inserted": 0, "deleted": 0}),
        )
        return {"chase_add_constraints over {:,} rows": added, "chase_repair over {:,} rows": repaired}


def run(rows: int) -> Iterator[Result]:
    for work, size in (copy_and_delete, rows), (constrain_and_repair, 5 * rows):
        quarter, whole = work(size // 4), work(size)
        for title, (time, memory) in whole.items():
            name = title.format(size, tenth=size // 10)
            measured = f"{time:.1f} s; a quarter as many {quarter[title][0]:.1f} s"
            yield Result("bulk", f"{name}: growth of the time per row", measured, time / quarter[title][0] / 4, 1.5)
            yield Result("bulk", f"{name}: memory", "", memory, 1024, "MB")
