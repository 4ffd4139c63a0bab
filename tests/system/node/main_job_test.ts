import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { join } from "node:path";
import { Lab, type TestNode } from "../../support/lab.ts";

const utf8 = (text: string) => new TextEncoder().encode(text);
const FILES = {
  "note.txt": utf8("Grüße aus Zimmer 3\r\nzweite Zeile\n"),
  "order.json": utf8('{"order": 12345678901234567890}'),
  "every_byte.bin": Uint8Array.from({ length: 70_000 }, (_, index) => index % 256),
  "empty": new Uint8Array(0),
  "scan.bin": new Uint8Array(randomBytes(3_000_001)),
};

/** Sends each file by the command line and by HTTP while `receiver` is down, kills the sender, and starts both. */
async function crossOutage(sender: TestNode, receiver: TestNode, to: Record<string, string>, from: string) {
  await sender.start();
  const sent = [];
  for (const [name, payload] of Object.entries(FILES)) {
    const path = join(sender.dir, name);
    Deno.writeFileSync(path, payload);
    const toArgs = to.to ? ["--to", to.to] : [];
    sent.push({ ...await sender.json(["send", "--type", name, ...toArgs, path]), type: name, from, payload });
    sent.push({ ...await sender.api.send(payload, { type: name, ...to }), type: name, from, payload });
  }
  assert.equal((await sender.kill()).signal, "SIGKILL");
  await sender.start();
  assert.equal((await sender.api.status()).outbox.pending, sent.length);

  await receiver.start();
  await sender.api.untilDrained();
  const received = await receiver.api.receive(sent.length);
  assert.deepEqual(
    received.map(({ message_id, sequence, type, from, payload }) => ({ message_id, sequence, type, from, payload })),
    sent,
  );
  assert.deepEqual(await receiver.api.claim(), []);
  assert.equal((await sender.api.message(sent[0].message_id)).status, "acked");
  assert.deepEqual(sender.sql("SELECT sequence FROM outbox"), []);
  await Promise.all([sender.stop(), receiver.stop()]);
}

Deno.test("files cross from an agent to its hub through an outage and a SIGKILL", async () => {
  await using lab = new Lab();
  const hub = await lab.hub();
  await crossOutage(await lab.agent(hub), hub, {}, "site");
});

Deno.test("files cross from a hub to its agent through an outage and a SIGKILL", async () => {
  await using lab = new Lab();
  const hub = await lab.hub();
  await crossOutage(hub, await lab.agent(hub), { to: "site" }, "hub");
});
