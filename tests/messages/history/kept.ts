// A sender and a receiver that both keep the channel `lab`.
import { SqliteHistory } from "../../../src/messages/history/sqlite_history.ts";
import { type Boxes, consumeAll, deliver, openBoxes, range } from "../../support/boxes.ts";
import { utf8 } from "../../support/stores.ts";

export const HOUR_MS = 3_600_000;

export async function openKeeping(policy = {}, settings = "") {
  const boxes = await openBoxes(settings);
  await boxes.channels.add("lab", { keep_ms: HOUR_MS, ...policy }, "test");
  return boxes;
}

export function historyOf(boxes: Boxes) {
  return new SqliteHistory({ ...boxes, intake: boxes.outbox.intake, keptFiles: boxes.outbox.keptFiles });
}

export function order(n: number, more = {}) {
  const heading = {
    type: n % 2 ? "odd" : "even",
    correlationId: `order-${n}`,
    contentType: "",
    metadata: { control_id: `MSG${n}`, patient: `P${n}`, ward: `ward ${n % 3}` },
  };
  return { peer: "hub", channel: "lab", heading, payload: utf8(`result ${n}`), ...more };
}

/** Sends orders in one commit, delivers them and has them consumed. Returns their ids. */
export async function pass(site: Boxes, hub: Boxes, first: number, count: number, more = {}) {
  const receipts = await site.outbox.send("test", range(first, count).map((n) => order(n, more)));
  await deliver(site, hub);
  await consumeAll(hub);
  return receipts.map(({ id }) => id);
}

/** One round of the history's chores. */
export async function tidy({ historyUpkeep, store: { db } }: Boxes) {
  for (const step of [(tx) => historyUpkeep.prune(tx), ...historyUpkeep.dueSteps()]) while (await db.write(step));
}

/** The numbers of the orders that a filter finds, the newest first. */
export async function found(boxes: Boxes, filter = {}, pageSize = 1000) {
  const numbers = [];
  for (let cursor: string | undefined, isFirst = true; isFirst || cursor; isFirst = false) {
    const page = await historyOf(boxes).list(filter, pageSize, cursor);
    numbers.push(...page.messages.map(({ heading }) => Number(heading?.correlationId.slice("order-".length))));
    cursor = page.next;
  }
  return numbers;
}

export async function stepsOf(boxes: Boxes, id: string) {
  const { trail } = await historyOf(boxes).trace(id);
  return trail.map(({ step, consumer, detail, times }) =>
    [step, consumer, detail, times > 1 && times].filter(Boolean).join(": ")
  );
}
