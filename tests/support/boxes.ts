// An outbox and an inbox on a real store, with a clock that moves only when a test says so.
import { systemClock } from "../../src/base/time/clock.ts";
import type { Mailbox } from "../../src/messages/mailbox.ts";
import { sql } from "../../src/store/sql.ts";
import { Site } from "./stores.ts";

/** `settings` continue the config's `[storage]` section. */
export async function openBoxes(settings = "") {
  const site = new Site(`durability = "relaxed"\n${settings}`);
  const time = { ms: 0 };
  const clock = { ...systemClock, monotonicMs: () => time.ms, wallMs: () => 1e12 + time.ms, uptimeMs: () => time.ms };
  Object.assign(site.runtime, { clock });
  let services = await site.open();
  const read = (text: string) => services.local.store.db.reader.all(sql(text, []));
  const boxes = {
    ...services.local,
    site,
    time,
    read,
    /** The span of each row of a table. */
    rows: (table: string) => read(`SELECT span FROM ${table}`).map(({ span }) => span),
    /** As a new process. `meanwhile` runs while the store is closed. */
    async restart(meanwhile = () => {}) {
      await services[Symbol.asyncDispose]();
      meanwhile();
      services = await site.open();
      Object.assign(boxes, services.local);
    },
    /** One round of the chores that a running node does. */
    async tidy() {
      const { outbox, inbox, store: { db } } = boxes;
      for (const { upkeep } of [outbox, inbox]) {
        for (const step of [(tx) => upkeep.prune(tx), ...upkeep.dueSteps()]) while (await db.write(step));
      }
    },
    async [Symbol.asyncDispose]() {
      await services[Symbol.asyncDispose]();
      await using _ = site;
    },
  };
  return boxes;
}

export type Boxes = Awaited<ReturnType<typeof openBoxes>>;

export async function listAll<S extends string>(box: Mailbox<S>, status?: S, pageSize = 100) {
  const all = [];
  for (let cursor: string | undefined = ""; cursor !== undefined;) {
    const page = await box.list({ status }, pageSize, cursor);
    all.push(...page.messages);
    cursor = page.next;
  }
  return all;
}

/** Carries all that waits in one outbox to an inbox, as the delivery loop would. Returns what it sent. */
export async function deliver(from: Boxes, to: Boxes, { settles = true } = {}) {
  const reader = from.outbox.readerFor("hub");
  const writer = to.inbox.writerFor("site");
  const sent = [];
  for (const { channel } of await reader.channels()) {
    for (let after = 0;;) {
      const { messages } = await reader.read(channel, after, 500, 1 << 20);
      if (messages.length === 0) break;
      const verdicts = await writer.accept(channel, undefined, messages);
      const settlements = messages.map((message, index) => ({ ...message, outcome: verdicts[index] }));
      if (settles) await reader.settle(channel, settlements);
      sent.push(...messages.map((message) => ({ ...message, channel })));
      after = messages.at(-1).sequence;
    }
  }
  return sent;
}

/** Claims and acks all that is ready. */
export async function consumeAll({ inbox }: Boxes) {
  const all = [];
  for (;;) {
    const claimed = await inbox.claim({ max: 1000, waitMs: 0, leaseMs: 1000 });
    if (claimed.length === 0) return all;
    await inbox.ack(claimed.map(({ receipt }) => receipt));
    all.push(...claimed);
  }
}

export const range = (first: number, count: number) => Array.from({ length: count }, (_, index) => first + index);
