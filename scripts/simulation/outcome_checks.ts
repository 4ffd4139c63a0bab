// What `confirm` promises.
import assert from "node:assert/strict";
import { DAY_MS } from "../../src/base/text/units.ts";
import { CLOCK_SLACK_MS } from "./accepted.ts";
import type { Expectations } from "./expectations.ts";
import { gapsShown } from "./invariants.ts";
import { DROPPING_CHANNEL } from "./new_fleet.ts";
import type { World } from "./world.ts";

/** How long a node keeps an outcome at least. */
const KEPT_MS = 7 * DAY_MS;

/** At any time: no outcome says `consumed` before each consumer has had the message. */
export async function checkNoEarlyOutcome(expectations: Expectations): Promise<void> {
  for (const [id, { wantsOutcome }] of expectations.accepted) {
    if (!wantsOutcome || expectations.wasEverConsumed(id)) continue;
    const { outcome } = await expectations.from.run.services.outbox.find(id) ?? {};
    assert(outcome?.state !== "consumed", `Outcome: ${id} is consumed, and a consumer has not had it.`);
  }
}

/** Once all has drained: each outcome agrees with what the consumers did, and none still waits. */
export async function checkOutcomes(expectations: Expectations, { time, tally }: World): Promise<void> {
  await checkNoEarlyOutcome(expectations);
  const isInGap = await gapsShown(expectations.from, expectations.to);
  for (const [id, accepted] of expectations.accepted) {
    const { wantsOutcome, channel, sentMs, excuses } = accepted;
    if (excuses.has("newer than the sender's backup")) continue;
    const { outcome } = await expectations.from.run.services.outbox.find(id) ?? {};
    if (!wantsOutcome) {
      assert(!outcome, `Outcome: ${id} has one, and did not ask for it.`);
      continue;
    }
    const isConsumed = expectations.isConsumed(id);
    const mayLackReport = excuses.has("sender restored") || excuses.has("report damaged");
    if (!outcome) {
      const mayBeRemoved = (!isConsumed || mayLackReport) &&
        (channel === DROPPING_CHANNEL || expectations.purgedUnsent.has(id));
      assert(mayBeRemoved || sentMs + KEPT_MS < time.nowMs + CLOCK_SLACK_MS, `Outcome: ${id} has none.`);
    } else if (outcome.state === "consumed") {
      tally.count("outcome: consumed");
    } else if (outcome.state === "refused") {
      assert(outcome.reason && (!isConsumed || mayLackReport), `Outcome: ${id} is refused, and was consumed.`);
      tally.count("outcome: refused");
    } else {
      const isMessageLost = excuses.has("receiver restored") && !await expectations.hasArrived(id);
      if (outcome.state === "unconfirmed") {
        assert(mayLackReport || isMessageLost, `Outcome: ${id} stays unconfirmed, and nothing was lost.`);
        tally.count("outcome lost to a restore or to damage");
      } else {
        const isUnknowable = excuses.has("lost report unknowable") ||
          (isMessageLost && excuses.has("gap unknowable") && !isInGap(accepted));
        assert(isUnknowable, `Outcome: ${id} stays waiting for ever (${[...excuses].join(", ")}).`);
      }
    }
  }
}
