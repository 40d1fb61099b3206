# shellcheck shell=bash
# Sourced by the other scripts: where things are, for the PostgreSQL that PG_CONFIG names.

set -euo pipefail

ROOT=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
TARGET=${CARGO_TARGET_DIR:-$ROOT/target}
LOG=$TARGET/make.log
# One of cargo's.
PROFILE=${CHASE_PROFILE:-release}
export VENV=$TARGET/venv
export PATH=$PATH:${CARGO_HOME:-$HOME/.cargo}/bin

die() {
    echo "$(basename "$0"): $*" >&2
    exit 1
}

# step WHAT COMMAND...: says what it does, and shows the command's output only if that fails.
step() {
    echo "$1" >&2
    mkdir -p "$TARGET"
    echo "== $1" >>"$LOG"
    "${@:2}" >>"$LOG" 2>&1 || {
        tac "$LOG" | sed '/^== /q' | tac | tail -n 60 >&2 || true
        die "that failed; the whole log is $LOG"
    }
}

crate_version() {
    sed -n 's/^version = "\(.*\)"/\1/p' "$ROOT/Cargo.toml" | head -n 1
}

is_supported() {
    grep -q "^pg$1 = " "$ROOT/Cargo.toml"
}

# Sets PG_CONFIG to a full path, PG_MAJOR, and STAGE: the built extension, laid out as from /.
find_postgres() {
    # scripts/setup leaves this link where the distribution's PostgreSQL is not a supported one.
    [ ! -x "$TARGET/pg_config" ] || : "${PG_CONFIG:=$TARGET/pg_config}"
    PG_CONFIG=$(command -v "${PG_CONFIG:-pg_config}") || die "pg_config is missing; run scripts/setup"
    PG_CONFIG=$(realpath "$PG_CONFIG")
    PG_MAJOR=$("$PG_CONFIG" --version | sed 's/^PostgreSQL \([0-9]*\).*/\1/')
    is_supported "$PG_MAJOR" ||
        die "PostgreSQL $PG_MAJOR is not supported; set PG_CONFIG to the pg_config of 15, 16, 17 or 18"
    export PG_CONFIG PG_MAJOR PGRX_PG_CONFIG_PATH=$PG_CONFIG STAGE=$TARGET/stage/pg$PG_MAJOR
    [ "$PROFILE" != quick ] || STAGE=$STAGE-$PROFILE
}

require_build() {
    [ -d "$STAGE" ] || die "the extension is not built for PostgreSQL $PG_MAJOR; run make build"
}
