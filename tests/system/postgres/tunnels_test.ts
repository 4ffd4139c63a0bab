// Which of several hubs sends to an agent.
import assert from "node:assert/strict";
import { join } from "node:path";
import type { RunningNode } from "../../../src/app/node.ts";
import { inProcessAgent } from "../../support/cluster_lab.ts";
import { claim, letter } from "../../support/contracts/mailboxes.ts";
import { PostgresLab } from "../../support/postgres.ts";
import { inProcessHub } from "../../support/postgres_hubs.ts";
import { until } from "../../support/wait.ts";

const linkAt = ({ services }: RunningNode) => services.links.all().get("ward");
const nextAt = async ({ services: { inbox } }: RunningNode, waitMs = 30_000) => {
  const claimed = await claim(inbox, { waitMs });
  await inbox.ack(claimed.map(({ receipt }) => receipt));
  return claimed.map(({ payload }) => new TextDecoder().decode(payload));
};

Deno.test("a clone at another hub is reported, gets nothing, and takes over when the first has gone", async () => {
  await using postgres = await PostgresLab.start();
  await using a = await inProcessHub(postgres, "a");
  await using b = await inProcessHub(postgres, "b");
  const { join_token } = await a.services.enrolment.add({ peer_id: "ward", scopes: ["tunnel:connect"] }, "test");
  await using running = new AsyncDisposableStack();
  const first = running.use(await inProcessAgent(join(postgres.dir, "first"), join_token!, [a.url]));
  await until("the other hub shows the agent", () => linkAt(b)?.connected);

  await using clone = await inProcessAgent(join(postgres.dir, "clone"), join_token!, [b.url]);
  await until("both hubs show the conflict", () => linkAt(a)?.conflict && linkAt(b)?.conflict);
  await b.services.outbox.send("test", [letter("for the first")]);
  assert.deepEqual(await nextAt(first), ["for the first"]);
  await until("it is acked", async () => (await b.services.outbox.list({}, 1)).messages.length === 0);
  assert.deepEqual(await nextAt(clone, 0), []);

  await running.disposeAsync();
  await a.services.outbox.send("test", [letter("for the clone")]);
  assert.deepEqual(await nextAt(clone), ["for the clone"]);
  await until("the conflict has ended", () => [a, b].every((hub) => linkAt(hub)?.connected && !linkAt(hub)!.conflict));
});
