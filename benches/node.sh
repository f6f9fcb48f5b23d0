#!/usr/bin/env bash
# pgrid beside etcd and Redis, on loopback. Name `beside` or `growth` to run only that part.
set -euo pipefail
cd "$(dirname "$0")/.."

if ! command -v etcd >/dev/null || ! command -v redis-server >/dev/null; then
    elevate=$([ "$(id -u)" = 0 ] || echo sudo)
    $elevate apt-get update
    $elevate apt-get install -y etcd-server redis-server
fi
exec cargo bench --bench node -- "$@"
