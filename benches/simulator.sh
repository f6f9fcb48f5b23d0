#!/usr/bin/env bash
# Measures the simulator beside that of the first release: benches/simulator.sh [PART]...
#
#   speed      time, memory, balance and hops of every rule set, in both
#   faults     the rounds that it takes to notice and mend a fault, in both
#   messages   what a lookup message costs beside a bare actix message, in both
#   growth     today's time and memory from 10,000 to 100,000 peers, and on two threads
#
# With no part, all run. PGRID_RELEASED_TREE names a directory that has the release unpacked already.
set -euo pipefail
cd "$(dirname "$0")/.."

release=8cb44e4
tree=${PGRID_RELEASED_TREE:-$PWD/target/tmp/$release}

if [ ! -f /usr/share/dict/words ]; then
    elevate=$([ "$(id -u)" = 0 ] || echo sudo)
    $elevate apt-get update
    $elevate apt-get install -y wamerican
fi
if [ ! -f "$tree/Cargo.toml" ]; then
    mkdir -p "$tree"
    git archive $release | tar -x -C "$tree"
fi
(cd "$tree" && cargo build --release --locked --target-dir target)
export PGRID_RELEASED=$tree/target/release/pgrid

[ $# -gt 0 ] || set -- speed faults messages growth
for part in "$@"; do
    case $part in
    speed | faults) cargo bench --bench released -- "$part" ;;
    growth) cargo bench --bench scale -- growth ;;
    messages)
        echo "Released:"
        (cd "$tree" && cargo bench --locked --target-dir target --bench simulator | tail -n 4)
        echo "Today:"
        cargo bench --bench simulator | tail -n 4
        ;;
    *)
        echo "unknown part \`$part\`: choose speed, faults, messages or growth" >&2
        exit 2
        ;;
    esac
done
