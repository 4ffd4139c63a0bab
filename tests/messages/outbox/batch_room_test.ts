import assert from "node:assert/strict";
import { openBoxes, range } from "../../support/boxes.ts";
import { message } from "../../support/stores.ts";

const batch = (count: number, channel = "default") => range(0, count).map(() => message(new Uint8Array(4000), channel));

Deno.test("a batch that can never fit is told so, and is too large if it exceeds its channel's limit", async () => {
  await using site = await openBoxes('max_bytes = "1MiB"');
  await site.channels.add("debug", { max_bytes: 20_000 }, "test");
  await assert.rejects(site.outbox.send("app", batch(100)), { code: "store_full", message: /can never fit/ });
  await assert.rejects(site.outbox.send("app", batch(6, "debug")), { code: "too_large" });
  await site.outbox.send("app", batch(3, "debug"));
  await assert.rejects(site.outbox.send("app", batch(3, "debug")), { code: "store_full" });
});

Deno.test("sends that share a commit are not refused for their size together", async () => {
  await using site = await openBoxes();
  await site.channels.add("debug", { max_bytes: 20_000 }, "test");
  const sends = range(0, 3).map(() => site.outbox.send("app", batch(2, "debug")));
  const codes = await Promise.all(sends.map((sending) => sending.then(() => "stored", ({ code }) => code)));
  assert.deepEqual(codes, ["stored", "stored", "store_full"]);
});
