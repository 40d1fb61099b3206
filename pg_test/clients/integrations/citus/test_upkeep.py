"""What administrators do to a cluster never makes a shard skip its constraints, or stops them for good."""

import psycopg
import pytest
import sharding
from cluster import EVERYWHERE, ORDERS, distribute, labels_are_distinct, move
from psycopg import errors


def test_a_coordinator_with_shards_takes_definitions_outside_a_transaction_block(bare):
    bare.execute("SELECT citus_set_node_property(nodename, nodeport, 'shouldhaveshards', true) FROM pg_dist_node")
    distribute(bare)
    bare.constrain(sharding.RULES)
    for sql in (
        EVERYWHERE,
        "ALTER TABLE authors RENAME paper TO work",
        "CREATE UNIQUE INDEX ON researcher (t, name)",
        "SELECT chase_repair()",
        "SELECT chase_drop_constraint('c4')",
        "DROP TABLE thesis CASCADE",
        "INSERT INTO researcher VALUES (1, 'Bo')",
    ):
        bare.execute(sql)
    counts = bare.one("SELECT count(work) FROM authors"), bare.one("SELECT count(*) FROM publication")
    assert (counts, bare.problems()) == ((21, 20), [])


@pytest.mark.parametrize("moves", [False, True])
def test_tables_that_are_no_longer_co_located_refuse_writes(ruled, moves):
    ruled.execute(EVERYWHERE)
    ruled.execute("SELECT update_distributed_table_colocation('publication', 'none')")
    if moves:
        move(ruled, "publication", 1)
        ruled.execute("CALL citus_cleanup_orphaned_resources()")
    with pytest.raises(psycopg.Error, match="not co-located|lacks its constraints"):
        ruled.execute("INSERT INTO authors VALUES (1, 'Ann', 'P1')")
    if moves:
        move(ruled, "publication", 1)
    ruled.execute("SELECT update_distributed_table_colocation('publication', 'authors')")
    ruled.execute("SELECT chase_repair()")
    ruled.execute("INSERT INTO authors VALUES (1, 'Ann', 'P1')")
    assert ruled.rows("SELECT paper FROM publication WHERE t = 1") == [("P1",)]


def test_constraints_on_tables_that_have_parted_can_be_dropped(ruled):
    ruled.execute("SELECT update_distributed_table_colocation('researcher', 'none')")
    for name in "c3", "c5":
        ruled.execute("SELECT chase_drop_constraint(%s)", [name])
    ruled.execute("SELECT chase_repair()")
    ruled.execute("INSERT INTO authors VALUES (1, 'Ann', 'P1')")
    assert (ruled.rows("TABLE publication"), ruled.rows("TABLE researcher")) == ([(1, "P1")], [])


def test_a_unique_index_is_built_concurrently_on_many_shards(cluster):
    cluster.execute("SET citus.shard_count = 16; SET citus.force_max_query_parallelization = on")
    distribute(cluster)
    cluster.constrain(sharding.RULES)
    cluster.execute(EVERYWHERE)
    cluster.execute("CREATE UNIQUE INDEX CONCURRENTLY one ON researcher (t, name)")
    cluster.execute("DROP INDEX CONCURRENTLY one")
    assert cluster.problems() == []


def test_columns_keep_their_names_until_a_moved_shard_is_repaired(adopted):
    adopted.execute(ORDERS)
    move(adopted, "orders", 1)
    with pytest.raises(errors.ObjectNotInPrerequisiteState, match="lacks its constraints"):
        adopted.execute("ALTER TABLE customers RENAME id TO number")
    adopted.execute("SELECT chase_repair()")
    adopted.execute("ALTER TABLE customers RENAME id TO number")
    assert adopted.waiting() == [("customers", {"t": t, "number": 42}) for t in range(1, 21)]


def test_after_a_repair_no_node_draws_a_label_that_was_loaded(ruled):
    ruled.execute("""SELECT chase_register('publication', unknowns => '{"paper": "label"}')""")
    ruled.execute("INSERT INTO publication SELECT 100 + i, '_:' || i FROM generate_series(1, 600) i")
    ruled.execute("SELECT chase_repair()")
    ruled.execute(EVERYWHERE)
    assert labels_are_distinct(ruled)


def test_chase_insert_is_no_deletion_to_triggers_and_publications(cluster):
    cluster.execute("CREATE TABLE log (t int, id bigserial, x text); SELECT create_distributed_table('log', 't')")
    cluster.execute("SELECT chase_register('log')")
    cluster.execute("SELECT run_command_on_workers('CREATE PUBLICATION everything FOR ALL TABLES')")
    assert cluster.insert({"log": [{"t": t, "x": "a"} for t in range(9)]})["counts"]["inserted"] == 9


def test_a_call_that_writes_two_workers_commits_in_two_phases(adopted):
    sent = []
    adopted.add_notice_handler(lambda notice: sent.append(notice.message_primary))
    adopted.execute("SET citus.log_remote_commands = on; SET citus.function_opens_transaction_block = off")
    adopted.insert({"orders": [{"t": t, "customer": 1} for t in range(9)]})
    assert sum("PREPARE TRANSACTION" in command for command in sent) == 2


def test_a_table_that_citus_makes_anew_refuses_writes_until_its_constraints_are_added(ruled):
    ruled.execute(EVERYWHERE)
    ruled.execute("SET citus.enable_unsafe_triggers = on")
    heard = ruled.hears("SELECT alter_distributed_table('authors', shard_count => 3, cascade_to_colocated => true)")
    assert any("drop cascades to constraint" in notice for notice in heard)
    with pytest.raises(errors.ObjectNotInPrerequisiteState, match="lacks its constraints"):
        ruled.execute("INSERT INTO researcher VALUES (1, 'Bo')")
    for name in "authors", "publication":
        ruled.execute("""SELECT chase_register(%s, unknowns => '{"paper": "label"}')""", [name])
    ruled.constrain(sharding.RULES)
    ruled.execute("INSERT INTO researcher VALUES (1, 'Bo')")
    assert ruled.one("SELECT count(DISTINCT paper) FROM publication") == 21
