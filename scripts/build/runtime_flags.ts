// How Deno runs Stowline, for `npm start`, the single file and `deno compile` alike.

const SYSTEM_INFORMATION: string[] = [
  "cpus",
  "gid",
  "homedir",
  "hostname",
  "networkInterfaces",
  "osRelease",
  "osUptime",
  "statfs",
  "uid",
];

/** Paths and hosts come from the config file, so they cannot be narrowed here. No subprocesses, no FFI. */
const PERMISSIONS: string[] = [
  "--allow-read",
  "--allow-write",
  "--allow-net",
  "--allow-env",
  `--allow-sys=${SYSTEM_INFORMATION.join(",")}`,
  "--no-prompt",
];

/** V8 sizes its young generation by the machine's memory; a cap keeps a busy node's footprint the same everywhere. */
const V8_FLAGS: string[] = ["--max-semi-space-size=8"];

export const RUNTIME_FLAGS: string[] = [...PERMISSIONS, `--v8-flags=${V8_FLAGS.join(",")}`];

/** The bundle is complete: Deno is to look for no project around it and fetch nothing for it. */
export const ISOLATION_FLAGS: string[] = ["--no-config", "--no-lock", "--no-npm", "--no-remote"];

if (import.meta.main) console.log(RUNTIME_FLAGS.join(" "));
