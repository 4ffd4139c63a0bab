#!/bin/sh
# Stowline @VERSION@ for @PLATFORM@
# The compressed program and its Deno runtime follow this script.
# They are unpacked once, into $STOWLINE_RUNTIME_DIR if that is set.
PATH=${PATH:+$PATH:}/usr/bin:/bin

fail() {
  printf 'stowline: %s\n' "$*" >&2
  exit 1
}

check_machine() {
  machine=$(uname -sm)
  case $machine in
    "Linux @MACHINE@") return ;;
    "Linux x86_64") remedy="Use the linux-x64 file of this release." ;;
    "Linux aarch64") remedy="Use the linux-arm64 file of this release." ;;
    "Linux arm"*) remedy="32-bit ARM is not supported. If the processor is 64-bit, install a 64-bit system." ;;
    *) remedy="Use a machine with Linux on x86-64 or ARM64." ;;
  esac
  fail "This file is for Linux @MACHINE@, but this machine is $machine. $remedy"
}

# Under sudo, or for a service account, HOME may be another user's or not exist.
is_mine() {
  case $1 in /*) [ -d "$1" ] && [ -O "$1" ] && [ -w "$1" ] ;; *) false ;; esac
}

choose_directory() {
  if [ -n "${STOWLINE_RUNTIME_DIR:-}" ]; then
    store=$STOWLINE_RUNTIME_DIR
  elif is_mine "${XDG_CACHE_HOME:-}"; then
    store=$XDG_CACHE_HOME/stowline
  elif is_mine "${HOME:-}" && { [ ! -e "$HOME/.cache" ] || is_mine "$HOME/.cache"; }; then
    store=$HOME/.cache/stowline
  else
    store=${TMPDIR:-/tmp}/stowline-$(id -u)
  fi
  case $store in /*) ;; *) store=$PWD/$store ;; esac
  # A trailing slash would hide a link from the check below.
  while [ "$store" != / ] && [ "${store%/}" != "$store" ]; do store=${store%/}; done
}

# Whoever can write here chooses the code that reads the master key.
check_directory() {
  [ -d "$store" ] || reason=$(umask 077 && mkdir -p "$store" 2>&1) ||
    fail "Cannot create $store (${reason##*: }). $elsewhere"
  if [ -L "$store" ]; then
    case $(stat -c %u "$store") in
      0 | "$(id -u)") ;;
      *) fail "$store is a link that belongs to another user. $elsewhere" ;;
    esac
  fi
  [ -O "$store" ] || fail "$store belongs to another user. $elsewhere"
  case $(stat -L -c %A "$store") in
    d????-??-?) ;;
    *) fail "Other users can write to $store. Remove it, or set STOWLINE_RUNTIME_DIR to a private directory." ;;
  esac
}

# Every file is looked for, because a cleaner of temporary files removes them one by one.
has_app() {
  for app_file in @APP_FILES@; do
    [ -f "$app_dir/$app_file" ] || return 1
  done
}

# An upgraded node starts its release through the shell and the C library's exec. All but an agent that allows
# upgrades give both up as they start.
allow_switching() {
  switching=
  unset STOWLINE_LIBC
  for libc in /lib/@MACHINE@-linux-gnu /lib64 /usr/lib64 /lib /usr/lib; do
    [ -f "$libc/libc.so.6" ] || continue
    export STOWLINE_LIBC="$libc/libc.so.6"
    switching="--allow-run=/bin/sh --allow-ffi=$STOWLINE_LIBC"
    return
  done
}

# @UNPACK@

elsewhere="Set STOWLINE_RUNTIME_DIR to a directory of your own that is writable and allows programs to run."
emulator=${STOWLINE_EMULATOR:-}
[ -n "$emulator" ] || check_machine
STOWLINE_EXECUTABLE=$(readlink -f -- "$0") || fail "Cannot find this file as $0. Start it by its path."
choose_directory
check_directory
app_dir=$store/app-@APP_ID@
deno_file=$store/deno-@RUNTIME_ID@
{ [ -x "$deno_file" ] && has_app; } || (unpack) || exit 1

# Settings meant for other Deno or Node programs would load code into this one, or move its listener.
unset NODE_OPTIONS DENO_COMPAT DENO_SERVE_ADDRESS DENO_COVERAGE_DIR
export STOWLINE_EXECUTABLE DENO_DIR="$app_dir/cache"
export DENO_NO_UPDATE_CHECK=1 DENO_NO_PACKAGE_JSON=1 DENO_DISABLE_NODE_SHIM=1
# glibc would keep a heap for each thread, and rarely give any of it back. See src/base/bytes/garbage.ts for the second.
export MALLOC_ARENA_MAX=1 DENO_USR2_MEMORY_TRIM=1
# The cache of compiled code starts a command 50 ms sooner, but would cost a node 2 MB for as long as it runs.
case " $* " in *" run "*) no_cache=--no-code-cache ;; *) no_cache= ;; esac
allow_switching
exec $emulator "$deno_file" run $no_cache $switching @FLAGS@ "$app_dir/@ENTRY@" "$@"
exit 1
