# Each writer is right on its own, and together they would break a constraint or the core. The second
# waits. At READ COMMITTED it then sees the first one's work, and above it gets 40001 if that matters.
#
# A step cannot hold braces, so requests are built by one().

setup
{
    DO $$ BEGIN PERFORM chase_add_constraints('paid(X), packed(X) -> sent(X). pet(P, O) -> person(O).
        person(X) -> home(X, H). trip(A, B) -> leg(A, M), stop(M, B). stop(M, B), watch(B) -> seen(M)',
        create_missing => true); END $$;
    ALTER SEQUENCE chase_labels RESTART;
    INSERT INTO trip VALUES ('a', 'b');
    INSERT INTO home VALUES ('Ann', 'Oslo');
    INSERT INTO person VALUES ('Ann');
    CREATE FUNCTION one(relation text, VARIADIC terms text[]) RETURNS jsonb RETURN jsonb_build_object(relation, terms);
    CREATE PROCEDURE run(anyelement) LANGUAGE sql AS '';
    CREATE FUNCTION atoms() RETURNS SETOF text LANGUAGE sql AS $$
        SELECT symbol || translate(terms::text, '[]" ', '()') FROM chase_graph() WHERE kind = 'atom'
        UNION ALL SELECT c::text FROM chase_check() c $$;
    CREATE TABLE start AS SELECT atoms();
    CREATE PROCEDURE show() LANGUAGE plpgsql AS $$ BEGIN RAISE NOTICE '%', (
        SELECT string_agg(change, ' ' ORDER BY change COLLATE "C") FROM (
            SELECT '+' || atoms FROM (SELECT atoms() EXCEPT ALL TABLE start) added
            UNION ALL SELECT '-' || atoms FROM (TABLE start EXCEPT ALL SELECT atoms()) removed) AS changes (change)); END $$;
}

teardown
{
    DROP TABLE paid, packed, sent, pet, person, home, trip, leg, stop, watch, seen, start CASCADE;
    DROP ROUTINE one, run, atoms, show;
}

session first
setup { BEGIN; }
step pay_1 { INSERT INTO paid VALUES ('x'); }
step rely_1 { INSERT INTO pet VALUES ('Rex', 'Ann'); }
step delete_1 { CALL run(chase_delete(one('person', 'Ann'))); }
step leg_1 { INSERT INTO leg VALUES ('a', 'c'); }
step owner_1 { INSERT INTO pet VALUES ('Rex', 'Bo'); }
step block_1 { CALL run(chase_insert(one('leg', 'k', '_:x'))); }
step fill_1 { UPDATE leg SET c2 = 'c'; }
step copy_1 { INSERT INTO watch VALUES ('b'); }
step savepoint_1 { SAVEPOINT s; }
step undo_1 { ROLLBACK TO s; }
step release_1 { RELEASE s; }
step prepare_1 { PREPARE TRANSACTION 'first'; }
step finish_1 { COMMIT PREPARED 'first'; }
step drop_1 { DO $$ BEGIN PERFORM chase_drop_constraint('person_home'); END $$; }
step commit_1 { COMMIT; }

session second
step read_committed { BEGIN ISOLATION LEVEL READ COMMITTED; }
step repeatable_read { BEGIN ISOLATION LEVEL REPEATABLE READ; }
step serializable { BEGIN ISOLATION LEVEL SERIALIZABLE; }
step hurry_2 { SET LOCAL lock_timeout = '20ms'; CALL run(0); }
step pack_2 { CALL run(chase_insert(one('packed', 'x'))); }
step rely_2 { INSERT INTO pet VALUES ('Rex', 'Ann'); }
step delete_2 { CALL run(chase_delete(one('person', 'Ann'))); }
step stop_2 { INSERT INTO stop VALUES ('c', 'b'); }
step owner_2 { CALL run(chase_insert(one('pet', 'Tom', 'Bo'))); }
step block_2 { CALL run(chase_insert(one('leg', 'k', '_:y'))); }
step fill_2 { CALL run(chase_replace(one('leg', 'a', '_:1'), one('leg', 'a', 'c'))); }
step copy_2 { INSERT INTO watch VALUES ('b'); }
step commit_2 { COMMIT; CALL show(); }

