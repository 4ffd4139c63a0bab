import assert from "node:assert/strict";
import { utf8 } from "../../../src/base/bytes/bytes.ts";
import { Receiver } from "../../../src/tunnel/delivery/receiver.ts";
import { consumeAll, deliver, openBoxes, range } from "../../support/boxes.ts";
import { message } from "../../support/stores.ts";

Deno.test("a frame that is late on an older stream is a repeat, and no message of a snapshot", async () => {
  await using site = await openBoxes();
  await using hub = await openBoxes();
  const sent = [];
  for (const n of range(1, 60)) {
    await site.outbox.send("app", [message(utf8(`${n}`))]);
    sent.push(...await deliver(site, hub));
  }
  await consumeAll(hub);
  const answered = Promise.withResolvers();
  const older = new Receiver({
    inbox: hub.inbox.writerFor("site"),
    permits: () => true,
    answer: (_messages, verdicts) => answered.resolve(verdicts),
  });
  older.supersede();
  older.messages("default", undefined, [sent[4]]);
  assert.deepEqual(await answered.promise, [{ kind: "accepted" }]);
  assert.deepEqual(await consumeAll(hub), []);
});
