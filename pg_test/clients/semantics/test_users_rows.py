"""A row that a user wrote does not fold for its SQL NULLs, and no value of theirs is dropped or handed on."""

import pytest

pytestmark = pytest.mark.usefixtures("checked")

RULE = "bikes(B) -> rentals(bike: B)"
OPEN, CLOSED = "INSERT INTO rentals VALUES ('red', 9, NULL)", "INSERT INTO rentals VALUES ('red', 9, 17)"
BOTH = [("red", 9, 17), ("red", 9, None)]


@pytest.fixture
def rentals(db):
    db.execute("CREATE TABLE bikes (name text); CREATE TABLE rentals (bike text, taken int, returned int)")


@pytest.mark.parametrize(
    "statements",
    [[OPEN, CLOSED], [CLOSED, OPEN], [f"{OPEN}, ('red', 9, 17)"], [CLOSED, OPEN, "SELECT chase_repair()"]],
    ids=["open first", "closed first", "together", "repaired"],
)
def test_a_users_row_with_an_empty_column_stays_beside_a_fuller_one(db, rentals, statements):
    db.constrain(RULE)
    for statement in statements:
        db.execute(statement)
    assert db.tables()["rentals"] == BOTH


@pytest.mark.parametrize("row", [("red", 9, None), ("red", None, None)])
def test_a_row_from_before_the_constraint_stays(db, rentals, row):
    db.execute("INSERT INTO rentals VALUES (%s, %s, %s)", row)
    db.constrain(RULE)
    db.execute(CLOSED)
    assert db.tables()["rentals"] == [("red", 9, 17), row]


@pytest.mark.parametrize(
    "making", ["INSERT INTO bikes VALUES ('red')", """SELECT chase_insert('{"rentals": ["red", 9, null]}')"""]
)
def test_a_row_whose_empty_columns_the_extension_wrote_folds(db, rentals, making):
    db.constrain(RULE)
    db.execute(making)
    db.execute(CLOSED)
    assert db.rows("TABLE rentals") == [("red", 9, 17)]


def test_it_no_longer_folds_once_a_user_has_changed_it(db, rentals):
    db.constrain(RULE)
    db.execute("INSERT INTO bikes VALUES ('red')")
    db.execute("UPDATE rentals SET taken = 9")
    db.execute(CLOSED)
    assert db.tables()["rentals"] == BOTH


@pytest.mark.parametrize("key", ["", "key peaks(name)"])
@pytest.mark.parametrize("height", [None, 2469])
def test_a_real_row_takes_the_place_of_a_made_one_even_if_it_says_no_more(db, key, height):
    db.execute("CREATE TABLE peaks (name text, height int); CREATE TABLE climbs (peak text)")
    db.constrain(f"climbs(P) -> peaks(name: P). {key}")
    db.execute("INSERT INTO climbs VALUES ('Store')")
    db.execute("INSERT INTO peaks VALUES ('Store', %s)", [height])
    assert db.rows("TABLE peaks") == [("Store", height)]


@pytest.mark.parametrize("default", ["'[]'", "json_build_array()"])
@pytest.mark.parametrize("edited", [False, True])
def test_a_fold_keeps_an_edit_of_a_left_out_column_and_drops_its_default(db, default, edited):
    db.execute(f"CREATE TABLE dogs (name text); CREATE TABLE vets (dog text, vet text, shots json DEFAULT {default})")
    db.constrain("dogs(D) -> vets(D, Vet)")
    db.execute("INSERT INTO dogs VALUES ('Rex')")
    if edited:
        db.execute("""UPDATE vets SET shots = '["rabies"]'""")
    db.execute("INSERT INTO vets (dog, vet) VALUES ('Rex', 'Berg')")
    kept = [("Rex", "Berg", ["rabies"])] if edited else []
    assert db.tables()["vets"] == [*kept, ("Rex", "Berg", [])]


