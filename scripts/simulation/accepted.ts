// What the simulation knows of one message.
import { KIB } from "../../src/base/bytes/bytes.ts";
import type { NewMessage } from "../../src/messages/outbox/outbox.ts";
import type { Machine } from "./machine.ts";

export type SimulatedMessage = NewMessage & { readonly payload: Uint8Array };

/** What has happened to a message that excuses it from a promise. */
export type Excuse =
  | "poison"
  | "oversized"
  | "damage"
  | `abandoned by ${string}`
  | "bundled"
  | "sender restored"
  | "newer than the sender's backup"
  | "receiver restored"
  | "gap unknowable"
  | "resend held up"
  | "report damaged"
  | "lost report unknowable";

/** The steady clock may gain up to a second at each start. */
export const CLOCK_SLACK_MS = 10_000;

/** What a message's row may take beside its payload. */
export const ROW_SLACK_BYTES = 3 * KIB;

/** True if messages that are sent together are about as large as their channel's `max_bytes` on a node, or larger. */
export function mayNeverFit(messages: readonly SimulatedMessage[], { run }: Machine): boolean {
  return [...Map.groupBy(messages, ({ channel }) => channel)].some(([channel, own]) => {
    const bytes = own.reduce((sum, { payload }) => sum + payload.length + ROW_SLACK_BYTES, 0);
    return bytes > (run.services.channels.get(channel)?.max_bytes ?? Infinity);
  });
}

/** A message that its sender has accepted. */
export interface Accepted {
  readonly channel: string;
  readonly sequence: number;
  readonly checksum: number;
  /** Its place in the sender's order, which goes on rising when a restore hands out a sequence again. */
  readonly place: number;
  readonly sentMs: number;
  readonly expiresMs: number;
  readonly wantsOutcome: boolean;
  readonly excuses: Set<Excuse>;
}

/** A message or a channel, as one consumer has it. */
export function keyOf(what: string, consumer?: string): string {
  return `${what} ${consumer ?? ""}`;
}
