// How Deno runs Stowline, for `npm start`, the single file and `deno compile` alike.

/** Paths and hosts come from the config file, so they cannot be narrowed here. No subprocesses, no FFI. */
const PERMISSIONS: string[] = [
  "--allow-read",
  "--allow-write",
  "--allow-net",
  "--allow-env",
  // Read-only facts: uptime, free space, and the system's CAs, which Deno gives only to the unrestricted flag.
  "--allow-sys",
  "--no-prompt",
];

/** V8 sizes its young generation by the machine's memory; a cap keeps a busy node's footprint the same everywhere. */
const V8_FLAGS: string[] = ["--max-semi-space-size=8"];

/** A request's signal is to abort only when its client has gone. Without this, Deno also prints a warning to the log. */
const SERVE_FLAGS: string[] = ["--unstable-no-legacy-abort"];

export const RUNTIME_FLAGS: string[] = [...PERMISSIONS, ...SERVE_FLAGS, `--v8-flags=${V8_FLAGS.join(",")}`];

/** The bundle is complete: Deno is to look for no project around it and fetch nothing for it. */
export const ISOLATION_FLAGS: string[] = ["--no-config", "--no-lock", "--no-npm", "--no-remote"];

if (import.meta.main) console.log(RUNTIME_FLAGS.join(" "));
