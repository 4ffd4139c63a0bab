import { collect, concat, KIB, randomBytes } from "../../base/bytes/bytes.ts";
import { MAX_INLINE_BYTES } from "../../base/message/delivery.ts";
import { sha256Hex } from "../../crypto/hash.ts";
import { DEFAULT_LEASE_MS, MAX_CLAIM } from "../../messages/inbox/inbox.ts";
import type { Services } from "../../app/services.ts";

const HEADING = { type: "selftest", correlationId: "", contentType: "", metadata: {} };

/** What was sent in one direction, and what came of it. Each entry is a message's id and its payload's hash. */
export class SelftestTraffic {
  readonly sent: string[] = [];
  readonly received: string[] = [];

  constructor(private readonly receiver: string) {}

  async send({ outbox }: Services, count: number, withLarge = false): Promise<void> {
    const payloads: Uint8Array[] = Array.from({ length: count }, () => randomBytes(256));
    const blocks = MAX_INLINE_BYTES / (64 * KIB) + 1;
    if (withLarge) payloads[count >> 1] = concat(Array.from({ length: blocks }, () => randomBytes(64 * KIB)));
    const messages = payloads.map((payload) => ({ peer: this.receiver, channel: "test", heading: HEADING, payload }));
    const receipts = await outbox.send("selftest", messages);
    this.sent.push(...receipts.map(({ id }, index) => `${id} ${sha256Hex(payloads[index]!)}`));
  }

  /** Consumes all that is in the inbox now. */
  async receive({ inbox }: Services): Promise<void> {
    for (;;) {
      const messages = await inbox.claim({ max: MAX_CLAIM, waitMs: 0, leaseMs: DEFAULT_LEASE_MS });
      if (messages.length === 0) return;
      for (const { id, payload, receipt } of messages) {
        this.received.push(`${id} ${sha256Hex(payload ?? await collect((await inbox.payload(receipt)).chunks))}`);
      }
      await inbox.ack(messages.map(({ receipt }) => receipt));
    }
  }

  /** What went wrong, in words. Undefined if each message came once, whole and in order. */
  discrepancy(): string | undefined {
    const { sent, received } = this;
    if (sent.join() === received.join()) return undefined;
    const arrived = new Set(received);
    const missing = sent.filter((entry) => !arrived.has(entry)).length;
    const repeated = received.length - arrived.size;
    const what = missing + repeated > 0 ? `${missing} are missing or altered, and ${repeated} came twice` : undefined;
    return `Of ${sent.length} messages to the ${this.receiver}, ${what ?? "some are out of order"}.`;
  }
}
