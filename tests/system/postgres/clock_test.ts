import assert from "node:assert/strict";
import type { Services } from "../../../src/app/services.ts";
import { systemClock } from "../../../src/base/time/clock.ts";
import { arrival, claim, letter } from "../../support/contracts/mailboxes.ts";
import { openHub, quietRuntime } from "../../support/in_process.ts";
import { PostgresLab } from "../../support/postgres.ts";
import { inProcessHub } from "../../support/postgres_hubs.ts";
import { until } from "../../support/wait.ts";

const HOUR_MS = 3_600_000;

const timeAt = ({ local }: Services) => local.store.db.write(() => local.store.db.steady.now());

Deno.test("the cluster's time does not follow a jump of the server's calendar", async (t) => {
  await using postgres = await PostgresLab.start();
  // The time is the calendar's distance from this column.
  const jump = (ms: number) => postgres.primary.sql(`UPDATE stowline.steady_clock SET wall_ms = wall_ms - (${ms})`);
  const serverTime = async () =>
    Number((await postgres.primary.sql("SET search_path = stowline; SELECT steady_tick() AS tick"))[0].tick);
  const isSane = (tick: number) => tick >= 0 && tick < HOUR_MS / 2;

  await t.step("a lease holds through a jump in either direction", async () => {
    await using a = await openHub(postgres.settings());
    await using b = await openHub(postgres.settings());
    await a.subject.inbox.writerFor("ward").accept("lab", undefined, [arrival("one")]);
    assert.equal((await claim(a.subject.inbox, { leaseMs: HOUR_MS / 2 })).length, 1);
    for (const ms of [HOUR_MS, -2 * HOUR_MS]) {
      await jump(ms);
      assert.deepEqual(await claim(b.subject.inbox), []);
      await a.subject.outbox.send("test", [letter("any commit sets the time")]);
      assert([await serverTime(), await timeAt(a.subject), await timeAt(b.subject)].every(isSane));
    }
  });

  await t.step("an idle hub undoes it", async () => {
    await using _ = await inProcessHub(postgres, "idle");
    await jump(HOUR_MS);
    await until("the time is set", async () => isSane(await serverTime()));
  });

  await t.step("with no hub running, it does not go back before the last mark", async () => {
    await jump(-HOUR_MS);
    await using hub = await openHub(postgres.settings());
    await hub.subject.outbox.send("test", [letter("any")]);
    assert([await serverTime(), await timeAt(hub.subject)].every(isSane));
  });

  await t.step("a hub whose own clock stood still follows the others", async () => {
    let lostMs = 0;
    const clock = { ...systemClock, monotonicMs: () => systemClock.monotonicMs() - lostMs };
    await using hub = await openHub(postgres.settings(), quietRuntime([], { clock }));
    lostMs = HOUR_MS;
    await hub.subject.outbox.send("test", [letter("any")]);
    assert([await serverTime(), await timeAt(hub.subject)].every(isSane));
  });
});
