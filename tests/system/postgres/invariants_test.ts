// The simulation's promises about each message, on two real hubs whose connections to the database are cut at random.
// A server cannot follow the simulation's time, so a seed fixes the calls here, and not their timing.
import assert from "node:assert/strict";
import { join } from "node:path";
import { Dice } from "../../../scripts/simulation/dice.ts";
import { checkAllAccountedFor } from "../../../scripts/simulation/accounting.ts";
import { checkConsumed } from "../../../scripts/simulation/delivery_checks.ts";
import { Expectations } from "../../../scripts/simulation/expectations.ts";
import { checkAttempts, checkNamedCauses } from "../../../scripts/simulation/invariants.ts";
import type { RunningNode } from "../../../src/app/node.ts";
import { collect } from "../../../src/base/bytes/bytes.ts";
import { hasCode } from "../../../src/base/errors.ts";
import { DAY_MS } from "../../../src/base/text/units.ts";
import { systemClock } from "../../../src/base/time/clock.ts";
import { counterFlaws } from "../../../src/messages/table/lane_counters.ts";
import { sweepSpool } from "../../../src/store/spool_recovery.ts";
import { inProcessAgent } from "../../support/cluster_lab.ts";
import { arrival, letter } from "../../support/contracts/mailboxes.ts";
import { PostgresLab, postgresTool } from "../../support/postgres.ts";
import { inProcessHub } from "../../support/postgres_hubs.ts";
import { until } from "../../support/wait.ts";

const ROUNDS = 12;
const STEPS_A_ROUND = 12;
const world = { time: { nowMs: 0 }, tally: { count() {} } } as never;
const machine = (name: string, { services }: RunningNode) => ({ name, run: { services } }) as never;

/** Calls again until the database has answered. */
async function insist<T>(call: () => Promise<T>) {
  for (;;) {
    try {
      return await call();
    } catch (error) {
      if (!hasCode(error, "unavailable")) throw error;
      await new Promise((resolve) => setTimeout(resolve, 20));
    }
  }
}

