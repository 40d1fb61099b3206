-- Typed tables and constraints for the Game of Thrones CSV files. A comment gives each table's file.

CREATE TABLE houses (name text PRIMARY KEY, seat text);

-- character-predictions.csv
CREATE TABLE characters (
    id int, actual boolean, predicted boolean, alive numeric, plod numeric, name text PRIMARY KEY, title text,
    male boolean, culture text, born int, died int, mother text, father text, heir text, house text, spouse text,
    book1 boolean, book2 boolean, book3 boolean, book4 boolean, book5 boolean, mother_alive boolean,
    father_alive boolean, heir_alive boolean, spouse_alive boolean, married boolean, noble boolean, age int,
    dead_relations int, has_dead_relations boolean, popular boolean, popularity double precision, is_alive boolean
);

-- character-deaths.csv
CREATE TABLE deaths (
    name text NOT NULL, allegiance text, year int, book int, chapter int, first_chapter int, male boolean,
    noble boolean, book1 boolean, book2 boolean, book3 boolean, book4 boolean, book5 boolean
);

-- battles.csv
CREATE TABLE battles (
    name text PRIMARY KEY, year int, number int, attacker_king text, defender_king text, attacker_1 text,
    attacker_2 text, attacker_3 text, attacker_4 text, defender_1 text, defender_2 text, defender_3 text,
    defender_4 text, outcome text, type text, major_death boolean, major_capture boolean, attacker_size int,
    defender_size int, attacker_commander text, defender_commander text, summer boolean, location text,
    region text, note text
);

SELECT chase_add_constraints($$
    characters(mother: P) -> characters(name: P).
    characters(father: P) -> characters(name: P).
    characters(heir: P) -> characters(name: P).
    characters(spouse: P) -> characters(name: P).
    characters(house: H) -> houses(name: H).
    deaths(name: P) -> characters(name: P).
    deaths(allegiance: H) -> houses(name: H).
    battles(attacker_1: H) -> houses(name: H).
    battles(defender_1: H) -> houses(name: H).
    battles(defender_king: P) -> characters(name: P).
$$)
-- An unknown mother must stay SQL NULL: a label would call for her mother, and so on without end.
FROM chase_register('characters', unknowns => '{"mother": "null", "father": "null", "heir": "null", "spouse": "null", "house": "null"}');
