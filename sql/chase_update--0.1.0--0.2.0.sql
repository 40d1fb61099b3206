\echo Use "ALTER EXTENSION chase_update UPDATE" to load this file. \quit

ALTER TABLE chase_relations ADD stand_ins jsonb NOT NULL DEFAULT '{}', ADD adopted boolean NOT NULL DEFAULT false;
COMMENT ON COLUMN chase_relations.stand_ins IS 'The text of each stand-in that was given, by column.';
COMMENT ON COLUMN chase_relations.adopted IS 'Whether chase_adopt registered the table, so that text holds no labels by default.';
ALTER TABLE chase_constraints ADD search_path text;
COMMENT ON COLUMN chase_constraints.search_path IS 'Set if it is an adopted foreign key, which acts under this search path.';

ALTER TABLE chase_nulls ADD rider integer;
CREATE INDEX chase_nulls_by_rider ON chase_nulls (rider, relation, place) WHERE rider IS NOT NULL;

CREATE UNLOGGED TABLE chase_pending ();
COMMENT ON TABLE chase_pending IS 'Internal: always empty. Its trigger runs the update that waits for the commit.';

CREATE TABLE chase_shards (id integer PRIMARY KEY, source regclass NOT NULL, turn bigint NOT NULL);
COMMENT ON TABLE chase_shards IS 'Internal: the relations that are or were shards, each with its distributed table.';
SELECT pg_catalog.pg_extension_config_dump('chase_shards', '');

CREATE TABLE chase_waiting (relation integer NOT NULL, atom bigint NOT NULL, facts text NOT NULL);
CREATE INDEX chase_waiting_by_atom ON chase_waiting (relation, atom);
COMMENT ON TABLE chase_waiting IS 'Internal: which rows are placeholders. chase_placeholders lists them.';
ALTER TABLE chase_waiting REPLICA IDENTITY FULL;
SELECT pg_catalog.pg_extension_config_dump('chase_waiting', '');

COMMENT ON TABLE chase_turns IS 'Internal: counts changes to definitions, so that one with an old snapshot gets 40001.';

-- These two get more arguments.
ALTER FUNCTION chase_add_constraints RENAME TO chase_add_constraints_old;
ALTER FUNCTION chase_register RENAME TO chase_register_old;

CREATE FUNCTION chase_add_constraints(rules text, create_missing boolean DEFAULT false, replace boolean DEFAULT false)
RETURNS jsonb
LANGUAGE c AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION chase_add_constraints IS
'Adds all the constraints or none, registers their tables and chases the stored data.';

CREATE FUNCTION chase_register(tbl regclass, columns text[] DEFAULT NULL, unknowns jsonb DEFAULT NULL, stand_ins jsonb DEFAULT NULL,
    adopted boolean DEFAULT NULL)
RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION chase_register IS
'Makes a table a relation, or restores its triggers and indexes. Changes no row.';

DO $$
DECLARE
    called text;
    rights aclitem[];
    given record;
BEGIN
    FOREACH called IN ARRAY ARRAY['chase_add_constraints', 'chase_register'] LOOP
        SELECT proacl INTO rights FROM pg_catalog.pg_proc WHERE oid = (called || '_old')::regproc;
        IF rights IS NOT NULL THEN
            EXECUTE pg_catalog.format('REVOKE ALL ON FUNCTION %I FROM PUBLIC', called);
        END IF;
        FOR given IN SELECT * FROM pg_catalog.aclexplode(rights) LOOP
            EXECUTE pg_catalog.format('GRANT EXECUTE ON FUNCTION %I TO %s %s', called,
                CASE given.grantee WHEN 0 THEN 'PUBLIC' ELSE given.grantee::regrole::text END,
                CASE WHEN given.is_grantable THEN 'WITH GRANT OPTION' END);
        END LOOP;
        EXECUTE pg_catalog.format('DROP FUNCTION %I', called || '_old');
    END LOOP;
END
$$;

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

-- Every writer's lookups name these two, whatever their rights on the extension's schema.
CREATE FUNCTION pg_catalog.chase_hash(value anyelement, seed bigint)
RETURNS bigint
LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION pg_catalog.chase_hash IS
'Internal: what the indexes of chase_update hold of a value that may be too long for a b-tree.';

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

CREATE FUNCTION chase_export()
RETURNS text
LANGUAGE c AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION chase_export IS
'SQL that registers the relations, adds the constraints and adopts the foreign keys again.';

CREATE FUNCTION chase_pending_trigger()
RETURNS trigger
LANGUAGE c AS 'MODULE_PATHNAME';
COMMENT ON FUNCTION chase_pending_trigger IS
'Internal: runs the update that waited for the commit.';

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
CREATE CONSTRAINT TRIGGER chase_pending AFTER INSERT ON chase_pending DEFERRABLE INITIALLY DEFERRED
FOR EACH ROW EXECUTE FUNCTION chase_pending_trigger();
ALTER TABLE chase_pending ENABLE ALWAYS TRIGGER chase_pending;
