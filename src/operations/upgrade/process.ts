// All that an upgrade asks of the operating system. The runtime has no exec, so that comes from the C library, which
// the launcher finds and names in STOWLINE_LIBC.
import { utf8 } from "../../base/bytes/bytes.ts";
import { StowlineError } from "../../base/errors.ts";
import { noteInstalledParts } from "./unpacked.ts";

/** Releases are started through the shell, so the data folder may be mounted noexec. */
export const SHELL = "/bin/sh";
/** Holds the installed executable's path, in a process that runs a release in its place. */
export const INSTALLED_VARIABLE = "STOWLINE_INSTALLED";

const PR_SET_PDEATHSIG = 1;
const SIGKILL = 9;

function libc(): string {
  return Deno.env.get("STOWLINE_LIBC") ?? "";
}

/** False for every form of Stowline but the single file. */
export function isSingleFile(): boolean {
  return libc() !== "";
}

/** Whether this process can still start a release. */
export function canSwitch(): boolean {
  return isSingleFile() && Deno.permissions.querySync({ name: "ffi", path: libc() }).state === "granted";
}

/** From now on this process can start no program and call no native code. */
export function giveUpSwitching(): void {
  for (const name of ["run", "ffi"] as const) Deno.permissions.revokeSync({ name });
}

/** The file that the operator installed, whichever release runs. */
export function installedExecutable(): string {
  return Deno.env.get(INSTALLED_VARIABLE) ?? Deno.env.get("STOWLINE_EXECUTABLE") ?? Deno.execPath();
}

/** Turns this process into the release, with the same arguments. The process id stays. */
export function becomeRelease(file: string): never {
  Deno.env.set(INSTALLED_VARIABLE, installedExecutable());
  noteInstalledParts();
  const words = [...[SHELL, SHELL, file, ...Deno.args].map((word) => utf8(`${word}\0`)), null];
  const parameters = words.map(() => "buffer" as const);
  Deno.dlopen(libc(), { execl: { parameters, result: "i32" } }).symbols.execl(...words);
  throw new StowlineError("backend", `${SHELL} could not be started to run ${file}. Start Stowline again.`);
}

/** Has the kernel end this process when the one that started it ends, even if this one hangs. */
export function endWithParent(): void {
  const { symbols } = Deno.dlopen(libc(), { prctl: { parameters: ["i32", "u64"], result: "i32" } });
  symbols.prctl(PR_SET_PDEATHSIG, BigInt(SIGKILL));
}
