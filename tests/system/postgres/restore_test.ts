// The database is put back to an earlier time.
import assert from "node:assert/strict";
import { join } from "node:path";
import { ApiClient } from "../../support/api_client.ts";
import { PostgresServer, runPostgresTool } from "../../support/postgres.ts";
import { postgresFleet } from "../../support/postgres_fleet.ts";
import { until } from "../../support/wait.ts";

const texts = (messages: { text: string }[]) => messages.map(({ text }) => text);

Deno.test("a restored database is noticed at both ends, and nothing new is taken for something old", async (t) => {
  await using fleet = await postgresFleet();
  const { postgres, a, b, agent } = fleet;
  const hubs = [a, b];
  const { primary } = postgres;

  /** Each round has its own channel and its own peer. */
  async function round(channel: string, backUp: () => Promise<unknown>, restore: () => Promise<unknown>) {
    const up = async (...payloads: string[]) => {
      const receipts = await agent.api.sendBatch(payloads.map((payload) => ({ payload, channel })));
      await agent.api.untilDrained();
      return receipts;
    };
    const down = async (text: string) => {
      const receipts = [];
      for (const hub of hubs) receipts.push(await hub.api.send(text, { channel, to: "site" }));
      assert.deepEqual(texts(await agent.api.receive(2, { channel })), [text, text]);
      await a.api.untilDrained();
      return receipts.map(({ message_id }) => message_id);
    };
    await up("kept 1", "kept 2");
    await down("before");
    await backUp();

    const lost = await up("lost 1", "lost 2", "lost 3");
    const forgotten = await down("forgotten");
    const { token } = await a.json(["peer", "add", channel, "--scope", "status:read"]);
    const asNewPeer = hubs.map(({ api }) => new ApiClient(api.url, token));
    for (const client of asNewPeer) await until("the hub knows the new peer", () => client.status());
    await restore();

    for (const client of asNewPeer) {
      await until("the hub has forgotten it", async () => (await client.call("GET", "/v1/status")).status === 401);
    }
    for (const [node, box] of [[b, "inbox"], [agent, "outbox"]] as const) {
      const gap = await until(`the ${box} shows the gap`, async () => {
        const { problems } = await node.api.status();
        if (!problems.some(({ kind }) => kind === "gap")) return;
        return (await node.json(["gap", "list"])).gaps.find((gap) => gap.channel === channel);
      }, 60_000);
      assert.deepEqual([gap.box, gap.first_sequence, gap.last_sequence], [box, lost[0].sequence, lost[2].sequence]);
    }
    await up("later");
    assert.deepEqual(texts(await b.api.receive(3, { channel })), ["kept 1", "kept 2", "later"]);
    assert.equal(new Set([...forgotten, ...await down("after")]).size, 4);
  }

  const dump = join(postgres.dir, "dump");
  const asAdmin = [...primary.asAdmin, "-d", "stowline"];
  const makeDump = () => runPostgresTool("pg_dump", ...asAdmin, "-Fc", "--exclude-table-data=*.reserve", "-f", dump);
  // It may meet a hub's transaction in a deadlock.
  const restoreDump = () =>
    until("the dump is restored", () => runPostgresTool("pg_restore", ...asAdmin, "-c", "-1", dump).then(() => true));
  const timesNoticed = () => hubs.map(({ log }) => log.split("has gone back to an earlier time").length - 1);

  await t.step("from a dump, under running hubs", async () => {
    await round("dump", makeDump, restoreDump);
    assert.deepEqual(timesNoticed(), [1, 1]);
  });

  await t.step("from a dump, under stopped hubs", async () => {
    await round("stopped", makeDump, async () => {
      await Promise.all(hubs.map((hub) => hub.stop()));
      await restoreDump();
      await Promise.all(hubs.map((hub) => hub.start()));
    });
  });

  await t.step("from a base backup, under running hubs", async () => {
    const copy = new PostgresServer(join(postgres.dataDir, "copy"), primary.port);
    postgres.servers.push(copy);
    const backUp = () => runPostgresTool("pg_basebackup", ...primary.asAdmin, "-D", copy.dir, "-c", "fast", "-N");
    await round("base", backUp, () => primary.crash().then(() => copy.start()));
    assert.deepEqual(timesNoticed(), [2, 2]);
  });
});
