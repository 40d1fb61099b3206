CREATE TABLE chase_relations (
    id integer PRIMARY KEY CHECK (id > 0),
    relation regclass NOT NULL UNIQUE,
    columns text[] NOT NULL,
    unknowns jsonb NOT NULL DEFAULT '{}'
);
COMMENT ON TABLE chase_relations IS 'The registered tables. Change it with chase_register and chase_unregister.';
COMMENT ON COLUMN chase_relations.id IS 'Names the relation in chase_nulls.';
COMMENT ON COLUMN chase_relations.relation IS 'The table.';
COMMENT ON COLUMN chase_relations.columns IS 'The columns that make up an atom, in order.';
COMMENT ON COLUMN chase_relations.unknowns IS 'The columns for which "label" or "null" was chosen.';

CREATE TABLE chase_constraints (
    name text PRIMARY KEY,
    rule text NOT NULL,
    relations regclass[]
);
COMMENT ON TABLE chase_constraints IS 'The constraints. Change it with chase_add_constraints and chase_drop_constraint.';
COMMENT ON COLUMN chase_constraints.name IS 'Unique in the database. Matches are taken in the order of these names.';
COMMENT ON COLUMN chase_constraints.rule IS 'The constraint, without its name.';
COMMENT ON COLUMN chase_constraints.relations IS 'The table of each atom, body first. Filled in when left out.';

-- src/store/null_index.rs reads and writes this table directly, by column position.
CREATE TABLE chase_nulls (
    label bigint NOT NULL,
    relation integer NOT NULL,
    place smallint NOT NULL,
    atom bigint NOT NULL,
    pattern bytea
);
CREATE INDEX chase_nulls_by_label ON chase_nulls (label, relation, place, atom);
CREATE INDEX chase_nulls_by_pattern ON chase_nulls (pattern) WHERE pattern IS NOT NULL;
COMMENT ON TABLE chase_nulls IS 'Internal: where each null occurs, and hashes of the atoms around it. chase_repair rebuilds it.';

-- src/run/lock.rs reads and writes this table directly.
CREATE TABLE chase_turns (turn bigint NOT NULL);
CREATE INDEX chase_turns_by_turn ON chase_turns (turn);
COMMENT ON TABLE chase_turns IS 'Internal: counts writing transactions, so that one with an old snapshot gets 40001.';

-- Without this, a publication FOR ALL TABLES would refuse deletions from them.
ALTER TABLE chase_nulls REPLICA IDENTITY FULL;
ALTER TABLE chase_turns REPLICA IDENTITY FULL;

CREATE SEQUENCE chase_labels MAXVALUE 999999999999999999;
COMMENT ON SEQUENCE chase_labels IS 'The numbers of new labels.';

GRANT SELECT ON chase_relations, chase_constraints, chase_labels TO PUBLIC;

SELECT pg_catalog.pg_extension_config_dump('chase_relations', '');
SELECT pg_catalog.pg_extension_config_dump('chase_constraints', '');
SELECT pg_catalog.pg_extension_config_dump('chase_nulls', '');
SELECT pg_catalog.pg_extension_config_dump('chase_labels', '');
