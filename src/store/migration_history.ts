import { StowlineError } from "../base/errors.ts";
import { sha256Hex } from "../crypto/hash.ts";
import type { Migration } from "./migration_files.ts";

/** Verifies the migrations that a database has had, and returns those that it has not. `store` names it in an error. */
export function notYetApplied(
  applied: readonly { name: string; sha256: string }[],
  known: readonly Migration[],
  store: string,
): Migration[] {
  const refuse = (problem: string): never => refuseHistory(store, problem);
  for (const { name } of applied) {
    if (known.some((migration) => migration.name === name)) continue;
    refuse(`${name} is unknown to this executable. Use the newer release that applied it, or restore an older backup.`);
  }
  applied.forEach(({ name, sha256 }, index) => {
    const expected = known[index]!;
    if (name !== expected.name) refuse(`${expected.name} is missing from its history. Restore a backup.`);
    if (sha256 !== checksumOf(expected)) {
      refuse(`${name} was altered after it was applied. Use the executable that wrote it, or restore a backup.`);
    }
  });
  return known.slice(applied.length);
}

/** Throws the error for a history of migrations that cannot be trusted. */
export function refuseHistory(store: string, problem: string): never {
  throw new StowlineError("bad_schema", `${store} was not opened: migration ${problem}`);
}

/** A checkout with Windows line ends must build an executable that opens the same databases. */
export function checksumOf(migration: Migration): string {
  return sha256Hex(migration.script.replaceAll("\r\n", "\n"));
}
