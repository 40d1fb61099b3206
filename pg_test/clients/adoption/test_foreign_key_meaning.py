"""An adopted key means what PostgreSQL means by it, and one that cannot be honoured is not adopted."""

import pytest
from psycopg import errors

pytestmark = pytest.mark.usefixtures("checked")


@pytest.mark.parametrize("zone", ["UTC", "America/Lima", "Asia/Kolkata"])
@pytest.mark.parametrize(
    "parent, child", [("timestamp", "timestamptz"), ("timestamptz", "timestamp"), ("timestamptz", "date")]
)
def test_a_child_finds_its_parent_in_the_sessions_time_zone(db, zone, parent, child):
    db.execute(f"""
        CREATE TABLE tides (at {parent} PRIMARY KEY, height int); CREATE TABLE dives (at {child} REFERENCES tides);
        SELECT chase_adopt(); SET timezone = '{zone}'""")
    tides = "SELECT at::timestamp::text, height FROM tides ORDER BY 1"
    db.execute("INSERT INTO tides VALUES ('2022-03-04', 80); INSERT INTO dives VALUES ('2022-03-04')")
    assert db.rows(tides) == [("2022-03-04 00:00:00", 80)]
    db.execute("INSERT INTO dives VALUES ('2022-03-09')")
    assert db.rows(tides) == [("2022-03-04 00:00:00", 80), ("2022-03-09 00:00:00", None)]
    db.execute("INSERT INTO tides VALUES ('2022-03-09', 95)")
    assert (db.rows(tides), db.waiting()) == ([("2022-03-04 00:00:00", 80), ("2022-03-09 00:00:00", 95)], [])


def test_a_key_that_goes_through_a_cast_asks_for_the_value_that_the_cast_gives(db):
    db.execute("""
        CREATE TYPE size AS ENUM ('small', 'large');
        CREATE FUNCTION litres(size) RETURNS int IMMUTABLE LANGUAGE sql RETURN CASE $1 WHEN 'small' THEN 20 ELSE 90 END;
        CREATE CAST (size AS int) WITH FUNCTION litres AS IMPLICIT;
        CREATE TABLE barrels (litres int PRIMARY KEY); CREATE TABLE brews (size size REFERENCES barrels);
        INSERT INTO barrels VALUES (20); SELECT chase_adopt(); INSERT INTO brews VALUES ('small')""")
    assert (db.rows("TABLE barrels"), db.waiting()) == ([(20,)], [])
    db.execute("INSERT INTO brews VALUES ('large')")
    assert (db.rows("TABLE barrels ORDER BY 1"), db.waiting()) == ([(20,), (90,)], [("barrels", {"litres": 90})])


@pytest.mark.parametrize("match, wing, wings", [("FULL", -1, [(3, -1)]), ("SIMPLE", None, [])])
def test_a_placeholder_meets_its_own_key_of_which_one_column_is_known(db, match, wing, wings):
    db.execute(f"""
        CREATE TABLE wings (hotel int, no int, PRIMARY KEY (hotel, no));
        CREATE TABLE rooms (
            hotel int, no int, wing int, PRIMARY KEY (hotel, no), FOREIGN KEY (hotel, wing) REFERENCES wings MATCH {match});
        CREATE TABLE stays (hotel int, room int, FOREIGN KEY (hotel, room) REFERENCES rooms);
        SELECT chase_adopt(); INSERT INTO stays VALUES (3, 101)""")
    assert (db.rows("TABLE rooms"), db.rows("TABLE wings")) == ([(3, 101, wing)], wings)


def test_a_child_with_half_a_match_full_key_is_refused_as_before(db):
    db.execute("""
        CREATE TABLE rooms (hotel int, no int, PRIMARY KEY (hotel, no));
        CREATE TABLE stays (hotel int, room int, FOREIGN KEY (hotel, room) REFERENCES rooms MATCH FULL);
        SELECT chase_adopt(); INSERT INTO stays VALUES (NULL, NULL)""")
    with pytest.raises(errors.ForeignKeyViolation, match="MATCH FULL"):
        db.execute("INSERT INTO stays VALUES (3, NULL)")
    assert db.tables() == {"rooms": [], "stays": [(None, None)]}


@pytest.fixture
def eighteen(db):
    if db.info.server_version < 180000:
        pytest.skip("PERIOD and NOT ENFORCED need PostgreSQL 18")


def assert_not_adopted(db, table, key, why):
    """It is refused if it is named, and passed over otherwise."""
    said = f'foreign key "{key}" of public.{table} {why}'
    with pytest.raises(errors.FeatureNotSupported, match=said):
        db.execute("SELECT chase_adopt(%s, %s)", [table, key])
    assert db.hears("SELECT chase_adopt()") == [f"{said}, so it is not adopted"]
    assert db.rows("TABLE chase_constraints") == []