def test_a_merge_keeps_a_time_that_a_user_wrote_over_a_default_of_now(db):
    db.execute("CREATE TABLE guests (phone text, name text, room int)")
    db.constrain("key guests(phone)")
    db.execute("ALTER TABLE guests ADD arrived timestamptz DEFAULT now()")
    db.execute("INSERT INTO guests (phone, name) VALUES ('555', 'Ida')")
    first = db.one("SELECT arrived::text FROM guests")
    db.execute("SET timezone = 'UTC'")
    db.execute("INSERT INTO guests (phone, room, arrived) VALUES ('555', 12, '2010-06-07 08:00')")
    rows = db.rows(
        "SELECT phone, name, room, arrived IN (%s), arrived = '2010-06-07 08:00' FROM guests ORDER BY 4", first
    )
    assert rows == [("555", "Ida", 12, False, True), ("555", "Ida", 12, True, False)]


@pytest.mark.parametrize("default, fresh", [("NULL", None), ("'0000'", "0000")])
def test_a_replacement_inherits_nothing_from_the_row_that_was_deleted(db, default, fresh):
    db.execute("CREATE TABLE flats (no int PRIMARY KEY, tenant text); CREATE TABLE meters (flat int)")
    db.constrain("meters(F) -> flats(no: F)")
    db.execute(f"ALTER TABLE flats ADD door_code text DEFAULT {default}")
    db.execute("INSERT INTO flats VALUES (7, 'Ida', '4711'); INSERT INTO meters VALUES (7)")
    db.delete({"flats": {"no": 7, "tenant": "Ida"}})
    assert db.rows("TABLE flats") == [(7, "_:1", fresh)]
    db.insert({"flats": {"no": 7, "tenant": "Uno"}})
    assert db.rows("TABLE flats") == [(7, "Uno", fresh)]


def test_a_replacement_request_that_carries_a_users_sql_null_along_does_not_let_the_row_fold(db):
    db.execute("""
        CREATE TABLE tenant (name text); CREATE TABLE rent (who text, amount int, paid int);
        SELECT chase_add_constraints('tenant(T) -> rent(who: T)'); INSERT INTO rent VALUES ('Ida', 900, 1), ('Ida', 800, NULL)""")
    db.execute("""SELECT chase_replace('{"rent": ["Ida", 800, null]}', '{"rent": ["Ida", 900, null]}')""")
    assert (db.tables()["rent"], db.problems()) == ([("Ida", 900, 1), ("Ida", 900, None)], [])


@pytest.mark.parametrize(
    "change", ["ALTER TABLE score ALTER at TYPE timestamptz", "ALTER TABLE score ADD seen timestamptz DEFAULT now()"]
)
def test_a_default_is_still_no_users_value_after_a_schema_change(db, change):
    db.execute("""
        CREATE TABLE pupil (name text); CREATE TABLE score (name text, mark text, at timestamp DEFAULT now());
        SELECT chase_register('score', '{name,mark}'), chase_add_constraints('pupil(P) -> score(P, M)');
        SET timezone = 'Asia/Tokyo'; INSERT INTO pupil VALUES ('Ida'), ('Jon')""")
    db.execute("UPDATE score SET at = '2001-02-03' WHERE name = 'Jon'")
    db.execute(change)
    db.execute("INSERT INTO score (name, mark) VALUES ('Ida', 'A'), ('Jon', 'B')")
    assert db.rows("SELECT name, mark FROM score ORDER BY 1") == [("Ida", "A"), ("Jon", "B"), ("Jon", "B")]


def test_a_replacement_draws_a_serial_value_of_its_own(db):
    db.execute("""
        CREATE TABLE member (id int PRIMARY KEY, name text, card serial); CREATE TABLE loan (member int);
        SELECT chase_register('member', '{id,name}'), chase_add_constraints('loan(M) -> member(id: M)');
        INSERT INTO member VALUES (5, 'Ida', 777); INSERT INTO loan VALUES (5)""")
    db.delete({"member": [5, "Ida"]})
    assert db.rows("TABLE member") == [(5, "_:1", 1)]
