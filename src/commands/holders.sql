-- The registered tables whose rows contain one of the types $1, however deeply, or that are typed tables of one.
WITH RECURSIVE container (oid) AS (
    SELECT unnest($1)
    UNION
    SELECT CASE classid WHEN 'pg_type'::regclass THEN objid ELSE (SELECT reltype FROM pg_class WHERE oid = objid) END
    FROM container, LATERAL (
        SELECT classid, objid FROM pg_depend WHERE refclassid = 'pg_type'::regclass AND refobjid = container.oid OFFSET 0) d
    WHERE classid IN ('pg_type'::regclass, 'pg_class'::regclass))
SELECT relation::oid::text FROM @schema@.chase_relations
WHERE relation = ANY (ARRAY(SELECT (SELECT typrelid FROM pg_type WHERE oid = container.oid) FROM container WHERE oid <> ALL ($1)))
