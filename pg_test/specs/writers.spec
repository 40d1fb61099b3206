# Two writers meet, at each isolation level. At READ COMMITTED the second waits and then sees the
# first one's work. Above it, the second gets 40001 if that work changes its result.
#
# A step cannot hold braces, so requests are built by one().

setup
{
    CREATE TABLE person (name text);
    DO $$ BEGIN PERFORM chase_add_constraints('c3: [-] authors(X, Y) -> researcher(X). c4: authors(X, Y) -> publication(Y).
        c5: researcher(X) -> authors(X, Y)', create_missing => true); END $$;
    ALTER SEQUENCE chase_labels RESTART;
    INSERT INTO researcher VALUES ('Nils');
    CREATE FUNCTION one(relation text, VARIADIC terms text[]) RETURNS jsonb RETURN jsonb_build_object(relation, terms);
    CREATE PROCEDURE run(anyelement) LANGUAGE sql AS '';
    CREATE PROCEDURE show() LANGUAGE plpgsql AS $$ BEGIN RAISE NOTICE '%', (
        SELECT string_agg(atom, ' ' ORDER BY atom COLLATE "C") FROM (
            SELECT 'authors' || a FROM authors a UNION ALL SELECT 'publication' || p FROM publication p
            UNION ALL SELECT 'researcher' || r FROM researcher r UNION ALL SELECT 'person' || p FROM person p
            UNION ALL SELECT c::text FROM chase_check() c) AS atoms (atom)); END $$;
}

teardown
{
    DROP TABLE person, authors, researcher, publication CASCADE;
    DROP ROUTINE one, run, show;
}

session first
setup { BEGIN; }
step insert_1 { CALL run(chase_insert(one('researcher', 'Elin'))); }
step fold_1 { INSERT INTO authors VALUES ('Nils', 'P1'); }
step delete_1 { DELETE FROM researcher; }
step constrain_1 { CALL run(chase_add_constraints('researcher(X) -> person(X)')); }
step commit_1 { COMMIT; }
step rollback_1 { ROLLBACK; }

session second
step read_committed { BEGIN ISOLATION LEVEL READ COMMITTED; }
step repeatable_read { BEGIN ISOLATION LEVEL REPEATABLE READ; }
step serializable { BEGIN ISOLATION LEVEL SERIALIZABLE; }
step insert_2 { CALL run(chase_insert(one('researcher', 'Elin'))); }
step fold_2 { CALL run(chase_insert(one('authors', 'Nils', 'P2'))); }
step plain_2 { INSERT INTO authors VALUES ('Nils', 'P2'); }
step delete_2 { CALL run(chase_delete(one('researcher', 'Nils'))); }
step constrain_2 { CALL run(chase_add_constraints('researcher(X) -> person(X)')); }
step read_2 { CALL show(); }
step commit_2 { COMMIT; CALL show(); }

# Insert against insert.
permutation insert_1 read_committed insert_2 commit_1 commit_2
permutation insert_1 repeatable_read insert_2 commit_1 commit_2
permutation insert_1 serializable insert_2 commit_1 commit_2

# Insert against delete.
permutation fold_1 read_committed delete_2 commit_1 commit_2
permutation fold_1 repeatable_read delete_2 commit_1 commit_2
permutation fold_1 serializable delete_2 commit_1 commit_2

# Delete against a plain insert.
permutation delete_1 read_committed plain_2 commit_1 commit_2
permutation delete_1 repeatable_read plain_2 commit_1 commit_2
permutation delete_1 serializable plain_2 commit_1 commit_2

# Two folds of one block.
permutation fold_1 read_committed fold_2 commit_1 commit_2
permutation fold_1 repeatable_read fold_2 commit_1 commit_2
permutation fold_1 serializable fold_2 commit_1 commit_2

# A constraint added during a write.
permutation insert_1 read_committed constrain_2 commit_1 commit_2
permutation insert_1 repeatable_read constrain_2 commit_1 commit_2
permutation insert_1 serializable constrain_2 commit_1 commit_2

# A write while a constraint is added.
permutation constrain_1 read_committed insert_2 commit_1 commit_2
permutation constrain_1 repeatable_read insert_2 commit_1 commit_2
permutation constrain_1 serializable insert_2 commit_1 commit_2

# A writer that rolls back harms no one.
permutation fold_1 read_committed fold_2 rollback_1 commit_2
permutation fold_1 repeatable_read fold_2 rollback_1 commit_2
permutation fold_1 serializable fold_2 rollback_1 commit_2

# Readers never wait, and an old snapshot is noticed without any wait.
permutation fold_1 read_committed read_2 commit_1 plain_2 commit_2
permutation fold_1 repeatable_read read_2 commit_1 plain_2 commit_2
permutation fold_1 serializable read_2 commit_1 plain_2 commit_2
