\i pg_test/start.sql
CREATE TABLE authors (author text, paper text);
SELECT change(chase_add_constraints(concat(:'c3', :'c4', :'c5', :'c10', :'c11', :'c13'), true));
SELECT change(chase_insert('{"researcher": ["Nils"], "student": ["Bob"], "enrolled": ["Sten", "CS"], "degree": ["CS", "BSc"]}'));
BEGIN READ ONLY;
SELECT * FROM chase_explain_insert('{"authors": [["Nils", "P1"], ["Elin", "_:p"]], "student": ["Cy"]}');
SELECT * FROM chase_explain_delete('{"grant_eligible": ["Bob"], "degree": ["CS", "BSc"]}');
SELECT * FROM chase_why('{"publication": [null]}');
SELECT * FROM chase_query('q(S) <- enrolled(S, C), degree(C, D)') ORDER BY 1;
SELECT * FROM chase_query('q(S, d) <- enrolled(S, C), degree(C, d)');
SELECT * FROM chase_query('q(?Who) <- researcher(?Who) . q(?X) <- enrolled(?X, CS) .') ORDER BY 1;
SELECT * FROM chase_query('q() <- authors(_, P), publication(P)');
SELECT fails($$SELECT chase_query('q(Z) <- student(S)')$$);
SELECT fails($$SELECT chase_query('q(S) <- student(S). r(S) <- student(S)')$$);
SELECT * FROM chase_stats;
SELECT kind, symbol, terms, rank, target LIKE 'n%' FROM chase_graph('_:1');
SELECT kind, count(*), count(DISTINCT id) FROM chase_graph() GROUP BY 1 ORDER BY 1;
SELECT chase_diagram('_:1');
SELECT chase_diagram('_:1', 'mermaid');
SELECT a -> 'terminates', a -> 'max_null_degree', a -> 'gives_up' -> 'c5',
    jsonb_path_query_array(a, '$.null_columns[*] ? (@.from_constraints == true).relation')
FROM chase_analyze() a;
COMMIT;
SELECT 'CREATE VIEW enrolled_students AS ' || chase_query_sql('q(S) <- enrolled(S, _)') \gexec
TABLE enrolled_students ORDER BY 1;
-- A cycle is named when it is added, and when it rejects an insertion.
\i pg_test/start.sql
SELECT change(chase_add_constraints(concat(:'c8', :'c9'), true));
SELECT a -> 'terminates', a -> 'max_null_degree', a -> 'cycle' FROM chase_analyze() a;
SELECT fails($$SELECT chase_explain_insert('{"publication": ["P1"]}')$$);
SELECT chase_diagram();
