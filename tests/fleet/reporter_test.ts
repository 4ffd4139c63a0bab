import assert from "node:assert/strict";
import { MachineClock, VirtualTime } from "../../scripts/simulation/virtual_time.ts";
import { readReport, reporterOf } from "../../src/app/site_report.ts";
import { sleep } from "../../src/base/time/clock.ts";
import { Reporter } from "../../src/fleet/reporter.ts";
import { unpackReport } from "../../src/sites/packed_report.ts";
import type { SiteReport } from "../../src/sites/report.ts";
import { openNode } from "../health/node.ts";
import { quietRuntime } from "../support/in_process.ts";
import { failing, siteReport } from "../support/site_report.ts";

const MINUTE_MS = 60_000;
const DAY_MS = 86_400_000;

/** A reporter on a stream, for a site whose health is a function of the time. */
function follow(healthAt: (nowMs: number) => Partial<SiteReport>) {
  const time = new VirtualTime();
  const sent: Uint8Array[] = [];
  const read = () => Promise.resolve(siteReport(healthAt(time.nowMs)));
  const reporter = new Reporter({ ...quietRuntime(), clock: new MachineClock(time), read, onChange: () => () => {} });
  const stop = reporter.follow((packed) => sent.push(packed));
  return { time, sent, stop, last: () => unpackReport(sent.at(-1)!)! };
}

const backlog = (waiting: number) => {
  const inbox = { waiting: 0, dead_letter: 0, oldest_at: null };
  return { channels: [{ channel: "lab", outbox: { waiting, dead_letter: 0, oldest_at: 1 }, inbox }] };
};

Deno.test("a stuck lane is reported once, with a time for its age, and reporting writes nothing", async () => {
  await using node = await openNode("agent");
  const sent: SiteReport[] = [];
  const stop = reporterOf(node.services).follow((packed) => sent.push(unpackReport(packed)!));
  await node.time.pass(MINUTE_MS);
  assert.deepEqual(sent.map(({ problems, channels }) => [problems, channels]), [[[], []]]);

  await node.send("hub", "lab", 3);
  await node.time.pass(MINUTE_MS - 1000);
  const { problems: [problem], channels: [channel] } = sent.at(-1)!;
  assert.deepEqual([problem!.kind, problem!.about], ["link_down", { box: "outbox", channel: "lab" }]);
  assert.match(problem!.cause, /3 messages on channel lab to the hub, the oldest since 2030-01-01 00:01 UTC\./);
  assert.equal(channel!.outbox.waiting, 3);

  const before = sent.length;
  let commits = 0;
  node.services.local.store.db.writer.committed.add(() => commits++);
  await node.time.pass(30 * MINUTE_MS);
  stop();
  assert.deepEqual([sent.length - before, commits], [0, 0]);
  // At a site that travels by bundle, that wait is as it should be.
  assert.deepEqual((await readReport(node.services, "bundle")).problems, []);
});

Deno.test("a site that never stops changing stays within the idle link's budget", async () => {
  const restless: Record<string, (nowMs: number) => Partial<SiteReport>> = {
    "a growing backlog": (nowMs) => backlog(nowMs + 1),
    "a flapping integration": (nowMs) => nowMs % 20_000 < 10_000 ? failing("printer", "It is off.") : {},
    "an error that counts": (nowMs) => failing("printer", `Try ${nowMs} failed.`),
  };
  for (const [what, healthAt] of Object.entries(restless)) {
    const { time, sent, stop } = follow(healthAt);
    await time.pass(DAY_MS / 4);
    sent.length = 0;
    await time.pass(DAY_MS / 4);
    stop();
    // The heartbeats take 8 of the 15 MB a month. TLS, HTTP/2 and gRPC add 36 bytes to a frame.
    const monthBytes = 120 * sent.reduce((sum, { length }) => sum + length + 36, 0);
    assert(monthBytes > 0 && monthBytes < 7e6, `${what}: ${monthBytes} bytes`);
  }
});

Deno.test("a new problem shows within a minute, however much was reported before", async () => {
  let fault = {};
  const { time, stop, last } = follow((nowMs) => ({ ...nowMs % 10_000 ? backlog(nowMs) : {}, ...fault }));
  await time.pass(60 * MINUTE_MS);
  fault = failing("printer", "It is off.");
  await time.pass(55_000);
  assert.deepEqual(last().problems.map(({ about }) => about), [{ integration: "printer" }]);
  stop();
});

Deno.test("a change during a slow look is reported right after it", async () => {
  const time = new VirtualTime();
  const clock = new MachineClock(time);
  let health: Partial<SiteReport> = failing("printer", "It is off.");
  let changed = () => {};
  const read = () => {
    const report = siteReport(health);
    return sleep(clock, 500).then(() => report);
  };
  const onChange = (listener: () => void) => (changed = listener, () => {});
  const problemCounts: number[] = [];
  const stop = new Reporter({ ...quietRuntime(), clock, read, onChange })
    .follow((packed) => problemCounts.push(unpackReport(packed)!.problems.length));
  health = {};
  changed();
  await time.pass(1500);
  stop();
  assert.deepEqual(problemCounts, [1, 0]);
});
