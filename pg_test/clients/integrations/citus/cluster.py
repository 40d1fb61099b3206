"""Statements and steps that the tests of Citus share."""

import sharding

SHOP = """
    CREATE TABLE customers (t int, id int, name text NOT NULL, PRIMARY KEY (t, id));
    CREATE TABLE orders (t int, id bigserial, customer int, PRIMARY KEY (t, id), FOREIGN KEY (t, customer) REFERENCES customers)"""
DISTRIBUTE = "SELECT create_distributed_table('customers', 't'); SELECT create_distributed_table('orders', 't')"
ORDERS = "INSERT INTO orders (t, customer) SELECT i, 42 FROM generate_series(1, 20) i"
EVERYWHERE = "INSERT INTO researcher SELECT i, 'Ann' FROM generate_series(1, 20) i"


def add_node(db, server):
    db.execute(f"SELECT citus_add_node('127.0.0.1', {server.port})")


def distribute(db):
    sharding.create(db)
    for name in sharding.TABLES:
        db.execute(f"SELECT create_distributed_table('{name}', 't')")


def move(db, table, tenant, to=None, mode="block_writes"):
    """Moves the tenant's shards to the other of two workers, or to the one with this port."""
    db.execute(f"""SELECT citus_move_shard_placement(shardid, nodename, nodeport, nodename,
            {to or "(SELECT min(nodeport) FROM pg_dist_node WHERE groupid > 0 AND nodeport <> p.nodeport)"}, '{mode}')
        FROM pg_dist_shard_placement p WHERE shardid = get_shard_id_for_distribution_column('{table}', {tenant})""")


def labels_are_distinct(db):
    return db.rows("SELECT paper FROM publication WHERE chase_is_null(paper) GROUP BY 1 HAVING count(*) > 1") == []
