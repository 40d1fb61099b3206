"""Orders and their customers, kept by hand or by the extension."""

from .common import Database

ROWS = 200_000
FOREIGN_KEY = "ALTER TABLE orders ADD FOREIGN KEY (customer_id) REFERENCES customers"
BY_HAND = f"""{FOREIGN_KEY};
CREATE FUNCTION customer_first() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    INSERT INTO customers (id) VALUES (NEW.customer_id) ON CONFLICT DO NOTHING;
    RETURN NEW;
END $$;
CREATE TRIGGER customer_first BEFORE INSERT ON orders FOR EACH ROW EXECUTE FUNCTION customer_first()"""
KEYS = {
    "a constraint": "SELECT chase_add_constraints('orders(customer_id: C) -> customers(id: C)')",
    "an adopted key": f"{FOREIGN_KEY}; SELECT chase_adopt('orders')",
}


def fill(db: Database, key: str) -> Database:
    db.execute(f"""
        CREATE TABLE customers (id bigint PRIMARY KEY, name text, born date);
        CREATE TABLE orders (id bigserial PRIMARY KEY, customer_id bigint, total numeric, note text);
        INSERT INTO customers SELECT i, 'Customer ' || i, date '1970-01-01' + i % 10000 FROM generate_series(1, {ROWS}) i;
        INSERT INTO orders (customer_id, total) SELECT i, 19.90 FROM generate_series(1, {ROWS}) i;
        CREATE INDEX ON orders (customer_id); {key}""")
    db.execute("VACUUM ANALYZE")
    return db
