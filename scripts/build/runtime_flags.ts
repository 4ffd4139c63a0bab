// How Deno runs Stowline, for `npm start`, the single file and `deno compile` alike.

/** Paths and hosts come from the config file, so they cannot be narrowed here. launcher.sh adds what an upgrade needs. */
const PERMISSIONS: string[] = [
  "--allow-read",
  "--allow-write",
  "--allow-net",
  "--allow-env",
  // Read-only facts: uptime, free space, and the system's CAs, which Deno gives only to the unrestricted flag.
  "--allow-sys",
  "--no-prompt",
];

const V8_FLAGS: string[] = [
  // V8 sizes its heap by the machine's memory; these keep a busy node's footprint small and the same everywhere.
  "--max-semi-space-size=8",
  "--heap-growing-percent=40",
  // On a heap this small, helper threads cost more CPU than they save, and free buffers late.
  "--single-threaded-gc",
  // Marking would start for every few megabytes of buffers.
  "--no-incremental-marking",
  // Messages live until their commit, which V8 would take for a long life.
  "--no-allocation-site-pretenuring",
  // The last compiler takes a fifth of a busy node's CPU, and megabytes of memory, for code that is hardly faster.
  "--no-turbofan",
  // For src/base/bytes/garbage.ts.
  "--expose-gc",
];

export const RUNTIME_FLAGS: string[] = [...PERMISSIONS, `--v8-flags=${V8_FLAGS.join(",")}`];

/** The bundle is complete: Deno is to look for no project around it and fetch nothing for it. */
export const ISOLATION_FLAGS: string[] = ["--no-config", "--no-lock", "--no-npm", "--no-remote"];

if (import.meta.main) console.log(RUNTIME_FLAGS.join(" "));
