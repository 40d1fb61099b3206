\i pg_test/start.sql
CREATE TABLE authors (author text, paper text);
CREATE TABLE typed (id int NOT NULL, day date, code varchar(5));
CREATE TABLE loose (x text);
SELECT change(chase_add_constraints(concat(:'c3', :'c4', :'c5'), true)), chase_register('typed');
SELECT change(chase_insert('{"researcher": ["Nils"]}'));
-- Requests
SELECT fails(format('SELECT chase_insert(%L)', request)) FROM (VALUES
    (NULL), ('[]'), ('{"authors": 1}'), ('{"authors": [["a", "b"], "c"]}'), ('{"authors": [["a"]]}'),
    ('{"authors": [["a", ["b"]]]}'), ('{"authors": ["a", "_:9"]}'), ('{"authors": ["a", {"const": "_:9"}]}'),
    ('{"author": []}'), ('{"loose": []}'), ('{"authors": {"papr": "a"}}'), ('{"authors": {"paper": "a", "PAPER": "b"}}'),
    ('{"typed": {"id": "one"}}'), ('{"typed": {"id": null}}'), ('{"typed": {"id": 1, "code": "_:p"}}')
) AS r (request);
SELECT fails($$SELECT chase_delete('{"authors": [{}]}')$$);
SELECT fails($$SELECT chase_replace('{"researcher": ["Nils"]}', '{"authors": ["Nils", "P1"]}')$$);
SELECT fails($$SELECT chase_replace('{"authors": ["Nils", null]}', '{}')$$);
SELECT fails($$SELECT chase_replace('{"publication": ["_:1"]}', '{"publication": ["P1", "P2"]}')$$);
SELECT fails($$SELECT chase_replace('{"publication": ["_:1"], "authors": ["Nils", "_:1"]}', '{"publication": ["P1"], "authors": ["Nils", "P2"]}')$$);
SELECT fails($$SELECT chase_linked_nulls('1')$$);
-- Constraints
SELECT fails(format('SELECT chase_add_constraints(%L)', rules)) FROM (VALUES
    (E'loose(X) -> researcher(X).\nloose(X) researcher(X)'), ('loose(X), not researcher(X) -> loose(X)'),
    ('loose(X) -> loose(X) | researcher(X)'), ('authors(X, Y) -> X < Y'), ('lose(X) -> loose(X)'), ('authors(X) -> loose(X)'),
    ('authors(autor: X) -> loose(X)'), ('typed(id: X) -> loose(X)'), ('typed(id: ''one'') -> loose(X)'),
    ('loose(X) -> typed(id: 1, code: X)'), ('loose(X) -> typed(code: ''a'')'), ('loose(X) -> typed(1, D, _), typed(2, D, _)'),
    ('c3: loose(X) -> researcher(X)'),
    ('loose(X), X <> home -> false'), ('loose(X) -> X = Y'), ('loose(X), 1 < 2 -> false'), ('loose(X) -> loose(X), X = 1'),
    ('typed(I, D, _), I < D -> false'), ('typed(I, _, _), I < 2.5 -> false'), ('loose(X) -> X = ''_:1'''),
    ('key typed(idd)'), ('key typed(id, id)'), ('researcher(X) -> false'), ('researcher(X) -> X = ''Bo''')
) AS r (rules);
SELECT fails($$INSERT INTO chase_constraints VALUES ('x', 'loose(X) ->')$$);
SELECT fails($$SELECT chase_drop_constraint('c33')$$);
-- Registration
INSERT INTO loose VALUES ('_:4');
CREATE TABLE odd (a int, b point);
INSERT INTO odd VALUES (-3);
CREATE VIEW seen AS TABLE odd;
SELECT fails('SELECT ' || call) FROM (VALUES
    ($$chase_register('loose')$$), ($$chase_register('odd', '{a,b}')$$), ($$chase_register('odd', '{a}', '{"a": "label"}')$$),
    ($$chase_register('odd', '{a}', '{"a": "maybe"}')$$), ($$chase_register('seen')$$), ($$chase_unregister('authors')$$)
) AS c (call);
-- Limits
SET chase_update.max_changes = 2;
SELECT fails($$SELECT chase_insert('{"researcher": ["Elin"]}')$$);
RESET chase_update.max_changes;
SET chase_update.max_search_steps = 1;
SELECT fails($$SELECT chase_insert('{"authors": ["Nils", "P1"]}')$$);
RESET chase_update.max_search_steps;
-- None of this changed anything.
SELECT atoms();
SELECT count(*) FROM chase_constraints UNION ALL SELECT count(*) FROM chase_relations;