Deno.test("promises 2 to 5, 9 and 10 hold across two hubs that keep losing their database", async (t) => {
  const dice = new Dice(Number(Deno.env.get("SEED") ?? 1));
  await using postgres = await PostgresLab.start();
  // The database's time follows hubs that agree.
  let skippedMs = 0;
  const clock = {
    ...systemClock,
    wallMs: () => systemClock.wallMs() + skippedMs,
    monotonicMs: () => systemClock.monotonicMs() + skippedMs,
  };
  await using a = await inProcessHub(postgres, "a", { clock });
  await using b = await inProcessHub(postgres, "b", { clock });
  const { join_token } = await a.services.enrolment.add({ peer_id: "ward", scopes: ["tunnel:connect"] }, "test");
  await using running = new AsyncDisposableStack();
  const agent = running.use(await inProcessAgent(join(postgres.dir, "ward"), join_token!, [a.url, b.url]));
  const countRows = async () =>
    await postgres.primary.sql(`SELECT tablename AS name, (xpath('//count/text()',
        query_to_xml('SELECT count(*) FROM stowline.' || tablename, false, false, '')))[1]::text::int AS rows
      FROM pg_tables WHERE schemaname = 'stowline' AND tablename <> 'reserve'`);
  const whenNew = new Map((await countRows()).map(({ name, rows }) => [name, rows]));
  const [hub, ward] = [machine("hub", a), machine("ward", agent)];
  const ways = [
    { from: [agent], to: [a, b], peer: "hub", record: new Expectations(ward, hub, world), settled: 0 },
    { from: [a, b], to: [agent], peer: "ward", record: new Expectations(hub, ward, world), settled: 0 },
  ];

  const ackedMs = new Map<undefined, number>();
  /** Promise 9, at each hub. Gives how many waiting lanes had their cause named. */
  async function checkCauses(isPlugged: boolean) {
    let named = 0;
    const fleet = {
      consumers: new Map([hub, machine("hub b", b)].map((each) => [each, { ackedMs }])),
      sitesOf: () => [{ agent: ward, network: { isPlugged } }],
    };
    const now = { time: { nowMs: clock.monotonicMs() }, tally: { count: () => named++ } };
    await insist(() => checkNamedCauses(fleet as never, now as never));
    return named;
  }

  async function send({ from, peer, record }: typeof ways[0]) {
    const count = dice.pick([1, 1, 3, 40]);
    const messages = Array.from({ length: count }, () => ({
      peer,
      channel: dice.pick(["lab", "lab", "alarms"]),
      heading: {
        type: "test",
        correlationId: "",
        contentType: "",
        metadata: dice.random() < 0.02 ? { poison: "" } : {},
      },
      payload: new Uint8Array(count > 1 ? 50 : dice.pick([0, 9000, 1_200_000])).fill(dice.between(0, 255)),
    }));
    const { outbox } = dice.pick(from).services;
    const receipts = await insist(() => outbox.send("test", messages));
    receipts.forEach((receipt, index) => record.noteAccepted(receipt, messages[index]!, 0));
  }

  async function consume(way: typeof ways[0]) {
    const call = <T>(use: (inbox: RunningNode["services"]["inbox"]) => Promise<T>) =>
      insist(() => use(dice.pick(way.to).services.inbox));
    const claimed = await call((inbox) => inbox.claim({ max: dice.between(1, 60), waitMs: 20, leaseMs: 600_000 }));
    const good = claimed.filter(({ heading }) => !("poison" in heading.metadata));
    for (const { receipt } of claimed.filter((message) => !good.includes(message))) {
      assert.equal(await call((inbox) => inbox.nack([receipt], { deadLetter: true, reason: "poison" })), 1);
    }
    for (const message of good) {
      const payload = message.payload ??
        await call(async (inbox) => collect((await inbox.payload(message.receipt)).chunks));
      checkConsumed(way.record, message, payload, undefined);
    }
    assert.equal(await call((inbox) => inbox.ack(good.map(({ receipt }) => receipt))), good.length);
    if (way.peer === "hub" && claimed.length > 0) ackedMs.set(undefined, clock.monotonicMs());
    way.settled += claimed.length;
  }

  for (let round = 0; round < ROUNDS; round++) {
    await until("the agent is connected", () => agent.services.links.all().get("hub")?.connected);
    const cutOne = `SELECT pg_sleep(${dice.random() / 10}); SELECT pg_terminate_backend(pid) FROM
      (SELECT pid FROM pg_stat_activity WHERE application_name LIKE 'stowline%' ORDER BY state_change DESC LIMIT 1) last`;
    const cut = postgresTool("psql", ...postgres.primary.asAdmin, "-c", cutOne);
    for (let step = 0; step < STEPS_A_ROUND || !cut.hasExited; step++) {
      await dice.pick([send, consume])(dice.pick(ways));
    }
    await checkCauses(true);
  }
  await until("all has arrived", async () => {
    for (const way of ways) await consume(way);
    return ways.every(({ record, settled }) => settled >= record.accepted.size);
  }, 120_000);
  await until("the outboxes are empty", async () => {
    const pages = await Promise.all([a, agent].map(({ services }) => services.outbox.list({}, 1)));
    return pages.every(({ messages }) => messages.length === 0);
  });

  for (const { record } of ways) await checkAllAccountedFor(record);
  for (const each of [hub, ward]) await checkAttempts(each);
  assert.deepEqual(counterFlaws(a.services.local.store.db.reader), []);
  const outages = [...a.logged, ...b.logged].filter((line) => line.includes("the database is back"));
  assert(outages.length >= ROUNDS / 2, `only ${outages.length} connections were cut`);

  const { outbox, inbox, local } = a.services;
  await running.disposeAsync();
  await t.step("a lane that waits for a minute has its true cause at both hubs", async () => {
    const stuck = ["lab", "unread"].slice(dice.between(0, 1));
    for (const channel of stuck) {
      const { services } = dice.pick([a, b]);
      const texts = Array.from({ length: dice.pick([1, 40]) }, (_, index) => `${channel}-${index}`);
      await insist(() => services.outbox.send("test", texts.map((text) => ({ ...letter(text), channel }))));
      await insist(() =>
        services.inbox.writerFor("ward").accept(channel, undefined, [arrival(`for no consumer of ${channel}`)])
      );
    }
    await until(
      "the agent is gone",
      () => [a, b].every(({ services }) => !services.links.all().get("ward")?.connected),
    );
    skippedMs += 91_000;
    assert.equal(await checkCauses(false), 4 * stuck.length);
  });

  await t.step("after a week, no table has grown by more than a row for each lane", async () => {
    for (const status of ["pending", "dead_letter"] as const) await outbox.purge({ status }, "test");
    for (const status of ["ready", "dead_letter"] as const) await inbox.purge({ status }, "test");
    skippedMs += 8 * DAY_MS;
    const { db, spool } = local.store;
    await until("no large payload is left", async () => {
      for (const { upkeep } of [local.outbox, local.inbox]) while (await db.write((tx) => upkeep.prune(tx)));
      await db.write((tx) => sweepSpool(tx, spool));
      return db.space.usage().spoolBytes === 0;
    });
    const allowed = (await outbox.lanes()).length + (await inbox.lanes()).length + 2;
    const grown = (await countRows()).filter(({ name, rows }) => rows > whenNew.get(name) + allowed);
    assert.deepEqual(grown, []);
  });
});
