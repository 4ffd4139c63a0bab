import type { Heading } from "../../base/message/content.ts";
import type { NewMessage } from "../outbox/outbox.ts";

/** What this node says to a peer on an own channel. */
export interface NewOwnMessage<Payload = NewMessage["payload"]> extends Partial<Heading> {
  readonly peer: string;
  /** For several peers, `toMany` gives this and `peer`. */
  readonly group?: NewMessage["group"];
  readonly channel: string;
  readonly payload: Payload;
  readonly ttlMs?: number;
}

/** What a peer has said on an own channel. All of it but `from` is the peer's word, and has to be checked. */
export interface OwnMessage extends Heading {
  readonly id: string;
  readonly from: string;
  /** 1 unless its handler has failed on it before. */
  readonly attempt: number;
  readonly size: number;
  /** Absent for a large message. */
  readonly payload?: Uint8Array;
  /** The payload, whether small or large. */
  chunks(): AsyncIterable<Uint8Array>;
}

/** Acts on one message. It can be called again for the same one. The signal aborts when the node stops. */
export type OwnHandler = (message: OwnMessage, stopping: AbortSignal) => Promise<unknown>;
