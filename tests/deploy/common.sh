# What the scripts here share. They run from the repository's root.
# shellcheck shell=bash

# need COMMAND:PACKAGE...  Installs the packages whose commands are missing, which takes root.
need() {
    local missing=() pair
    for pair in "$@"; do
        command -v "${pair%%:*}" >/dev/null || missing+=("${pair#*:}")
    done
    if [ ${#missing[@]} -gt 0 ]; then
        apt-get update -qq
        DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${missing[@]}"
    fi
}

# Sets PGRID_BIN to the absolute path of the program, and builds that unless it was given.
need_pgrid() {
    if [ -z "${PGRID_BIN:-}" ]; then
        cargo build --locked
        PGRID_BIN=target/debug/pgrid
    fi
    PGRID_BIN=$(realpath "$PGRID_BIN")
    export PGRID_BIN
}
