import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { cpSync } from "node:fs";
import { join } from "node:path";
import { idsOf } from "../../support/fill.ts";
import { Lab, type Settings, TestNode } from "../../support/lab.ts";

const CALLS = "write,writev,sendto,sendmsg,pwrite64,fsync,fdatasync";
const traced = (file: string) => ({
  wrapper: ["strace", "-D", "-f", "-y", "-s", "1000000", "-e", `trace=${CALLS}`, "-o", file],
});

/** The calls in the order in which they took effect: a sync when it returned, a write when it began. */
function readTrace(file: string) {
  const unfinished = new Map<string, string>();
  return Deno.readTextFileSync(file).split("\n").flatMap((line) => {
    const [thread] = line.split(" ", 1);
    if (/ f(data)?sync\(.*<unfinished/.test(line)) return unfinished.set(thread, line) && [];
    return /<\.\.\. f(data)?sync resumed/.test(line) ? [unfinished.get(thread)!] : [line];
  });
}

/** Whether a write holds a ShortAck for this id. That names a sequence and a span, here of one byte each, and no id. */
function acksInShort(call: string, id: string) {
  const letters = { t: "\t", n: "\n", v: "\v", f: "\f", r: "\r" };
  const bytes = call.replace(
    /\\(?:([0-7]{1,3})|(.))/g,
    (_, octal, letter) => octal ? String.fromCharCode(parseInt(octal, 8)) : letters[letter] ?? letter,
  );
  const sequence = parseInt(id.slice(24), 16);
  // deno-lint-ignore no-control-regex
  return [...bytes.matchAll(/\xb2\x07[\x07\x09]\r.{4}\x10(.)(?:\x18(.))?/gs)].some(([, first, span = "\x01"]) =>
    sequence >= first.charCodeAt(0) && sequence < first.charCodeAt(0) + span.charCodeAt(0)
  );
}

/** The ids that left the process, as a receipt, an ACK or a frame, before the WAL that held them was synced. */
function toldTooEarly(file: string, ids: string[]) {
  const calls = readTrace(file);
  const firstNaming = (kind: RegExp, names: string[]) =>
    names.map((id) => calls.findIndex((call) => kind.test(call) && call.includes(id))).find((at) => at >= 0) ?? -1;
  return ids.filter((id) => {
    // A run goes by its last id on disk, and by its first on the wire.
    const sequenceOf = (other: string) => parseInt(other.slice(24), 16);
    const lane = ids.filter((other) => other.startsWith(id.slice(0, 14))).sort((a, b) => sequenceOf(a) - sequenceOf(b));
    const written = firstNaming(/pwrite64\(\d+<[^>]*-wal>/, lane.slice(lane.indexOf(id)));
    const synced = calls.findIndex((call, index) => index > written && /sync\(\d+<[^>]*-wal>/.test(call));
    const outward = /\(\d+<(socket|pipe):/;
    const told = [
      firstNaming(outward, [id]),
      calls.findIndex((call) => outward.test(call) && acksInShort(call, id)),
      firstNaming(outward, lane.slice(0, lane.indexOf(id)).reverse()),
    ].find((at) => at >= 0) ?? -1;
    assert(written >= 0 && told >= 0, `The trace does not show ${id} being stored and answered.`);
    return synced < 0 || told < synced;
  });
}

/** Without TLS and compression, so that the trace shows which ACK is which. */
async function traceBothWays(lab: Lab, settings: Settings) {
  const hub = await lab.hub({ ...settings, tunnel: { plaintext: true, compression: "off" } });
  const agent = await lab.agent(hub, {
    ...settings,
    tunnel: { plaintext: true, compression: "off", url: `http://127.0.0.1:${hub.tunnelPort}` },
  });
  const [hubTrace, agentTrace, commandTrace] = ["hub", "agent", "command"].map((name) =>
    join(lab.dir, `${name}.trace`)
  );
  await hub.start(traced(hubTrace));
  await agent.start(traced(agentTrace));
  await agent.api.untilConnected();
  const sent = [];
  for (const [node, to] of [[agent, {}], [hub, { to: "site" }]] as const) {
    for (let round = 0; round < 3; round++) {
      sent.push(...await Promise.all([1, 2, 3].map(() => node.api.send("one", to))));
    }
    sent.push(...await node.api.sendBatch([{ payload: "a", ...to }, { payload: "b", ...to }]));
    sent.push(...await node.api.sendBatch(Array(10).fill({ payload: "in a run", ...to })));
    const { bytes } = await node.api.call(
      "POST",
      "/v1/messages/stream",
      JSON.stringify({ type: "t", payload: "c", ...to }),
    );
    sent.push(JSON.parse(new TextDecoder().decode(bytes)));
  }
  const large = await agent.api.send(new Uint8Array(1_100_000));
  const byCommand = await agent.json(["send", "--type", "t"], { stdin: "typed", ...traced(commandTrace) });
  await Promise.all([agent.api.untilDrained(), hub.api.untilDrained()]);
  await agent.stop();
  await hub.stop();
  return { ids: idsOf([...sent, large]), large, byCommand, hubTrace, agentTrace, commandTrace };
}

Deno.test("on both nodes the fsync comes before each 2xx, each ACK and a command's success", async () => {
  await using lab = new Lab();
  const { ids, large, byCommand, hubTrace, agentTrace, commandTrace } = await traceBothWays(lab, {});
  assert.deepEqual(toldTooEarly(commandTrace, [byCommand.message_id]), []);
  for (const trace of [hubTrace, agentTrace]) {
    assert.deepEqual(toldTooEarly(trace, ids.slice(0, -1)), []);
    // The hub names a large message in its progress reports too, so its ACK is the last time that it does.
    const calls = readTrace(trace);
    const names = (call: string) =>
      /<socket:/.test(call) && (call.includes(large.message_id) || acksInShort(call, large.message_id));
    const told = trace === hubTrace ? calls.findLastIndex(names) : calls.findIndex(names);
    const stored = calls.findLastIndex((call) => /write\(\d+<[^>]*\.spool\//.test(call));
    const syncs = calls.slice(stored, told).flatMap((call) =>
      /sync\(\d+<[^>]*(\.spool\/|\.spool>|-wal>)/.exec(call)?.[1] ?? []
    );
    assert.match(syncs.join(" "), /\.spool\/ .*\.spool> .*-wal>/);
  }
});

Deno.test("the same check fails with relaxed durability", async () => {
  await using lab = new Lab();
  const { ids, hubTrace, agentTrace } = await traceBothWays(lab, { storage: { durability: "relaxed" } });
  for (const trace of [hubTrace, agentTrace]) assert(toldTooEarly(trace, ids).length > ids.length / 2);
});

Deno.test("with its WAL cut off or torn anywhere past the last sync, a node starts and has all that it accepted", async () => {
  await using lab = new Lab();
  const agent = await (await lab.agent(await lab.hub())).start();
  const accepted = [];
  for (let count = 0; count < 10; count++) accepted.push(await agent.api.send(`accepted ${count}`));
  const syncedBytes = Deno.statSync(`${agent.database}-wal`).size;
  // These stand for the commits that the power cut caught on their way to the disk.
  for (let count = 0; count < 3; count++) await agent.api.sendBatch(Array(20).fill({ payload: "x".repeat(500) }));
  await agent.kill();
  const wal = Deno.readFileSync(`${agent.database}-wal`);

  const counts = new Set<number>();
  const spread = Array.from(
    { length: 12 },
    (_, index) => Math.floor((wal.length - syncedBytes) * (index + 1) / 12) - 1,
  );
  for (const [index, past] of [0, 1, 23, 24, 4119, 4120, ...spread].entries()) {
    const survivor = Object.assign(new TestNode(lab, join(lab.dir, `cut-${index}`), agent.apiPort), { api: agent.api });
    cpSync(agent.dir, survivor.dir, { recursive: true });
    const torn = index % 2 ? randomBytes(wal.length - syncedBytes - past) : [];
    Deno.writeFileSync(`${survivor.database}-wal`, Uint8Array.from([...wal.subarray(0, syncedBytes + past), ...torn]));
    await survivor.start();
    const { messages } = await survivor.json(["outbox", "list"]);
    assert.deepEqual(idsOf(messages.slice(0, 10)), idsOf(accepted));
    assert.equal((await survivor.api.status()).outbox.pending, messages.length);
    counts.add(messages.length);
    await survivor.kill();
  }
  assert.deepEqual([...counts], [10, 30, 50], "Each batch is there whole or not at all, and the cuts did remove some.");
});
