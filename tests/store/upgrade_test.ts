// The fixture is the backup of a hub that had migrations 1 to 6, written by that release's executable. Agent "a" sent
// it twelve results: the first was consumed, the second rejected and the third leased. Ten orders wait for that agent.
import assert from "node:assert/strict";
import { join } from "node:path";
import { gunzipSync } from "node:zlib";
import { openServices } from "../../src/app/services.ts";
import { loadConfig } from "../../src/config/load.ts";
import { arrival } from "../support/contracts/mailboxes.ts";
import { quietRuntime } from "../support/in_process.ts";
import { Lab, type Settings } from "../support/lab.ts";

const FIXTURE = new URL("../fixtures/format_6/", import.meta.url);
const numbers = (first: number, count: number) => Array.from({ length: count }, (_, index) => first + index);
const resultId = (sequence: number) => `b579353e-d656-86ba-923a-${sequence.toString(16).padStart(12, "0")}`;

async function restoredHub(lab: Lab, settings: Settings) {
  const hub = await lab.hub(settings);
  Deno.removeSync(join(hub.dir, "data"), { recursive: true });
  Deno.writeFileSync(join(hub.dir, "master.key"), Deno.readFileSync(new URL("test.key", FIXTURE)));
  Deno.writeFileSync(join(hub.dir, "old.backup"), gunzipSync(Deno.readFileSync(new URL("hub.backup.gz", FIXTURE))));
  await hub.run(["restore", "old.backup"]);
  return hub;
}

Deno.test("a store from before runs is checked as it is, and whole after its migration", async () => {
  await using lab = new Lab();
  const hub = await restoredHub(lab, { storage: { upgrade: false } });
  const before = await hub.json(["check"]);
  assert.deepEqual([before.ok, before.pending_migrations[0]], [true, "0007_runs.sql"]);
  hub.sql("UPDATE outbox_lanes SET waiting = waiting + 1");
  assert.match((await hub.try(["check"])).stdout, /counts 11 waiting and 0 dead for a\/default, and holds 10 and 0/);
  hub.sql("UPDATE outbox_lanes SET waiting = waiting - 1");
  await hub.run(["migrate"]);
  assert.equal((await hub.json(["check"])).ok, true);

  const [dead] = (await hub.json(["inbox", "list", "--status", "dead_letter"])).messages;
  assert.deepEqual([dead.message_id, dead.reason], [resultId(2), "unreadable"]);
  hub.api = await hub.client("new", "--scope", "admin");
  await hub.start();
  assert.deepEqual(
    (await hub.api.receive(10, { channel: "lab" })).map((
      { message_id, text, metadata },
    ) => [message_id, text, metadata]),
    numbers(2, 10).map((
      index,
    ) => [resultId(index + 1), `result ${index} `.repeat(index === 5 ? 300 : 1), { ward: "Süd" }]),
  );

  await hub.api.sendBatch(numbers(10, 20).map((index) => ({ to: "a", payload: `order ${index}` })));
  const { join_token } = await hub.json(["peer", "rotate-token", "a"]);
  const agent = await (await lab.node("a", ["agent", "--join", join_token])).start();
  assert.deepEqual(
    (await agent.api.receive(30)).map(({ text }) => text),
    numbers(0, 30).map((index) => `order ${index}`),
  );
});

Deno.test("ids that were stored one by one are repeats when they come again as a run", async () => {
  await using lab = new Lab();
  const hub = await restoredHub(lab, {});
  await using services = await openServices(loadConfig(hub.config, () => undefined), quietRuntime(), "command");
  const messages = numbers(1, 24).map((sequence) => arrival(resultId(sequence), sequence));
  await services.inbox.writerFor("a").accept("lab", undefined, messages);
  const { messages: held } = await services.inbox.list({ channel: "lab" }, 100);
  assert.deepEqual(held.map(({ id }) => id), numbers(2, 23).map(resultId));
});
