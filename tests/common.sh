# What the test scripts share. They run from the repository's root.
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

# need_python_packages DIRECTORY ARGUMENT...  Has pip install them in a virtual environment there.
need_python_packages() {
    # The module has no command of its own to look for.
    python3 -c 'import ensurepip' 2>/dev/null || need python3-venv:python3-venv
    [ -x "$1/bin/pip" ] || python3 -m venv "$1"
    "$1/bin/pip" install --quiet --disable-pip-version-check "${@:2}"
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
