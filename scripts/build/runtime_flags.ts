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

/**
 * V8 sizes its heap by the machine's memory; these keep a busy node's footprint small and the same everywhere. On a heap
 * this small, helper threads cost more CPU than they save, and free buffers late. See src/base/garbage.ts for the last.
 */
const V8_FLAGS: string[] = [
  "--max-semi-space-size=4",
  "--heap-growing-percent=60",
  "--single-threaded-gc",
  "--no-incremental-marking",
  "--expose-gc",
];

export const RUNTIME_FLAGS: string[] = [...PERMISSIONS, `--v8-flags=${V8_FLAGS.join(",")}`];

/** The bundle is complete: Deno is to look for no project around it and fetch nothing for it. */
export const ISOLATION_FLAGS: string[] = ["--no-config", "--no-lock", "--no-npm", "--no-remote"];

if (import.meta.main) console.log(RUNTIME_FLAGS.join(" "));
