import { MIB } from "../base/bytes.ts";
import type { Clock } from "../base/clock.ts";
import type { Outgoing } from "../base/delivery.ts";
import { ROW_OVERHEAD_BYTES } from "../channels/message_table.ts";

const MAX_BYTES = 4 * MIB;
// Short, since a purge by another process does not reach what is held here.
const MAX_AGE_MS = 250;

/** Messages that follow the sequence `after` in their lane, with none between. */
interface Stretch {
  readonly lane: number;
  readonly committedMs: number;
  after: number;
  messages: readonly Outgoing[];
}

/** Messages that were committed a moment ago, so that a tunnel which is keeping up need not read and open them again. */
export class FreshMessages {
  /** The oldest first. */
  #stretches: Stretch[] = [];
  #bytes = 0;

  constructor(private readonly clock: Clock) {}

  offer(lane: number, after: number, messages: readonly Outgoing[]): void {
    this.#forgetOld();
    const bytes = bytesOf(messages);
    if (this.#bytes + bytes > MAX_BYTES) return;
    this.#bytes += bytes;
    this.#stretches.push({ lane, after, messages, committedMs: this.clock.monotonicMs() });
  }

  /** Empty unless the message that comes right after `after` is here. */
  take(lane: number, after: number, maxMessages: number, maxBytes: number): Outgoing[] {
    this.#forgetOld();
    const taken: Outgoing[] = [];
    let bytes = 0;
    for (const stretch of this.#stretches) {
      if (stretch.lane !== lane || stretch.after !== after) continue;
      const before = taken.length;
      for (const message of stretch.messages) {
        bytes += message.content.length + ROW_OVERHEAD_BYTES;
        if (taken.length > 0 && (taken.length >= maxMessages || bytes > maxBytes)) break;
        taken.push(message);
      }
      stretch.messages = stretch.messages.slice(taken.length - before);
      stretch.after = after = taken.at(-1)!.sequence;
      if (stretch.messages.length > 0) break;
    }
    this.#bytes -= bytesOf(taken);
    if (taken.length > 0) this.#stretches = this.#stretches.filter((stretch) => stretch.messages.length > 0);
    return taken;
  }

  #forgetOld(): void {
    const oldestMs = this.clock.monotonicMs() - MAX_AGE_MS;
    while (this.#stretches[0] && this.#stretches[0].committedMs < oldestMs) {
      this.#bytes -= bytesOf(this.#stretches.shift()!.messages);
    }
  }
}

function bytesOf(messages: readonly Outgoing[]): number {
  return messages.reduce((sum, { content }) => sum + content.length + ROW_OVERHEAD_BYTES, 0);
}
