# An order races its own customer, under an adopted key. The second writer waits. At READ COMMITTED it then
# goes on, and above it gets 40001 unless the first one's work makes no difference to it.

setup
{
    CREATE TABLE customers (id int PRIMARY KEY, name text);
    CREATE TABLE orders (id int PRIMARY KEY, customer int REFERENCES customers);
    DO $$ BEGIN PERFORM chase_adopt('orders'); END $$;
    INSERT INTO orders VALUES (0, 7);
    CREATE PROCEDURE show() LANGUAGE plpgsql AS $$ BEGIN RAISE NOTICE 'orders %, named %, waiting %, problems %',
        ARRAY(SELECT customer FROM orders ORDER BY id), ARRAY(SELECT id FROM customers WHERE name = 'Ann'),
        ARRAY(SELECT key ->> 'id' FROM chase_placeholders() ORDER BY key), (SELECT count(*) FROM chase_check()); END $$;
}

teardown
{
    SET client_min_messages = warning;
    DROP TABLE orders, customers CASCADE;
    DROP PROCEDURE show;
}

session first
setup { BEGIN; }
step order_1 { INSERT INTO orders VALUES (1, 42); }
step insert_1 { INSERT INTO customers VALUES (42, 'Ann'); }
step copy_1 { COPY customers FROM PROGRAM 'echo 42,Ann' (FORMAT csv); }
step upsert_1 { INSERT INTO customers VALUES (42, 'Ann') ON CONFLICT (id) DO UPDATE SET name = excluded.name; }
step arrive_1 { INSERT INTO customers VALUES (7, 'Ann'); }
step commit_1 { COMMIT; }

session second
step read_committed { BEGIN ISOLATION LEVEL READ COMMITTED; }
step repeatable_read { BEGIN ISOLATION LEVEL REPEATABLE READ; }
step serializable { BEGIN ISOLATION LEVEL SERIALIZABLE; }
step order_2 { INSERT INTO orders VALUES (2, 42); }
step insert_2 { INSERT INTO customers VALUES (42, 'Ann'); }
step copy_2 { COPY customers FROM PROGRAM 'echo 42,Ann' (FORMAT csv); }
step upsert_2 { INSERT INTO customers VALUES (42, 'Ann') ON CONFLICT (id) DO UPDATE SET name = excluded.name; }
step again_2 { INSERT INTO orders VALUES (2, 7); }
step commit_2 { COMMIT; CALL show(); }

# The order comes first.
permutation order_1 read_committed insert_2 commit_1 commit_2
permutation order_1 repeatable_read insert_2 commit_1 commit_2
permutation order_1 serializable insert_2 commit_1 commit_2
permutation order_1 read_committed copy_2 commit_1 commit_2
permutation order_1 repeatable_read copy_2 commit_1 commit_2
permutation order_1 serializable copy_2 commit_1 commit_2
permutation order_1 read_committed upsert_2 commit_1 commit_2
permutation order_1 repeatable_read upsert_2 commit_1 commit_2
permutation order_1 serializable upsert_2 commit_1 commit_2
permutation order_1 read_committed order_2 commit_1 commit_2
permutation order_1 repeatable_read order_2 commit_1 commit_2
permutation order_1 serializable order_2 commit_1 commit_2

# The customer does.
permutation insert_1 read_committed order_2 commit_1 commit_2
permutation insert_1 repeatable_read order_2 commit_1 commit_2
permutation insert_1 serializable order_2 commit_1 commit_2
permutation copy_1 read_committed order_2 commit_1 commit_2
permutation copy_1 repeatable_read order_2 commit_1 commit_2
permutation copy_1 serializable order_2 commit_1 commit_2
permutation upsert_1 read_committed order_2 commit_1 commit_2
permutation upsert_1 repeatable_read order_2 commit_1 commit_2
permutation upsert_1 serializable order_2 commit_1 commit_2

# The customer takes a placeholder's place.
permutation arrive_1 read_committed again_2 commit_1 commit_2
permutation arrive_1 repeatable_read again_2 commit_1 commit_2
permutation arrive_1 serializable again_2 commit_1 commit_2
