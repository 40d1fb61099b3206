-- Describes the b-trees of table $1 as catalog::indexes::Index.
SELECT json_build_object(
    'oid', i.indexrelid::int8,
    'name', i.indexrelid::regclass::text,
    'ours', ours,
    'unique', i.indisunique,
    'for_labels', i.indpred IS NOT NULL,
    'keys', ARRAY(
        SELECT coalesce(
            (SELECT json_build_object('number', a.attnum, 'form', 'plain') FROM pg_attribute a, pg_opclass o
             WHERE a.attrelid = i.indrelid AND a.attnum = i.indkey[k] AND a.attcollation = i.indcollation[k]
                 AND o.oid = i.indclass[k] AND o.opcdefault AND i.indoption[k] IN (0, 3)),
            (SELECT json_build_object(
                'number', a.attnum, 'form', json_build_object(CASE hashed[1] WHEN 'chase_key' THEN 'short' ELSE 'hash' END, hashed[3]::int8))
             FROM pg_attribute a, regexp_match(
                 pg_get_indexdef(i.indexrelid, k + 1, false),
                 '^(chase_key|chase_hash|hash_numeric_extended|jsonb_hash_extended)\(\(*("(?:[^"]|"")+"|[^"():,]+)(?:\)::[^(),]+)*\)*, \((\d+)\)::bigint\)$'
             ) AS hashed
             WHERE i.indkey[k] = 0 AND a.attrelid = i.indrelid AND quote_ident(a.attname) = hashed[2]),
            'null')
        FROM generate_series(0, i.indnkeyatts - 1) AS k ORDER BY k)
)::text
FROM pg_index i, LATERAL (SELECT EXISTS (
    SELECT FROM pg_depend d JOIN pg_extension e ON e.oid = d.refobjid
    WHERE d.classid = 'pg_class'::regclass AND d.objid = i.indexrelid AND d.deptype = 'x' AND e.extname = 'chase_update')) x (ours)
WHERE i.indrelid = $1 AND i.indisvalid AND (i.indpred IS NULL OR ours)
    AND (SELECT amname FROM pg_am WHERE oid = (SELECT relam FROM pg_class WHERE oid = i.indexrelid)) = 'btree'
ORDER BY i.indexrelid::regclass::text
