// The promises that are checked against a whole node: 5, 9 and 10. Those about each message are in
// delivery_checks.ts and accounting.ts.
import assert from "node:assert/strict";
import { readStatusAndLanes } from "../../src/app/status.ts";
import { KIB } from "../../src/base/bytes/bytes.ts";
import type { Box, Problem } from "../../src/health/problem.ts";
import { type LaneSummary, totalOf } from "../../src/messages/mailbox.ts";
import type { Fleet } from "./fleet.ts";
import type { Machine } from "./machine.ts";
import type { NewMachine } from "./new_fleet.ts";
import { countRows } from "./tables.ts";
import type { World } from "./world.ts";

const MINUTE_MS = 60_000;
const LOSS_KINDS = ["dead_letters", "messages_dropped", "gap"];
const LINK_KINDS = ["link_down", "peer_never_joined"];
const ID_TABLES = ["inbox_ranges", "inbox_seen", "inbox_seen_runs"];
const HISTORY_TABLES = ["history", "history_events"];
/** What a store may have grown by for good: pages that are part full, and free ones that are not worth returning. */
const SLACK_BYTES = 400 * KIB;

/** Promise 5: nothing that waits has used an attempt. */
export async function checkAttempts({ run }: Machine): Promise<void> {
  for (const { id, attempts } of (await run.services.outbox.list({ status: "retryable" }, 10)).messages) {
    assert.equal(attempts, 0, `Promise 5: an outage used up attempts of ${id}.`);
  }
}

/** Promise 9: a lane that has waited over a minute, or holds dead letters, has a problem, and no false one. */
export async function checkNamedCauses(fleet: Fleet, { time, tally }: World): Promise<void> {
  for (const [machine, consumer] of fleet.consumers) {
    const { status: { problems }, lanes } = await readStatusAndLanes(machine.run.services);
    for (const box of ["outbox", "inbox"] as const) {
      for (const lane of lanes[box]) {
        const name = `the ${box} lane ${lane.peer}/${lane.channel} of ${machine.name}`;
        const kinds = kindsAbout(problems, box, lane);
        const hidesDead = lane.counts.dead_letter > 0 && !kinds.includes("dead_letters");
        assert(!hidesDead, `Promise 9: the dead letters in ${name} do not show.`);
        if ((lane.oldestMs ?? 0) < MINUTE_MS) continue;

        const causes = kinds.filter((kind) => !LOSS_KINDS.includes(kind));
        assert(causes.length > 0, `Promise 9: ${name} has waited over a minute with no named cause.`);
        const { network } = fleet.sitesOf(machine).find(({ agent }) => agent === machine || agent.name === lane.peer)!;
        const isFalse = box === "outbox"
          ? !network.isPlugged && !causes.some((kind) => LINK_KINDS.includes(kind))
          : causes.includes("draining") &&
            time.nowMs - (consumer.ackedMs.get(lane.consumer) ?? -Infinity) > 1.5 * MINUTE_MS;
        assert(!isFalse, `Promise 9: ${causes.join(" and ")} is not why ${name} waits.`);
        tally.count("cause named");
      }
    }
  }
}

/** Tells whether a message is in a gap that the status of its sender and that of its receiver both show. */
export async function gapsShown(
  from: Machine,
  to: Machine,
): Promise<(message: { channel: string; sequence: number }) => boolean> {
  if (!to.wasRestored) return () => false;
  const ends = [await gapsOf(from, "outbox", to.name), await gapsOf(to, "inbox", from.name)];
  return ({ channel, sequence }) =>
    ends.every((gaps) => gaps.some((gap) => gap.channel === channel && gap.first <= sequence && sequence <= gap.last));
}

/** As an operator reads them. */
async function gapsOf(
  { run }: Machine,
  box: Box,
  peer: string,
): Promise<{ channel?: string; first: number; last: number }[]> {
  const { status: { problems } } = await readStatusAndLanes(run.services);
  return problems.filter(({ kind, about }) => kind === "gap" && about.box === box && about.peer === peer)
    .map(({ about: { channel }, cause }) => {
      const [, first, last] = /sequences (\d+) to (\d+)/.exec(cause) ?? [];
      return { channel, first: Number(first), last: Number(last) };
    });
}

/** Promise 10: how a node that has finished its work still exceeds its bound. Undefined if it does not. */
export async function excessOf(machine: Machine, fleet: Fleet, whenNew: NewMachine): Promise<string | undefined> {
  const { name, run, database } = machine;
  const { outbox, inbox, local } = run.services;
  const outgoing = await outbox.lanes();
  const incoming = await inbox.lanes();
  const held = totalOf(outgoing, "dead_letter") + totalOf(incoming, "dead_letter") + totalOf(incoming, "ready");
  // A sender that went back in time releases its old ids only as its sequence passes them again.
  const unreleased = fleet.into(machine).reduce((sum, each) => sum + each.countExcused("sender restored"), 0);
  // Whatever the tables are, each may have a row for each lane and for each message that is still held.
  const lanes = [...await outbox.lanes("all"), ...await inbox.lanes("all")];
  const allowed = lanes.length + held + unreleased + 2;
  // A gap stays until an operator has seen it, and holds at least one message or outcome that a restore took.
  const mayBeInGaps = [...fleet.into(machine), ...fleet.outOf(machine).map(({ expectations }) => expectations)]
    .reduce((sum, each) => sum + each.countExcused("receiver restored") + each.countExcused("sender restored"), 0);
  for (const [table, rows] of countRows(database)) {
    const added = rows - (whenNew.rowCounts.get(table) ?? 0);
    if (table === "gaps" && added <= mayBeInGaps) continue;
    if (added > 0 && HISTORY_TABLES.includes(table)) return `${name} keeps ${added} rows in ${table} after their time.`;
    if (added > allowed && !(ID_TABLES.includes(table) && await isHeldByExpired(machine, fleet))) {
      return `${name} keeps ${added} more rows in ${table} than when it was new, and may keep ${allowed}.`;
    }
  }
  if (held > 0) return undefined;
  const { databaseBytes, spoolBytes } = local.store.db.space.usage();
  const grownBytes = databaseBytes + spoolBytes - whenNew.databaseBytes;
  return grownBytes > SLACK_BYTES ? `${name} holds no message, and has grown by ${grownBytes} bytes.` : undefined;
}

/** True while a sender has an expired dead letter. Its later ids then stay, up to a bound that no seed reaches. */
async function isHeldByExpired(machine: Machine, fleet: Fleet): Promise<boolean> {
  for (const { from } of fleet.into(machine)) {
    const { messages } = await from.run.services.outbox.list({ status: "dead_letter", peer: machine.name }, 100_000);
    if (messages.some(({ cause }) => cause === "expired")) return true;
  }
  return false;
}

function kindsAbout(problems: readonly Problem[], box: Box, { peer, channel, consumer }: LaneSummary<never>): string[] {
  return problems.filter(({ about }) => about.box === box && about.peer === peer && about.channel === channel)
    .filter(({ about }) => about.consumer === consumer)
    .map(({ kind }) => kind);
}
