#!/usr/bin/env bash
# Measures real nodes on loopback: benches/node.sh [PART]... [WORD]...
#
#   beside    three nodes and six, beside etcd and Redis
#   large     1 to 50 writers of large values
#   laggard   writes while one replica crawls
#   failover  how long writes wait when one node of five is killed, frozen or crawls
#   space     disk space after deletes, expiry and a hand-off
#   growth    rates, the time to start and memory, at 500,000 and 5 million keys
#   join      clients while a fourth node joins
#
# With no part, all run. Further words narrow a part, as in `beside pgrid put`; an unknown one lists them.
# PGRID_BIN names another pgrid to measure than this tree's.
set -euo pipefail
if [ -n "${PGRID_BIN:-}" ]; then
    PGRID_BIN=$(realpath "$PGRID_BIN")
fi
cd "$(dirname "$0")/.."

if ! command -v etcd >/dev/null || ! command -v redis-server >/dev/null; then
    elevate=$([ "$(id -u)" = 0 ] || echo sudo)
    $elevate apt-get update
    $elevate apt-get install -y etcd-server redis-server
fi
exec cargo bench --bench node -- "$@"
