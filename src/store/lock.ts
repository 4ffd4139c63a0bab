import { type Clock, sleep } from "../base/time/clock.ts";
import { errnoOf, messageOf, StoreError } from "../base/errors.ts";
import { shareOwner } from "../base/files/ownership.ts";

const RETRY_MS = 20;

/** An advisory lock. The system drops it when the process dies, so none is ever stale. */
export function tryLock(path: string, mode: "shared" | "exclusive"): Deno.FsFile | undefined {
  const file = openLockFile(path);
  if (file.tryLockSync(mode === "exclusive")) return file;
  file.close();
  return undefined;
}

/** Like `tryLock`, but waits a little, since another process may only be looking. */
export async function lock(
  path: string,
  mode: "shared" | "exclusive",
  clock: Clock,
  waitMs: number,
): Promise<Deno.FsFile | undefined> {
  const deadlineMs = clock.monotonicMs() + waitMs;
  for (;;) {
    const held = tryLock(path, mode);
    if (held || clock.monotonicMs() >= deadlineMs) return held;
    await sleep(clock, RETRY_MS);
  }
}

/** True if any process holds this lock alone. */
export function isHeld(path: string): boolean {
  using probe = tryLock(path, "shared");
  return probe === undefined;
}

/** Opens or creates the file of a lock, without taking the lock. */
export function openLockFile(path: string): Deno.FsFile {
  try {
    const file = Deno.openSync(path, { read: true, write: true, create: true, mode: 0o600 });
    shareOwner(path);
    return file;
  } catch (cause) {
    const problem = errnoOf(cause) ?? messageOf(cause);
    throw new StoreError("backend", `${path} cannot be opened (${problem}). Run as the user who owns that folder.`, {
      cause,
    });
  }
}
