#!/bin/sh
# Every npm script and `deno task` lands here. It installs what is missing and execs the pinned Deno binary
# itself, because the npm package's wrapper does not forward signals.
set -eu
cd "$(dirname "$0")/.."

deno=$(node scripts/install.mjs)
PATH=${deno%/*}:$PATH
export PATH DENO_NO_UPDATE_CHECK=1

task=${1:-}
[ $# -eq 0 ] || shift
case $task in
  start)
    flags=$("$deno" run scripts/build/runtime_flags.ts)
    # shellcheck disable=SC2086 # One flag a word.
    exec "$deno" run $flags main.ts dev "$@"
    ;;
  fmt) exec "$deno" fmt "$@" ;;
  check | build | compile | release | generate | simulate) exec "$deno" run -A "scripts/$task.ts" "$@" ;;
  prepare) exec "$deno" run -A scripts/package.ts ;;
  test) exec "$deno" run -A scripts/test.ts default "$@" ;;
  test:system) exec "$deno" run -A scripts/test.ts system "$@" ;;
  bench)
    "$deno" run -A scripts/build.ts
    exec "$deno" run -A scripts/bench/main.ts "$@"
    ;;
  chaos)
    "$deno" run -A scripts/build.ts
    exec "$deno" run -A scripts/chaos.ts "$@"
    ;;
  *)
    echo "There is no task named '$task'. \`npm run\` lists them." >&2
    exit 2
    ;;
esac
