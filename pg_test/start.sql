-- Included by each test in sql/: an empty schema, labels from 1, and three helpers.
\set ECHO none
\pset format unaligned
\pset tuples_only on
SET client_min_messages = warning;
SET chase_update.progress_interval = 0;
DROP SCHEMA IF EXISTS t CASCADE;
CREATE SCHEMA t;
SET search_path = t, public;
ALTER SEQUENCE chase_labels RESTART;

-- One line for each relation that has rows.
CREATE FUNCTION atoms() RETURNS SETOF text LANGUAGE plpgsql AS $$
DECLARE
    name text;
BEGIN
    FOR name IN SELECT relation::text COLLATE "C" FROM chase_relations ORDER BY 1 LOOP
        RETURN QUERY EXECUTE format(
            'SELECT %L || string_agg(r::text, '' '' ORDER BY r::text COLLATE "C") FROM %s r HAVING count(*) > 0',
            name || ' ', name);
    END LOOP;
    RETURN QUERY SELECT c::text FROM chase_check() c;
END $$;

CREATE FUNCTION change(report jsonb) RETURNS text LANGUAGE sql
RETURN format('+%s -%s', report -> 'inserted', report -> 'deleted');

-- The statement's error.
CREATE FUNCTION fails(statement text) RETURNS text LANGUAGE plpgsql AS $$
DECLARE
    detail text;
    hint text;
BEGIN
    EXECUTE statement;
    RETURN 'NO ERROR';
EXCEPTION WHEN OTHERS THEN
    GET STACKED DIAGNOSTICS detail = PG_EXCEPTION_DETAIL, hint = PG_EXCEPTION_HINT;
    RETURN concat_ws(E'\n      ', SQLSTATE || ' ' || SQLERRM, nullif(detail, ''), nullif(hint, ''));
END $$;

\set c1 'c1: supervises(X, Y) -> researcher(X).'
\set c2 'c2: supervises(X, Y) -> student(Y).'
\set c3 'c3: authors(X, Y) -> researcher(X).'
\set c4 'c4: authors(X, Y) -> publication(Y).'
\set c5 'c5: researcher(X) -> authors(X, Y).'
\set c6 'c6: supervises(X, Y), [-] authors(X, P), authors(Y, P) -> phd_paper(Y, P, Z).'
\set c7 'c7: cites(X, Y) -> publication(X).'
\set c8 'c8: cites(X, Y) -> publication(Y).'
\set c9 'c9: publication(X) -> cites(X, Y).'
\set c10 'c10: student(X) -> enrolled(X, Y).'
\set c11 'c11: enrolled(X, Y) -> degree(Y, Z).'
\set c12 'c12: degree(X, Y) -> language(X, Y, Z).'
\set c13 'c13: enrolled(X, Y) -> grant_eligible(X).'
\set ECHO all
