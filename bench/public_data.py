"""Loads the public GOT and LDBC files into typed tables with COPY."""

from pathlib import Path

from .common import Database

GOT_FILES = {"character-predictions": "characters", "character-deaths": "deaths", "battles": "battles"}
# Entities go before what refers to them: COPY cannot fill in a placeholder that has its key.
LDBC_FIRST = ["place", "tagclass", "tag", "organisation", "person", "forum", "post", "comment"]


def load(db: Database, name: str, folder: str) -> None:
    db.execute(Path(__file__).with_name(f"{name}.sql").read_text())
    if name == "got":
        files = {table: Path(folder, f"{stem}.csv") for stem, table in GOT_FILES.items()}
    else:
        found = {file.name.removesuffix("_0_0.csv").lower(): file for file in sorted(Path(folder).glob("*_0_0.csv"))}
        files = {table: found[table] for table in LDBC_FIRST} | found
    for table, file in files.items():
        with db.cursor().copy(
            f"COPY {table} FROM STDIN (FORMAT csv, HEADER, DELIMITER '{',' if name == 'got' else '|'}')"
        ) as stream:
            stream.write(file.read_bytes())