# Two insertions complete one match.
permutation pay_1 read_committed pack_2 commit_1 commit_2
permutation pay_1 repeatable_read pack_2 commit_1 commit_2
permutation pay_1 serializable pack_2 commit_1 commit_2

# An insertion relies on a head that the other deletes.
permutation rely_1 read_committed delete_2 commit_1 commit_2
permutation rely_1 repeatable_read delete_2 commit_1 commit_2
permutation rely_1 serializable delete_2 commit_1 commit_2
permutation delete_1 read_committed rely_2 commit_1 commit_2
permutation delete_1 repeatable_read rely_2 commit_1 commit_2
permutation delete_1 serializable rely_2 commit_1 commit_2

# A fold needs one row from each.
permutation leg_1 read_committed stop_2 commit_1 commit_2
permutation leg_1 repeatable_read stop_2 commit_1 commit_2
permutation leg_1 serializable stop_2 commit_1 commit_2

# Both would make a placeholder for the same thing.
permutation owner_1 read_committed owner_2 commit_1 commit_2
permutation owner_1 repeatable_read owner_2 commit_1 commit_2
permutation owner_1 serializable owner_2 commit_1 commit_2

# Two blocks fold onto each other.
permutation block_1 read_committed block_2 commit_1 commit_2
permutation block_1 repeatable_read block_2 commit_1 commit_2
permutation block_1 serializable block_2 commit_1 commit_2

# A label is filled in while the other copies it.
permutation fill_1 read_committed copy_2 commit_1 commit_2
permutation fill_1 repeatable_read copy_2 commit_1 commit_2
permutation fill_1 serializable copy_2 commit_1 commit_2
permutation copy_1 read_committed fill_2 commit_1 commit_2
permutation copy_1 repeatable_read fill_2 commit_1 commit_2
permutation copy_1 serializable fill_2 commit_1 commit_2

# Locks go with their savepoint, are taken again after it, and outlive its release.
permutation savepoint_1 pay_1 read_committed pack_2 undo_1 commit_2 commit_1
permutation savepoint_1 pay_1 repeatable_read pack_2 undo_1 commit_2 commit_1
permutation savepoint_1 pay_1 serializable pack_2 undo_1 commit_2 commit_1
permutation savepoint_1 pay_1 undo_1 pay_1 release_1 read_committed pack_2 commit_1 commit_2
permutation savepoint_1 pay_1 undo_1 pay_1 release_1 repeatable_read pack_2 commit_1 commit_2
permutation savepoint_1 pay_1 undo_1 pay_1 release_1 serializable pack_2 commit_1 commit_2

# A prepared transaction keeps them. The tester cannot see a wait for one, so a timeout shows it.
permutation pay_1 prepare_1 read_committed hurry_2 pack_2 commit_2 finish_1
permutation pay_1 prepare_1 read_committed hurry_2 finish_1 pack_2 commit_2
permutation pay_1 prepare_1 repeatable_read hurry_2 pack_2 commit_2 finish_1
permutation pay_1 prepare_1 repeatable_read hurry_2 finish_1 pack_2 commit_2
permutation pay_1 prepare_1 serializable hurry_2 pack_2 commit_2 finish_1
permutation pay_1 prepare_1 serializable hurry_2 finish_1 pack_2 commit_2

# A constraint is dropped meanwhile.
permutation drop_1 read_committed owner_2 commit_1 commit_2
permutation drop_1 repeatable_read owner_2 commit_1 commit_2
permutation drop_1 serializable owner_2 commit_1 commit_2

# Unrelated values do not meet.
permutation owner_1 read_committed block_2 commit_1 commit_2
permutation owner_1 repeatable_read block_2 commit_1 commit_2
permutation owner_1 serializable block_2 commit_1 commit_2
