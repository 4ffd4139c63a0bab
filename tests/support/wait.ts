import assert from "node:assert/strict";

/** Polls until `probe` returns something truthy, and returns that. A throw counts as "not yet". */
export async function until<T>(what: string, probe: () => T | Promise<T>, timeoutMs = 30_000): Promise<NonNullable<T>> {
  const deadline = performance.now() + timeoutMs;
  for (let pauseMs = 5, last: unknown;; pauseMs = Math.min(100, pauseMs * 1.5)) {
    try {
      const value = await probe();
      if (value) return value;
    } catch (error) {
      last = error;
    }
    if (performance.now() > deadline) throw new Error(`Timed out waiting until ${what}.`, { cause: last });
    await new Promise((resolve) => setTimeout(resolve, pauseMs));
  }
}

/** Polls until `probe` returns what is expected. At the timeout, the error's cause shows the last difference. */
export async function untilEqual(what: string, probe: () => unknown, expected: unknown, timeoutMs?: number) {
  await until(what, async () => {
    assert.deepEqual(await probe(), expected);
    return true;
  }, timeoutMs);
}
