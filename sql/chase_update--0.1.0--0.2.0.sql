\echo Use "ALTER EXTENSION chase_update UPDATE" to load this file. \quit

DROP EVENT TRIGGER chase_ddl_drop;
COMMENT ON EVENT TRIGGER chase_ddl_start IS 'Locks registered tables for a schema change, and refuses what could not be undone.';
COMMENT ON EVENT TRIGGER chase_ddl_end IS 'Follows a schema change to registered tables, or refuses it.';

CREATE TRIGGER warn AFTER TRUNCATE ON chase_nulls
FOR EACH STATEMENT EXECUTE FUNCTION chase_catalog_trigger();
CREATE TRIGGER resume AFTER DELETE ON chase_turns
FOR EACH STATEMENT EXECUTE FUNCTION chase_statement_trigger();
ALTER TABLE chase_turns ENABLE ALWAYS TRIGGER resume;

DO $$
DECLARE
    guarded record;
BEGIN
    FOR guarded IN
        SELECT tgrelid::regclass AS name, tgfoid::regproc AS function FROM pg_catalog.pg_trigger
        WHERE tgname = 'chase_update_before' AND tgfoid = 'chase_statement_trigger'::regproc
    LOOP
        EXECUTE pg_catalog.format(
            'CREATE OR REPLACE TRIGGER "!chase_update_first" BEFORE INSERT OR UPDATE OR DELETE OR TRUNCATE ON %s
            FOR EACH STATEMENT EXECUTE FUNCTION %s()', guarded.name, guarded.function);
    END LOOP;
END
$$;

-- Has every backend read the catalog, and so the version, again.
DELETE FROM chase_relations WHERE false;
