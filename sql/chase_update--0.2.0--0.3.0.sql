\echo Use "ALTER EXTENSION chase_update UPDATE" to load this file. \quit

ALTER TABLE chase_relations ADD format smallint NOT NULL DEFAULT 2;
COMMENT ON COLUMN chase_relations.format IS 'That of its rows in chase_nulls and chase_waiting. A dump that lacks the column has 2.';
COMMENT ON TABLE chase_waiting IS 'Internal: the rows and values that the extension made. chase_placeholders lists some.';

ALTER TABLE chase_relations SET ACCESS METHOD heap;
ALTER TABLE chase_constraints SET ACCESS METHOD heap;
ALTER TABLE chase_nulls SET ACCESS METHOD heap;
ALTER TABLE chase_waiting SET ACCESS METHOD heap;
ALTER TABLE chase_shards SET ACCESS METHOD heap;
ALTER TABLE chase_turns SET ACCESS METHOD heap;
ALTER TABLE chase_pending SET ACCESS METHOD heap;

CREATE UNLOGGED SEQUENCE chase_lastval MINVALUE -9223372036854775808 CYCLE;
COMMENT ON SEQUENCE chase_lastval IS 'Internal: lets an update leave lastval() as it was.';
GRANT USAGE ON chase_lastval TO PUBLIC;

-- chase_hash gives a composite value another hash, which survives ADD ATTRIBUTE.
DO $$
DECLARE
    hashed regclass;
BEGIN
    FOR hashed IN
        SELECT DISTINCT c.oid FROM pg_catalog.pg_depend JOIN pg_catalog.pg_class c ON (c.tableoid, c.oid) = (classid, objid)
        WHERE refclassid = 'pg_catalog.pg_proc'::regclass AND refobjid = 'pg_catalog.chase_hash'::regproc AND relkind = 'i'
    LOOP
        EXECUTE pg_catalog.format('REINDEX INDEX %s', hashed);
    END LOOP;
END
$$;

-- Has every backend read the catalog, and so the version, again.
DELETE FROM chase_relations WHERE false;

CREATE FUNCTION chase_convert() RETURNS void LANGUAGE c AS 'MODULE_PATHNAME';
SELECT chase_convert();
DROP FUNCTION chase_convert();
