\echo Use "ALTER EXTENSION chase_update UPDATE" to load this file. \quit

ALTER TABLE chase_relations ADD stand_ins jsonb NOT NULL DEFAULT '{}', ADD adopted boolean NOT NULL DEFAULT false;
COMMENT ON COLUMN chase_relations.stand_ins IS 'The text of each stand-in that was given, by column.';
COMMENT ON COLUMN chase_relations.adopted IS 'Whether chase_adopt registered the table, so that text holds no labels by default.';
ALTER TABLE chase_constraints ADD search_path text;
COMMENT ON COLUMN chase_constraints.search_path IS 'Set if it is an adopted foreign key, which acts under this search path.';

ALTER TABLE chase_nulls ADD rider integer;
CREATE INDEX chase_nulls_by_rider ON chase_nulls (rider, relation, place) WHERE rider IS NOT NULL;

-- The library looks for this table once chase_waiting is there.
CREATE TABLE chase_shards (id integer PRIMARY KEY, source regclass NOT NULL, turn bigint NOT NULL);
COMMENT ON TABLE chase_shards IS 'Internal: the relations that are or were shards, each with its distributed table.';
SELECT pg_catalog.pg_extension_config_dump('chase_shards', '');

CREATE TABLE chase_waiting (relation integer NOT NULL, atom bigint NOT NULL, facts text NOT NULL);
CREATE INDEX chase_waiting_by_atom ON chase_waiting (relation, atom);
COMMENT ON TABLE chase_waiting IS 'Internal: which rows are placeholders. chase_placeholders lists them.';
ALTER TABLE chase_waiting REPLICA IDENTITY FULL;
SELECT pg_catalog.pg_extension_config_dump('chase_waiting', '');

COMMENT ON TABLE chase_turns IS 'Internal: counts changes to definitions, so that one with an old snapshot gets 40001.';

DROP FUNCTION chase_register(regclass, text[], jsonb);
CREATE FUNCTION chase_register(tbl regclass, columns text[] DEFAULT NULL, unknowns jsonb DEFAULT NULL, stand_ins jsonb DEFAULT NULL)
RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION chase_register IS
'Makes a table a relation, or restores its triggers and indexes. Changes no row.';

CREATE FUNCTION chase_adopt(tbl regclass DEFAULT NULL, foreign_key name DEFAULT NULL, stand_ins jsonb DEFAULT NULL)
RETURNS TABLE(foreign_key name, child regclass, parent regclass, rule text, placeholder jsonb)
LANGUAGE c AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION chase_adopt IS
'Lets the child rows of foreign keys come before their parents, which get placeholders.';

CREATE FUNCTION chase_placeholders(tbl regclass DEFAULT NULL)
RETURNS TABLE(relation regclass, key jsonb, constraint_name text, made timestamptz)
LANGUAGE c AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION chase_placeholders IS
'The placeholders that are still waiting, in the tables that the caller may read.';

CREATE FUNCTION chase_hash(value anyelement, seed bigint)
RETURNS bigint
LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION chase_hash IS
'Internal: what the indexes of chase_update hold of a value that may be too long for a b-tree.';

-- Every writer's lookups name it, whatever their rights on the extension's schema.
CREATE FUNCTION pg_catalog.chase_key(value text, seed bigint)
RETURNS bytea
LANGUAGE c IMMUTABLE STRICT LEAKPROOF PARALLEL SAFE AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION pg_catalog.chase_key IS
'Internal: what the indexes of chase_update hold of a text: itself, or its start and its SHA-256 if it is long.';

CREATE FUNCTION chase_row_trigger()
RETURNS trigger
LANGUAGE c AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION chase_row_trigger IS
'Internal: makes parents before foreign keys are checked, and room for rows that arrive.';

CREATE FUNCTION chase_analyze(shard_by jsonb)
RETURNS jsonb
LANGUAGE c AS 'MODULE_PATHNAME', 'chase_analyze_shards';
COMMENT ON FUNCTION chase_analyze(jsonb) IS
'The same, and whether each constraint is local if the tables are sharded by these columns.';

CREATE FUNCTION chase_shard_task(task text)
RETURNS text
LANGUAGE c AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION chase_shard_task IS
'Internal: what a coordinator has a server do with its shards, under the caller''s rights.';

CREATE FUNCTION chase_shard_trigger()
RETURNS trigger
LANGUAGE c AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION chase_shard_trigger IS
'Internal: refuses writes to a shard that lacks its constraints.';

DROP EVENT TRIGGER chase_ddl_drop;
COMMENT ON EVENT TRIGGER chase_ddl_start IS 'Locks registered tables for a schema change, and refuses what could not be undone.';
COMMENT ON EVENT TRIGGER chase_ddl_end IS 'Follows a schema change to registered tables, or refuses it.';

CREATE TRIGGER announce AFTER INSERT OR UPDATE ON chase_nulls
FOR EACH STATEMENT EXECUTE FUNCTION chase_catalog_trigger();
CREATE TRIGGER announce AFTER INSERT OR UPDATE ON chase_waiting
FOR EACH STATEMENT EXECUTE FUNCTION chase_catalog_trigger();
ALTER TABLE chase_nulls ENABLE ALWAYS TRIGGER announce;
ALTER TABLE chase_waiting ENABLE ALWAYS TRIGGER announce;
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

CREATE FUNCTION chase_add_row_triggers() RETURNS void LANGUAGE c AS 'MODULE_PATHNAME';
SELECT chase_add_row_triggers();
DROP FUNCTION chase_add_row_triggers();

-- 0.1.0 promises that no two statements deadlock, which takes one writer at a time.
DO $$
BEGIN
    EXECUTE pg_catalog.format('ALTER DATABASE %I SET chase_update.serial_writers = on', pg_catalog.current_database());
    SET chase_update.serial_writers = on;
    RAISE WARNING 'writers still take turns in this database, as they did in 0.1.0' USING HINT = pg_catalog.format(
        'To let them run side by side: ALTER DATABASE %I RESET chase_update.serial_writers;', pg_catalog.current_database());
END
$$;
