-- The university example of the paper. `make demo` plays it.
\set ON_ERROR_STOP on
\pset footer off
CREATE EXTENSION IF NOT EXISTS chase_update;

CREATE TABLE researcher (name text);
CREATE TABLE authors (author text, paper text);
CREATE TABLE publication (id text);
CREATE TABLE cites (paper text, cited text);
CREATE VIEW everything AS
SELECT 'researcher' AS relation, string_agg(r::text, ' ' ORDER BY r) AS rows FROM researcher r
UNION ALL SELECT 'authors', string_agg(a::text, ' ' ORDER BY a) FROM authors a
UNION ALL SELECT 'publication', string_agg(p::text, ' ' ORDER BY p) FROM publication p;

\echo '1. Three constraints. P in the last one is a paper that must exist but may be unknown.'
SELECT chase_add_constraints($$
    c3: authors(X, P) -> researcher(X).
    c4: authors(X, P) -> publication(P).
    c5: researcher(X) -> authors(X, P).
$$) \gset
SELECT name, rule FROM chase_constraints ORDER BY name;

\echo '2. Nils is a researcher, so a placeholder appears for his paper.'
\set ECHO queries
SELECT chase_insert('{"researcher": ["Nils"], "authors": [["Elin", "P269"]]}') -> 'counts' AS counts;
\set ECHO none
TABLE everything;

\echo '3. The fact arrives and replaces the placeholder. Plain SQL does the same as the functions.'
\set ECHO queries
INSERT INTO authors VALUES ('Nils', 'P235');
\set ECHO none
TABLE everything;

\echo '4. A deletion can cascade, so look first.'
\set ECHO queries
SELECT * FROM chase_explain_delete('{"researcher": ["Elin"], "publication": ["P235"]}');
SELECT chase_delete('{"researcher": ["Elin"], "publication": ["P235"]}') -> 'counts' AS counts;
\set ECHO none
TABLE everything;

\echo '5. If every publication cites a publication, there is no end to the placeholders. That is rejected.'
\set ON_ERROR_STOP off
\set ECHO queries
SELECT chase_add_constraints('c8: cites(X, Y) -> publication(Y). c9: publication(X) -> cites(X, Y)');
\set ECHO none
\echo 'Nothing has changed:'
TABLE everything;