def test_a_key_with_a_period_is_not_adopted(db, eighteen):
    db.execute("""
        CREATE TABLE leases (flat int8range, years int4range, PRIMARY KEY (flat, years WITHOUT OVERLAPS));
        CREATE TABLE sublets (
            flat int8range, years int4range, CONSTRAINT covered FOREIGN KEY (flat, PERIOD years) REFERENCES leases);
        INSERT INTO leases VALUES ('[7,8)', '[2000,2020)')""")
    assert_not_adopted(db, "sublets", "covered", "has a PERIOD")
    db.execute("INSERT INTO sublets VALUES ('[7,8)', '[2005,2006)')")
    with pytest.raises(errors.ForeignKeyViolation):
        db.execute("INSERT INTO sublets VALUES ('[7,8)', '[2019,2022)')")
    assert db.rows("SELECT years::text FROM leases") == [("[2000,2020)",)]


def test_a_key_that_is_not_enforced_is_not_adopted(db, eighteen):
    db.execute("""
        CREATE TABLE rooms (no int PRIMARY KEY); CREATE TABLE stays (room int CONSTRAINT loose REFERENCES rooms NOT ENFORCED)""")
    assert_not_adopted(db, "stays", "loose", "is NOT ENFORCED")
    db.execute("INSERT INTO rooms VALUES (101); INSERT INTO stays VALUES (101), (102)")
    assert db.execute("DELETE FROM rooms").rowcount == 1
    assert (db.rows("TABLE rooms"), db.rows("TABLE stays ORDER BY 1")) == ([], [(101,), (102,)])


@pytest.mark.parametrize("enforced, wing, wings", [("NOT ENFORCED", 0, []), ("ENFORCED", -1, [(-1,)])])
def test_a_placeholder_needs_an_unknown_member_only_for_a_key_that_is_enforced(db, eighteen, enforced, wing, wings):
    db.execute(f"""
        CREATE TABLE wings (no int PRIMARY KEY); CREATE TABLE rooms (no int PRIMARY KEY, wing int NOT NULL REFERENCES wings {enforced});
        CREATE TABLE stays (room int REFERENCES rooms); SELECT chase_adopt('stays'); INSERT INTO stays VALUES (101)""")
    assert (db.rows("TABLE rooms"), db.rows("TABLE wings")) == ([(101, wing)], wings)


@pytest.mark.parametrize(
    ("keys", "row"),
    [
        ("FOREIGN KEY (a, b) REFERENCES pair MATCH FULL", (9, None, None, None)),
        (
            "FOREIGN KEY (b, c) REFERENCES pair MATCH FULL, FOREIGN KEY (a, b) REFERENCES pair MATCH FULL",
            (9, None, None, None),
        ),
        (
            "FOREIGN KEY (b, c) REFERENCES pair MATCH FULL, FOREIGN KEY (id, b) REFERENCES pair MATCH FULL",
            (9, 1, -1, -1),
        ),
    ],
)
def test_a_placeholder_has_all_columns_of_each_match_full_key_or_none(db, keys, row):
    db.execute(f"""
        CREATE TABLE pair (x int, y int, PRIMARY KEY (x, y)); INSERT INTO pair VALUES (1, 1);
        CREATE TABLE shop (id int PRIMARY KEY, a int DEFAULT 1, b int, c int, {keys});
        CREATE TABLE sale (shop int REFERENCES shop); SELECT chase_adopt('sale'); INSERT INTO sale VALUES (9)""")
    assert db.rows("TABLE shop") == [row]


def test_an_unknown_member_is_found_through_the_keys_cast(db):
    db.execute("""
        CREATE TYPE size AS ENUM ('small'); CREATE FUNCTION litres(size) RETURNS int IMMUTABLE LANGUAGE sql AS 'SELECT 5';
        CREATE CAST (size AS int) WITH FUNCTION litres AS IMPLICIT; CREATE TABLE volume (litres int PRIMARY KEY);
        CREATE TABLE pot (id int PRIMARY KEY, size size NOT NULL REFERENCES volume); CREATE TABLE lid (pot int REFERENCES pot);
        SELECT chase_adopt(); INSERT INTO lid VALUES (3)""")
    assert db.tables() == {"lid": [(3,)], "pot": [(3, "small")], "volume": [(5,)]}


def test_a_key_from_a_type_with_a_looser_equality_is_refused_by_name(db):
    db.execute("""
        CREATE EXTENSION citext; CREATE TABLE word (text text PRIMARY KEY); CREATE TABLE use (word citext REFERENCES word)""")
    with pytest.raises(errors.FeatureNotSupported, match='"use_word_fkey" .* equality of its own'):
        db.execute("SELECT chase_adopt('use', 'use_word_fkey')")
