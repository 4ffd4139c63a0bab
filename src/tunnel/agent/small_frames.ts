import type { LargePayload, OutboxReader, Outgoing } from "../../base/message/delivery.ts";
import { asLarge } from "../delivery/as_large.ts";

// A frame takes no more than this part of the limit, so that little of a stream goes unused.
const FRAMES_PER_STREAM = 4;

/** Fits the outbox to a proxy's body limit, stream after stream, and tells whether those streams get anywhere. */
export class SmallFrames {
  /** Where the hub last resumed each channel's large message. */
  readonly #resumed = new Map<string, { id: string; offset: number }>();
  #repeated = false;
  #advanced = false;

  /** Whether the latest stream only sent again what the one before it had sent. */
  get isStuck(): boolean {
    return this.#repeated && !this.#advanced;
  }

  /** The outbox as one stream should see it: batches are small, and a message that would fill a frame goes in chunks. */
  fit(outbox: OutboxReader, limitBytes: number): OutboxReader {
    const frameBytes = Math.floor(limitBytes / FRAMES_PER_STREAM);
    this.#repeated = false;
    this.#advanced = false;
    return {
      channels: () => outbox.channels(),
      backlog: () => outbox.backlog(),
      watch: (listener) => outbox.watch(listener),
      noteInFlight: (...args) => outbox.noteInFlight(...args),
      read: async (channel, afterSequence, maxMessages, maxBytes) => {
        const page = await outbox.read(channel, afterSequence, maxMessages, Math.min(maxBytes, frameBytes));
        return { ...page, messages: page.messages.map((message) => this.#fitMessage(channel, message, frameBytes)) };
      },
      settle: (channel, settlements) => {
        this.#advanced ||= settlements.some(({ outcome }) => outcome.kind !== "unanswered");
        return outbox.settle(channel, settlements);
      },
    };
  }

  #fitMessage(channel: string, message: Outgoing, frameBytes: number): Outgoing {
    const fitted = !message.large && message.content.length > frameBytes ? asLarge(message) : message;
    const { id, large } = fitted;
    if (!large) return fitted;
    const read: LargePayload["read"] = (offset = 0) => {
      const before = this.#resumed.get(channel);
      if (before?.id === id && offset <= before.offset) this.#repeated = true;
      else this.#advanced = true;
      this.#resumed.set(channel, { id, offset });
      return large.read(offset);
    };
    return { ...fitted, large: { size: large.size, sha256: large.sha256, read } };
  }
}
