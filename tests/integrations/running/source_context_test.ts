import assert from "node:assert/strict";
import { systemClock } from "../../../src/base/time/clock.ts";
import { sourceContext } from "../../../src/integrations/running/source_context.ts";
import { setupOf } from "../../../src/integrations/running/load.ts";
import { openBoxes } from "../../support/boxes.ts";

Deno.test("a source does not wait for room for what can never fit the quota", async () => {
  await using boxes = await openBoxes('max_bytes = "1MiB"');
  const host = { outbox: boxes.outbox, clock: systemClock, receiverOf: () => "hub" };
  const setup = setupOf(
    { name: "in", type: "folder-source", enabled: true, settings: { path: "in" } },
    host as never,
    () => {},
  );
  const { signal } = new AbortController();
  const context = sourceContext(setup, { set() {} } as never, signal, () => {});
  for (const sizes of [[600_000], [200_000, 200_000, 200_000]]) {
    const messages = sizes.map((size) => ({ payload: new Uint8Array(size) }));
    await assert.rejects(context.storePatiently(messages, AbortSignal.abort()), { code: "too_large" });
  }
});
