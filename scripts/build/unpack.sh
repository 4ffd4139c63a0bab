# Writes $2 bytes of this file, starting $1 bytes after the script.
payload() {
  tail -c "+$((@HEADER_BYTES@ + $1 + 1))" "$source_file" 2>/dev/null | head -c "$2" 2>/dev/null
}

# Arguments: offset, length, SHA-256, destination.
extract() {
  [ "$(payload "$1" "$2" | sha256sum)" = "$3  -" ] ||
    fail "$STOWLINE_EXECUTABLE is damaged: its checksum does not match. Copy it again, and check it with SHA256SUMS."
  reason=$({ payload "$1" "$2" | gzip -dc >"$4"; } 2>&1) || cannot_write
}

cannot_write() {
  fail "Cannot write to $store (${reason##*: }). Unpacking needs 110 MB. $elsewhere"
}

# The loader's own complaints name a missing file or symbol, not what to do about it.
check_runtime() {
  reason=$($emulator "$1" --version 2>&1) && return
  status=$?
  [ -z "$emulator" ] || fail "The runtime does not start under STOWLINE_EMULATOR: $reason"
  case $status:$reason in
    *GLIBC_*)
      found=$(getconf GNU_LIBC_VERSION 2>/dev/null)
      fail "This system's glibc is too old${found:+ ($found)}. Stowline needs glibc 2.27 or later." \
        "Upgrade the system, or run Stowline in a container with a newer one."
      ;;
    *libgcc_s*) fail "The library libgcc_s.so.1 is missing. Install the package libgcc-s1 or libgcc." ;;
    127:*)
      fail "This system has no 64-bit glibc: musl (Alpine) and 32-bit systems are not supported." \
        "Use a 64-bit system or container with glibc 2.27 or later. The loader said: $reason"
      ;;
    *) fail "The runtime does not start (status $status): $reason" ;;
  esac
}

# Each file reaches the disk before it gets its name, so that a power cut cannot leave a short one in use.
# Names follow from contents: processes that unpack at once put the same bytes in the same place.
unpack_runtime() {
  extract @APP_BYTES@ @RUNTIME_BYTES@ @RUNTIME_SHA256@ "$stage/deno"
  chmod 700 "$stage/deno"
  check_runtime "$stage/deno"
  reason=$(sync "$stage/deno" 2>&1) || cannot_write
  # A link never replaces a runtime that another process has just started; mv is for file systems without links.
  ln "$stage/deno" "$deno_file" 2>/dev/null || [ -x "$deno_file" ] ||
    reason=$(mv -f "$stage/deno" "$deno_file" 2>&1) || cannot_write
}

unpack_app() {
  extract 0 @APP_BYTES@ @APP_SHA256@ "$stage/archive"
  reason=$(mkdir -p "$stage/app" "$app_dir" 2>&1) || cannot_write
  while read -r size name; do
    reason=$(dd bs="$size" count=1 of="$stage/app/$name" status=none 2>&1) || cannot_write
  done <"$stage/archive"
  reason=$({ sync "$stage"/app/* && mv -f "$stage"/app/* "$app_dir"; } 2>&1) || cannot_write
}

# A process that was killed while it unpacked has left up to 100 MB behind.
remove_abandoned() {
  for abandoned in "$store"/unpack.*; do
    changed=$(stat -c %Y "$abandoned" 2>/dev/null) || continue
    [ $(($(date +%s) - changed)) -lt 3600 ] || rm -rf "$abandoned"
  done
}

unpack() {
  umask 077
  export LC_ALL=C
  # Reading through a descriptor survives an upgrade that replaces this file meanwhile.
  exec 9<"$STOWLINE_EXECUTABLE"
  source_file=/proc/self/fd/9
  [ -r "$source_file" ] || source_file=$STOWLINE_EXECUTABLE
  for tool in gzip sha256sum; do
    command -v "$tool" >/dev/null || fail "Unpacking needs $tool, which is not on PATH. Install it, or busybox."
  done

  remove_abandoned
  reason=$(mktemp -d "$store/unpack.XXXXXX" 2>&1) || cannot_write
  stage=$reason
  trap 'rm -rf "$stage"' EXIT
  trap 'exit 1' HUP INT TERM
  reason=$({ echo '#!/bin/sh' >"$stage/probe" && chmod 700 "$stage/probe"; } 2>&1) || cannot_write
  "$stage/probe" 2>/dev/null || fail "Programs cannot run from $store: it is probably mounted noexec. $elsewhere"

  [ -x "$deno_file" ] || unpack_runtime
  has_app || unpack_app
}
