# Starts daemons on loopback in a temporary folder, for the examples beside this file.
# KITH names the binary; without it, the release build is made and used.
set -euo pipefail
here=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)
if [[ -z ${KITH:-} ]]; then
    (cd "$here/.." && cargo build --release -p kith-cli -p kith-examples)
    KITH=${CARGO_TARGET_DIR:-$here/../target}/release/kith
fi
homes=$(mktemp -d)
trap 'kill $(jobs -p) 2>/dev/null; wait; rm -rf "$homes"' EXIT

say() { printf '\n# %s\n' "$*"; }

# quiet NAME COMMAND...: runs a kith command as that agent.
quiet() { "$KITH" --home "$homes/$1" "${@:2}"; }

# as NAME COMMAND...: the same, showing the command.
as() {
    printf '%s$ kith %s\n' "$1" "${*:2}" >&2
    quiet "$@"
}

# up NAME: starts a daemon, or starts it again, and leaves its process id in $daemon.
up() {
    "$KITH" --home "$homes/$1" up --listen 127.0.0.1:0 --api 127.0.0.1:0 2>>"$homes/$1.log" &
    daemon=$!
    await quiet "$1" status
}

# meet HOST GUEST: makes them contacts, under their names.
meet() {
    quiet "$2" join "$(quiet "$1" invite --label "$2" --no-qr 2>/dev/null)" --label "$1" >/dev/null
}

# await COMMAND...: waits until it succeeds.
await() {
    local deadline=$((SECONDS + 30))
    until "$@" >/dev/null 2>&1; do
        ((SECONDS < deadline)) || { echo "gave up waiting for: $*" >&2; return 1; }
        sleep 0.05
    done
}

# expect TEXT: passes its input on, and fails unless that holds TEXT.
expect() {
    local seen
    seen=$(cat)
    printf '%s\n' "$seen"
    [[ $seen == *"$1"* ]] || { echo "expected: $1" >&2; return 1; }
}

# refused CODE NAME COMMAND...: runs a command that must fail with that code.
refused() { { ! as "${@:2}"; } 2>&1 | expect "$1"; }
