# PG_CONFIG chooses the PostgreSQL. Only `make install` touches it; the rest use a private copy.

.PHONY: build demo psql test lint stress fuzz bench install package

build:
	@scripts/setup
	@scripts/build

# These two build without optimisation, and apart from the rest.
demo psql: export CHASE_PROFILE = quick

demo:
	@scripts/setup
	@scripts/build
	@echo "Playing examples/university.sql on a private server"
	@scripts/server with psql --no-psqlrc --quiet --file examples/university.sql

# Two runs of psql, because one that is given a command has no line editing.
psql:
	@scripts/setup
	@scripts/build
	@scripts/server with sh -c 'psql --no-psqlrc --quiet --command "CREATE EXTENSION chase_update" && exec psql'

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
