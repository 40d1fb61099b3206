-- Orders that arrive before their customer, on ordinary typed tables.
\set ON_ERROR_STOP on
\pset null NULL
CREATE EXTENSION IF NOT EXISTS chase_update;

CREATE TABLE customers (id int PRIMARY KEY, name text, born date);
CREATE TABLE orders (id bigserial PRIMARY KEY, customer_id int REFERENCES customers, total numeric);
SELECT chase_add_constraints('known_customer: orders(customer_id: C) -> customers(id: C)') \gset

\echo 'An order for the unknown customer 42 makes a placeholder. An order with no customer makes none.'
SELECT chase_insert('{"orders": [{"customer_id": 42, "total": 19.90}, {"total": 5}]}') \gset
TABLE customers;

\echo 'The real customer fills that row in.'
SELECT chase_insert('{"customers": {"id": 42, "name": "Ann", "born": "1990-01-02"}}') \gset
TABLE customers;

\echo 'Deleting the full row blanks it, because the order still needs a customer 42.'
SELECT chase_delete('{"customers": [42, "Ann", "1990-01-02"]}') \gset
TABLE customers;

\echo 'Deleting every customer 42 takes the order too.'
SELECT chase_delete('{"customers": {"id": 42}}') \gset
TABLE orders;

\echo 'Plain SQL does the same: the order comes first, and the customer takes the placeholder''s place.'
INSERT INTO orders (customer_id, total) VALUES (7, 12.50);
INSERT INTO customers VALUES (7, 'Bo', '1985-05-06');
TABLE customers;
