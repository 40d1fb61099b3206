"""The rows that a selective chase_query reads."""

from collections.abc import Iterator

from .common import UNIVERSITY, Database, Result, Scale, database, expect, one

AUTHORS_OF_A_PAPER = 4
COAUTHORS = "q(Y) <- authors('R7', P), authors(Y, P), researcher(Y)"
JOINED = 1 + 2 * AUTHORS_OF_A_PAPER
LOAD = f"INSERT INTO authors SELECT 'R' || i, 'P' || i / {AUTHORS_OF_A_PAPER} FROM generate_series(1, {{}}) i"
READ = "SELECT sum(seq_tup_read)::bigint FROM pg_stat_xact_user_tables WHERE relname !~ '^chase_'"
FOUND = """SELECT sum(pg_stat_get_xact_tuples_returned(indexrelid))::bigint
    FROM pg_stat_user_indexes WHERE relname !~ '^chase_'"""


def rows_read(db: Database, query: str = COAUTHORS, answers: int = AUTHORS_OF_A_PAPER) -> int:
    with db.transaction():
        before = one(db, READ) + one(db, FOUND)
        expect("chase_query", one(db, "SELECT count(*) FROM chase_query(%s)", query), answers)
        return int(one(db, READ) + one(db, FOUND) - before)


def run(scale: Scale) -> Iterator[Result]:
    with database(UNIVERSITY) as db:
        db.execute(LOAD.format(scale.size))
        for state in "never analysed", "analysed":
            read = rows_read(db)
            name = f"Rows that a selective `chase_query` reads among {scale.size:,}, {state}"
            yield Result(name, f"{read} read, {JOINED} joined", read / JOINED, 2)
            db.execute("ANALYZE")
