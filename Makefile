# PG_CONFIG chooses the PostgreSQL. Only `make install` touches it; the rest use a private copy.

.PHONY: build demo psql test lint stress fuzz bench install package

build:
	@scripts/setup
	@scripts/build

demo: build
	@scripts/server with psql --no-psqlrc --quiet --file examples/university.sql

psql: build
	@scripts/server with psql --quiet --command 'CREATE EXTENSION chase_update' --file -

test lint stress fuzz:
	@scripts/setup test
	@scripts/test $@

bench:
	@scripts/setup test
	@scripts/build
	@scripts/bench $(ARGS)

install: build
	@scripts/install

package: build
	@scripts/package
