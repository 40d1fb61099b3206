-- The worked examples of the paper. atoms() would also print what chase_check() finds.
\i pg_test/start.sql
-- Section 2 (A): adding constraints repairs the stored data.
CREATE TABLE researcher AS VALUES ('Elin'), ('Nils');
CREATE TABLE authors AS VALUES ('Elin', 'P269'), ('Sten', 'P269');
CREATE TABLE publication AS VALUES ('P235'), ('P269');
CREATE TABLE student AS VALUES ('Sten');
CREATE TABLE supervises AS VALUES ('Elin', 'Sten');
CREATE TABLE phd_paper AS VALUES ('Sten', 'P269', '2022');
SELECT change(chase_add_constraints(concat(:'c1', :'c2', :'c3', :'c4', :'c5', :'c6')));
-- Section 2 (B.2): a deleted value is replaced by a null; deleting that gives up the marked atom.
SELECT change(chase_delete('{"phd_paper": ["Sten", "P269", "2022"]}'));
SELECT change(chase_delete('{"phd_paper": ["Sten", "P269", "_:any"]}'));
-- Section 2 (D): a fact replaces its placeholder.
SELECT change(chase_insert('{"authors": ["Nils", "P235"]}'));
SELECT atoms();

-- Section 2 (B.1) and example 7: a new atom is tried in each place of the body.
\i pg_test/start.sql
SELECT change(chase_add_constraints(:'c6', true));
SELECT change(chase_insert('{"supervises": [["Alice", "Bob"], ["Bob", "Cy"]], "authors": [["Alice", "P1"], ["Cy", "P1"]]}'));
SELECT change(chase_insert('{"authors": ["Bob", "P1"]}'));

-- Section 2 (C): an endless chain is rejected, and one that the data closes is not.
\i pg_test/start.sql
SELECT change(chase_add_constraints(concat(:'c7', :'c8', :'c9'), true));
SET chase_update.max_null_degree = 2;
SELECT fails($$SELECT chase_insert('{"publication": ["P269"]}')$$);
SELECT change(chase_insert('{"cites": [["P1", "P2"], ["P2", "P2"]]}'));
SELECT change(chase_delete('{"cites": ["P1", "P2"]}'));
RESET chase_update.max_null_degree;

-- Examples 1 and 2: linked nulls fold together.
\i pg_test/start.sql
CREATE TABLE enrolled (student text, course text);
CREATE TABLE degree (course text, degree text);
SELECT chase_register('enrolled'), chase_register('degree');
SELECT change(chase_insert('{"enrolled": ["Alice", "_:a"], "degree": [["_:a", "_:b"], ["Math", "_:c"], ["CS", "BSc"]]}'));
SELECT * FROM chase_linked_nulls('_:1');
SELECT change(chase_insert('{"enrolled": ["Alice", "Math"]}'));

-- Examples 3 and 4.
\i pg_test/start.sql
CREATE TABLE b (x text, y text);
CREATE TABLE c (x text, y text);
SELECT chase_register('b'), chase_register('c');
SELECT chase_insert('{"b": [["_:N1", "_:N2"], ["_:N2", "_:N1"]], "c": [["_:N1", "a"], ["_:N2", "a"], ["_:N3", "a"]]}') -> 'inserted';
TRUNCATE b, c;
SELECT chase_insert('{"b": [["_:N1", "_:N2"], ["a", "_:N2"], ["a", "_:N3"], ["_:N4", "_:N3"]], "c": [["_:N2", "_:N2"], ["_:N3", "_:N3"]]}') -> 'inserted';
TRUNCATE b, c;
SELECT chase_insert('{"b": [["_:N1", "_:N2"], ["a", "_:N2"]], "c": [["_:N2", "_:N2"], ["_:N2", "_:N3"]]}') - 'stats';

-- Section 5.1: a satisfied constraint adds nothing. Example 5: chase and fold in one insertion.
\i pg_test/start.sql
SET chase_update.max_null_degree = 3;
SELECT change(chase_add_constraints(concat(:'c1', :'c3', :'c4', :'c5', :'c10', :'c11', :'c12'), true));
SELECT change(chase_insert('{"authors": [["_:N1", "P2"], ["Alice", "_:N2"]], "supervises": ["_:N1", "_:N3"]}'));
SELECT change(chase_insert('{"authors": ["Alice", "P5"], "student": ["Bob"]}'));
-- Section 5.2: a deletion finds isomorphic atoms.
SELECT change(chase_delete('{"supervises": ["_:x", "_:x"]}'));
SELECT change(chase_delete('{"supervises": ["_:x", "_:y"]}'));
RESET chase_update.max_null_degree;

-- Example 6: a replacement that would bring the deleted atom back.
\i pg_test/start.sql
SELECT change(chase_add_constraints(concat(:'c10', :'c13'), true));
SELECT change(chase_insert('{"student": ["Sten"], "enrolled": ["Sten", "CS"]}'));
SELECT change(chase_delete('{"grant_eligible": ["Sten"]}'));
