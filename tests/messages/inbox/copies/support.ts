import { deliver, listAll, openBoxes } from "../../../support/boxes.ts";
import { message, text, utf8 } from "../../../support/stores.ts";

export const LEASE_MS = 1000;

/** A site, and a hub whose channel `lab` has this policy. */
export async function openLab(policy, settings = "") {
  const site = await openBoxes();
  const hub = await openBoxes(settings);
  await hub.channels.add("lab", policy, "test");
  const lab = {
    site,
    hub,
    async send(payloads: unknown[], more = {}) {
      await site.outbox.send("app", payloads.map((payload) => ({ ...message(utf8(`${payload}`), "lab"), ...more })));
      await deliver(site, hub);
    },
    claim: (consumer?: string, max = 1000) =>
      hub.inbox.claim({ max, waitMs: 0, leaseMs: LEASE_MS, consumer, channels: ["lab"] }),
    /** Claims and acks all that is ready, and returns the payloads as numbers. */
    async drain(consumer?: string) {
      const all = [];
      for (let claimed; (claimed = await lab.claim(consumer)).length > 0; all.push(...numbers(claimed))) {
        await hub.inbox.ack(receipts(claimed));
      }
      return all;
    },
    change: (policy) => hub.channels.update("lab", policy, "test"),
    /** Each held copy as `SEQUENCE CONSUMER STATUS`. */
    held: async (status?) =>
      (await listAll(hub.inbox, status, 2)).map((each) => `${each.sequence} ${each.consumer ?? "-"} ${each.status}`),
    async [Symbol.asyncDispose]() {
      await using _site = site;
      await using _hub = hub;
    },
  };
  return lab;
}

export const receipts = (claimed) => claimed.map(({ receipt }) => receipt);
export const numbers = (claimed) => claimed.map(({ payload }) => Number(text(payload)));
