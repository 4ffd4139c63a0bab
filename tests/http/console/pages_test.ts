import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import fc from "fast-check";
import { type ListedMessage, parsePick, pickOf } from "../../../src/http/console/pages/boxes.ts";
import { ApiClient } from "../../support/api_client.ts";
import { ConsoleClient, linkOf, rejectFromInbox, valuesOf } from "../../support/console_client.ts";
import { Lab } from "../../support/lab.ts";
import { until } from "../../support/wait.ts";

const idsOn = (html: string) => valuesOf(html, "pick").map((pick) => pick.split(" ")[1]);
const secretOn = (html: string) => /id="secret"[^>]*>([^<]+)/.exec(html)?.[1];

Deno.test("any message id survives a form", () => {
  const survives = (id: string) =>
    assert.deepEqual(parsePick(pickOf({ peer: "site", id } as ListedMessage)), {
      peer: "site",
      id,
      consumer: undefined,
    });
  fc.assert(fc.property(fc.oneof(fc.string(), fc.string({ unit: "binary" })), survives), { seed: 8 });
});

Deno.test("an admin works through a hub's pages", async (t) => {
  await using lab = new Lab();
  const { hub, agent } = await lab.pair();
  const ops = await ConsoleClient.of(hub);
  const audited = (action: string) =>
    hub.sql("SELECT actor FROM audit_log WHERE action = ?", action).map((row) => row.actor);
  const send = async (channel: string, count: number): Promise<string[]> =>
    (await agent.api.sendBatch(Array(count).fill({ channel, payload: "x" }))).map((sent: { message_id: string }) =>
      sent.message_id
    );
  const [bulk, lab3] = [await send("bulk", 100), await send("lab", 3)];
  await agent.api.untilDrained();

  await t.step("a list is filtered, and paged forward and back", async () => {
    const first = await ops.page("/inbox?channel=bulk&peer=site&status=ready");
    const second = await ops.page(linkOf(first.html, "Next")!);
    assert.deepEqual([...idsOn(first.html), ...idsOn(second.html)], bulk);
    assert.match(second.text, /100 messages/);
    assert.equal(linkOf(second.html, "Next"), undefined);
    assert.deepEqual(idsOn((await ops.page(linkOf(second.html, "Previous")!)).html), bulk.slice(0, 50));
    assert.deepEqual(idsOn((await ops.page(`/inbox?id=+${lab3[1]}`)).html), [lab3[1]]);
    assert.match((await ops.page("/inbox?peer=other")).text, /No message matches/);
    assert.equal((await ops.request("/inbox?status=lost")).status, 400);
    assert.equal((await ops.request("/inbox/message?id=gone")).status, 404);
  });

  await t.step("retry and purge take one, some or all, and never more than was asked", async () => {
    await rejectFromInbox(hub, "lab", 3, "Unknown patient");
    await rejectFromInbox(hub, "bulk", 60, "Bad reading");
    const dead = async () => (await hub.api.status()).inbox.dead_letter;
    assert.match(
      (await ops.page(`/inbox/message?id=${lab3[0]}`)).text,
      /Dead letter: it was rejected Unknown patient.*Attempts 1/,
    );
    const picks = lab3.map((id) => ["pick", `site ${id}`]);
    const yes = ["confirmed", "yes"];

    assert.match((await ops.change("/inbox/purge?status=dead_letter", [yes])).text, /Select at least one/);
    assert.match((await ops.post("/inbox/purge?status=dead_letter", picks)).text, /Purge 3 messages\?/);
    assert.equal(await dead(), 63);
    assert.match((await ops.change("/inbox/retry?status=dead_letter", [picks[0]!])).text, /Queued 1 message again/);
    const stale = await ops.change("/inbox/purge?status=dead_letter", [...picks, ["pick", "site gone"], yes]);
    assert.match(stale.text, /Purged 2 messages\. 2 messages had moved on/);
    assert.deepEqual(idsOn((await ops.page("/inbox?channel=lab")).html), [lab3[0]]);

    await rejectFromInbox(hub, "lab", 1, "Again");
    assert.match(
      (await ops.change("/inbox/retry?status=dead_letter&channel=bulk", { all: "yes" })).text,
      /Queued 60 messages/,
    );
    assert.equal(await dead(), 1);
    await ops.change("/inbox/purge?status=ready&channel=bulk", [["all", "yes"], yes]);
    assert.deepEqual((await hub.api.status()).inbox, { ready: 0, leased: 0, dead_letter: 1 });
    assert.deepEqual([...audited("inbox.retry"), ...audited("inbox.purge")], Array(4).fill("user:ops"));
  });

  await t.step(
    "a payload shows as text or hex, cut if it is long, downloads whole, and each look is audited",
    async () => {
      const big = new Uint8Array(randomBytes(2_000_000)).fill(0xff, 0, 2);
      const paths = [];
      for (const payload of [`a${"ü".repeat(40_000)}`, big]) {
        paths.push(`/inbox/message?id=${(await agent.api.send(payload)).message_id}`);
      }
      await agent.api.untilDrained();
      assert.doesNotMatch((await ops.page(paths[0]!)).text, /üü/);
      assert.deepEqual(audited("inbox.reveal"), []);
      assert.match((await ops.post(paths[0]!)).text, / aü{32767} This is the first 64 KiB of 78.1 KiB/);
      assert.match((await ops.post(paths[1]!)).text, / ff ff .* shown in hex/);
      const { bytes, headers } = await ops.post(paths[1]!, { download: "" });
      assert.deepEqual(bytes, big);
      assert.match(headers.get("content-disposition")!, /^attachment; filename="inbox-\d+\.bin"$/);
      assert.deepEqual(audited("inbox.reveal"), Array(3).fill("user:ops"));
    },
  );

  await t.step("a peer is added with a token shown once, disabled, enabled, rotated and removed", async () => {
    const statusWith = async (token: string) =>
      (await new ApiClient(hub.api.url, token).call("GET", "/v1/status")).status;
    const token = secretOn((await ops.change("/peers/new", { name: "lis", scope: "status:read" })).html)!;
    assert.equal(secretOn((await ops.page("/peers")).html), undefined);
    const again = await ops.post("/peers/new", { name: "lis", scope: "status:read" });
    assert.deepEqual([again.status, valuesOf(again.html, "name")], [409, ["lis"]]);
    assert.match((await ops.post("/peers/disable", { name: "lis" })).text, /Disable: lis\?/);
    assert.equal(await statusWith(token), 200);
    const confirmed = { name: "lis", confirmed: "yes" };
    await ops.change("/peers/disable", confirmed);
    assert.equal(await statusWith(token), 401);
    await ops.change("/peers/enable", confirmed);
    const rotated = secretOn((await ops.change("/peers/rotate", confirmed)).html)!;
    assert.deepEqual([await statusWith(token), await statusWith(rotated)], [401, 200]);
    await ops.change("/peers/remove", confirmed);
    assert.equal(await statusWith(rotated), 401);
    assert.deepEqual(
      hub.sql("SELECT actor FROM audit_log WHERE subject = 'lis'"),
      Array(5).fill({ actor: "user:ops" }),
    );
  });

  await t.step("the overview shows a failing integration, and why", async () => {
    await hub.run([
      "integration",
      "add",
      "analyser",
      "--type",
      "mllp-source",
      "--set",
      "to=site",
      "--set",
      `listen=127.0.0.1:${hub.tunnelPort}`,
    ]);
    const row = /Integrations .* analyser mllp-source Failing .*another program is using it/;
    await until("it shows", async () => row.test((await ops.page("")).text));
  });

  await t.step("the fleet is paged and searchable, with the troubled first, and the audit log is paged", async () => {
    for (let bed = 10; bed < 62; bed++) {
      await ops.change("/peers/new?kind=agent", { name: `bed-${bed}`, display_name: `Room ${bed}` });
    }
    const agentsOn = async (query: string) =>
      [...(await ops.page(query)).html.matchAll(/data-label="Agent"><a [^>]*>([\w-]+)/g)].map((match) => match[1]);
    assert.deepEqual(await agentsOn("?page=2"), ["bed-60", "bed-61", "site"]);
    assert.deepEqual(await agentsOn("?q=room+42"), ["bed-42"]);
    await agent.stop();
    await until("the lost agent is first", async () => (await agentsOn(""))[0] === "site");
    assert.match(
      (await ops.page("")).text,
      /0 of 53 agents connected Look into site\..* site Offline .*ago \d+\.\d+\.\d+/,
    );

    const newest = await ops.page("/audit");
    assert.match(newest.text, /peer\.add bed-61 user:ops/);
    const older = await ops.page(linkOf(newest.html, "Older")!);
    assert.match(older.text, /peer\.add bed-11 .*Entries 1 to/);
    assert.doesNotMatch(older.text, /bed-12/);
  });
});
