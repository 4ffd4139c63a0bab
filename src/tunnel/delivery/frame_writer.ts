import { collect, MIB } from "../../base/bytes/bytes.ts";
import { decodeContent } from "../../base/message/content.ts";
import type { LargePayload, Outcome, Outgoing } from "../../base/message/delivery.ts";
import { formatSize } from "../../base/text/units.ts";
import { type Grouping, toBatch } from "../wire/batches.ts";
import { batchFrame, chunkFrame } from "../wire/bulk_frames.ts";
import { BATCH, CHUNKS, type CommonFrame, LANES, RUNS, toEnvelope } from "../wire/envelopes.ts";
import { toChain } from "../wire/lanes.ts";
import { asLarge } from "./as_large.ts";
import type { MessageFrame } from "./compression.ts";

// gRPC's usual limit on a frame, for a peer that states none.
const DEFAULT_FRAME_BYTES = 4 * MIB;
// A plain envelope is held in memory whole, so there is a limit whatever the peer states.
const MAX_PLAIN_BYTES = 32 * MIB;
/** An envelope's fields around the content, generously. */
export const ENVELOPE_BYTES = 512;

/** What the peer's heartbeat said. */
export interface PeerFeatures {
  readonly features: readonly string[];
  /** 0: not stated. */
  readonly maxMessageBytes: number;
}

/** How a message can travel to this peer: not yet, in the normal way, in chunks, or not at all. */
export type SendMethod = "wait" | "whole" | "chunks" | Extract<Outcome, { reason: string }>;

/** Chooses the frames that this peer understands. */
export class FrameWriter {
  /** Undefined until its heartbeat arrives, or it is clear that none will. */
  peerFeatures: PeerFeatures | undefined;
  /** Large messages wait a moment for the heartbeat, since chunks can be resumed and an envelope cannot. */
  patient = true;
  /** What has to come first. No message is sent while there is any. */
  readonly holds = new Set<"gap report" | "size test">();
  /** A message of this size, by `sizeOf`, is known to make the peer drop the stream. */
  refusedBytes = Infinity;

  constructor(
    private readonly send: (frame: CommonFrame) => void,
    private readonly sendMessages: (frame: MessageFrame) => void,
  ) {}

  /** True once the peer has named this feature. */
  has(feature: string): boolean {
    return this.peerFeatures?.features.includes(feature) ?? false;
  }

  /** What may travel under one id to this peer. */
  get grouping(): Grouping {
    if (!this.has(BATCH) || !this.has(RUNS)) return "none";
    return this.has(LANES) ? "lanes" : "runs";
  }

  /** How a message can travel to this peer. */
  methodFor(message: Outgoing): SendMethod {
    const { content, large } = message;
    if (this.has(large ? CHUNKS : BATCH)) return large ? "chunks" : "whole";
    const bytes = sizeOf(message);
    if (bytes >= this.refusedBytes) {
      return {
        kind: "too_large",
        reason: `The receiver drops the stream at any frame of ${formatSize(bytes)}: too large.`,
      };
    }
    if (!this.peerFeatures) {
      return large && (this.patient || bytes + ENVELOPE_BYTES > DEFAULT_FRAME_BYTES) ? "wait" : "whole";
    }
    const stated = this.peerFeatures.maxMessageBytes;
    const limit = Math.min(stated || DEFAULT_FRAME_BYTES - ENVELOPE_BYTES, MAX_PLAIN_BYTES);
    if (bytes <= limit) return "whole";
    const size = large?.size ?? decodeContent(content).payload.length;
    if (stated > 0 && size <= limit) return "whole";
    const reason = `Its ${formatSize(size)} are too large for the receiver, whose limit is ${formatSize(limit)}.`;
    return { kind: "too_large", reason };
  }

  /** The messages, with the first one above `maxBytes` as a large one, if the peer takes chunks or may yet say so. */
  fit(messages: readonly Outgoing[], maxBytes: number): readonly Outgoing[] {
    if (maxBytes === Infinity || (this.peerFeatures && !this.has(CHUNKS))) return messages;
    const index = messages.findIndex(({ large, content }) => !large && content.length > maxBytes);
    return index < 0 ? messages : [...messages.slice(0, index), asLarge(messages[index]!)];
  }

  /** Sends small messages, in the groups that `groupsOf` made with `grouping`. */
  sendSmall(channel: string, after: string | undefined, groups: readonly Outgoing[][]): void {
    if (this.has(BATCH)) {
      const bytes = batchFrame(toBatch(channel, after, groups, this.grouping));
      return this.sendMessages({ channel, firstId: groups[0]![0]!.id, bytes });
    }
    const messages = groups.flat();
    const withChain = !this.peerFeatures;
    messages.forEach((message, index) => {
      this.send(toEnvelope(channel, message, { after: messages[index - 1]?.id ?? after, withChain }));
    });
  }

  /** Sends a large message in one plain envelope. */
  async sendWhole(channel: string, message: Outgoing, large: LargePayload): Promise<void> {
    this.send(toEnvelope(channel, message, { payload: await collect(large.read()), withChain: !this.peerFeatures }));
  }

  /** Announces a large message that will come in chunks. */
  offer(channel: string, message: Outgoing, { size, sha256 }: LargePayload): void {
    const { id, sequence, ttlMs = 0, content } = message;
    const value = {
      messageId: id,
      channel,
      sequence: BigInt(sequence),
      ttlMs: BigInt(ttlMs),
      content,
      size: BigInt(size),
      sha256,
      chain: this.has(LANES) ? toChain(message) : undefined,
    };
    this.send({ control: { case: "offer", value } });
  }

  sendChunk(channel: string, messageId: string, offset: number, data: Uint8Array): void {
    this.sendMessages({ channel, firstId: messageId, bytes: chunkFrame(messageId, offset, data) });
  }
}

/** A message's size with its heading, wherever its payload is. */
export function sizeOf({ content, large }: Outgoing): number {
  return content.length + (large?.size ?? 0);
}
