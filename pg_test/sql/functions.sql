\i pg_test/start.sql
CREATE TABLE authors (author text, paper text DEFAULT NULL);
SELECT change(chase_add_constraints(concat(:'c3', :'c4', :'c5'), create_missing => true));
SELECT change(chase_add_constraints('Authors(?X, P-1) -> "Star"(?X)', create_missing => true));
-- The same constraints again change nothing, whatever their variables are called.
SELECT change(chase_add_constraints('c5: researcher(A) -> authors(author: A). authors(W, ''P-1'') -> "Star"(W)'));
SELECT * FROM chase_constraints ORDER BY name COLLATE "C";
SELECT * FROM chase_relations ORDER BY id;
-- Reports, and the forms of a request.
SELECT chase_insert('{}');
SELECT chase_insert('{"authors": [["Elin", 269.10], {"author": "Nils", "PAPER": "_:p"}], "t.researcher": ["Nils", {"const": "_:x"}]}') - 'stats';
SELECT chase_insert('{"authors": {"author": "Elin", "paper": "_:p"}, "Star": []}') -> 'nulls';
SELECT change(chase_insert('{"\"Star\"": ["_:1"]}'));
SELECT * FROM chase_linked_nulls('_:1');
SELECT chase_is_null('_:17'), chase_is_null('_:x'), chase_is_null('_:017'), chase_is_null(NULL) IS NULL;
SET chase_update.report_limit = 1;
SELECT chase_delete('{"authors": {"author": "Elin"}}') - 'stats';
RESET chase_update.report_limit;
-- A value in place of a label goes everywhere.
SELECT change(chase_replace('{"publication": ["_:1"]}', '{"publication": ["P7"]}'));
SELECT change(chase_replace('{"authors": [["Nils", "P7"], ["Bo", "P0"]]}', '{"authors": ["Nils", "P8"]}'));
SELECT change(chase_replace('{"researcher": ["Nils"]}', '{"researcher": ["Nils"]}'));
-- Writes that bypass the triggers are found, and mended.
SET session_replication_role = replica;
INSERT INTO researcher VALUES ('Sten');
INSERT INTO authors VALUES ('Nils', '_:50');
INSERT INTO publication VALUES ('_:50');
RESET session_replication_role;
SELECT * FROM chase_check();
SELECT change(chase_repair());
-- A constraint written directly applies to later updates, and a repair applies it to stored rows.
CREATE TABLE person (name text);
INSERT INTO chase_constraints (name, rule) VALUES ('direct', 'Researcher(X) -> person(X).');
SELECT change(chase_insert('{"authors": ["Ada", "P8"]}'));
SELECT change(chase_repair());
-- Dropping and unregistering leave the rows.
SELECT chase_drop_constraint('direct'), chase_unregister('person');
SELECT count(*) FROM person;
SELECT atoms();
-- Every object is described.
SELECT pg_describe_object(classid, objid, 0) FROM pg_depend d JOIN pg_extension e ON e.oid = refobjid
WHERE extname = 'chase_update' AND deptype = 'e' AND classid <> 'pg_type'::regclass
    AND obj_description(objid, classid::regclass::text) IS NULL;
SELECT name, boot_val, unit FROM pg_settings WHERE name LIKE 'chase\_update.%' AND short_desc <> '' ORDER BY name COLLATE "C";
