-- The bounds on the way from table $1 down to one partition, as PartitionBound in bounds.rs. The way goes through a
-- partition that takes the usual stand-ins if there is one, and else through the newest, which is likely the emptiest.
WITH RECURSIVE way (oid, parent, bound) AS (
    SELECT $1::oid, NULL::oid, NULL::text COLLATE "C"
    UNION ALL
    SELECT next.oid, way.oid, next.bound FROM way, LATERAL (
        SELECT c.oid, bound FROM pg_inherits JOIN pg_class c ON c.oid = inhrelid, pg_get_expr(relpartbound, 0) bound
        WHERE inhparent = way.oid
        ORDER BY bound ~ '^(DEFAULT|FOR VALUES FROM \(MINVALUE)' DESC, bound = 'FOR VALUES IN (NULL)', c.oid DESC LIMIT 1) next)
SELECT json_build_object(
    'column', attname,
    'values', CASE partstrat WHEN 'l' THEN array_remove(texts, NULL) ELSE texts[n:n] END,
    'end', CASE WHEN partstrat = 'r' AND partnatts = 1 THEN coalesce(texts[2], 'MAXVALUE') END)::text
FROM way JOIN pg_partitioned_table ON partrelid = parent,
    unnest(partattrs::int2[]) WITH ORDINALITY k (number, n), pg_attribute,
    LATERAL (SELECT ARRAY(
        SELECT CASE WHEN token[2] !~ '^(NULL|M..VALUE)$' THEN token[2] ELSE replace(token[1], '''''', '''') END
        FROM regexp_matches(substr(bound, strpos(bound, '(')), $$'((?:[^']|'')*)'|\) TO \(|([^,\s()]+)$$, 'g') token
        WHERE token[1] IS NOT NULL OR token[2] IS NOT NULL) AS texts) tokens
WHERE (attrelid, attnum) = (parent, number) AND bound ~ '^FOR VALUES (IN|FROM) ' AND (partstrat = 'l' OR texts[n] IS NOT NULL)
