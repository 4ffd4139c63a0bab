import assert from "node:assert/strict";
import * as v from "valibot";
import { askSite } from "../../src/app/ask_site.ts";
import { REMOTE_ACTS } from "../../src/app/remote_acts.ts";
import { ACTS } from "../../src/base/message/own_channels.ts";
import { answerHub } from "../../src/fleet/answer_hub.ts";
import { LATE_ANSWER_MS } from "../../src/sites/act_messages.ts";
import { OpenActs } from "../../src/sites/open_acts.ts";
import { openNode } from "../health/node.ts";
import { text, utf8 } from "../support/stores.ts";

const QUESTION = { site: "ward", act: "logs", actor: "cli:alice", result: v.unknown(), timeoutMs: 5000 };

/** What a site answers to these bytes from its hub. */
async function answerOf({ services, run }, request: unknown) {
  const payload = utf8(JSON.stringify(request));
  const message = { correlationId: "c", size: payload.length, chunks: () => ReadableStream.from([payload]) };
  let answer;
  const send = (sent) => Promise.resolve(answer = JSON.parse(text(sent.payload)!));
  await run(answerHub(message as never, REMOTE_ACTS, services, { send }));
  return answer;
}

Deno.test("each act needs its own permission, and a refused one changes nothing", async () => {
  for (const allow of [[], ["logs", "config", "upgrade"]]) {
    await using site = await openNode("agent", { remote: { allow } });
    const refused = Object.keys(REMOTE_ACTS).filter((act) => !allow.includes(REMOTE_ACTS[act]!.permission));
    assert(["inbox.retry", "outbox.reveal"].every((act) => refused.includes(act)));
    for (const act of refused) {
      assert.equal((await answerOf(site, { act, actor: "cli:alice", args: {} })).code, "forbidden", act);
    }
    const entries = (await site.services.audit.list({ limit: refused.length })).reverse();
    assert.deepEqual(
      entries.map(({ action, after }) => [action, after]),
      refused.map((act) => [`remote.${act}`, { allowed: false }]),
    );
  }
});

Deno.test("a site answers what it cannot do or read with the reason", async () => {
  await using site = await openNode("agent", { remote: { allow: ["messages"] } });
  const [large] = await site.send("hub", "scans", 1, new Uint8Array(600_000));
  const cases = [
    [{ act: "outbox.purge" }, /cannot do "outbox.purge"/],
    [{ act: "constructor" }, /cannot do/],
    [{ act: 7 }, /not a request/],
    [{ act: "outbox.list", args: { limit: -1 } }, /cannot read this request/],
    [{ act: "inbox.show", args: { id: "none" } }, /inbox has no message "none"/],
    [{ act: "outbox.reveal", args: { id: large!.id } }, /at most 512 KiB/],
  ] as const;
  for (const [request, detail] of cases) {
    assert.match((await answerOf(site, { actor: "a", ...request })).detail, detail);
  }
});

Deno.test("a hub says why it cannot ask a site, and a request that gets no answer ends", async () => {
  await using hub = await openNode("hub");
  const { services, run } = hub;
  const fails = (message: RegExp) => assert.rejects(run(askSite(services, QUESTION)), message);
  const announce = (features: string[]) => run(services.inbox.writerFor("ward").features!.note(features));
  await fails(/no site "ward"/);
  await run(services.peers.addPeer({ peer_id: "ward", scopes: ["tunnel:connect"], enabled: false }, "test"));
  await fails(/is disabled/);
  await run(services.peers.updatePeer("ward", { enabled: true }, "test"));
  await fails(/is offline/);
  services.links.report("ward", { connected: true });
  await announce([]);
  await fails(/release that takes no requests/);
  await announce([ACTS]);
  await fails(/did not answer within 5s/);
  await hub.time.pass(1000);
  assert.deepEqual((await run(services.outbox.readerFor("ward").read(ACTS, 0, 10, 1e6))).messages, []);
});

Deno.test("only the site that was asked can answer, and what nobody reads is forgotten", async () => {
  await using hub = await openNode("hub");
  const { services: { local }, run } = hub;
  const acts = new OpenActs(local.store, local.audit);
  const id = await run(acts.open("ward", QUESTION, 5000));
  for (const [site, result] of [["other", "forged"], ["ward", "first"], ["ward", "again"]] as const) {
    await run(acts.settle(id, site, { ok: true, result }));
  }
  await run(acts.prune());
  assert.deepEqual(acts.answerTo(id), { ok: true, result: "first" });
  assert.deepEqual((await local.audit.list({ limit: 2 })).map(({ action }) => action), ["fleet.answer", "fleet.logs"]);
  hub.time.leap(LATE_ANSWER_MS + 6000);
  await run(acts.prune());
  assert.equal(acts.answerTo(id), undefined);
});
