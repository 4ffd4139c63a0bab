import { createHash } from "node:crypto";
import type { StowlineNode } from "../harness/stowline_node.ts";
import type { Handout, Sighting } from "./reconcile.ts";

export const CHANNELS = ["single", "batch", "stream", "large", "mixed"] as const;

/** One channel in one direction, and all that was seen at its two ends. */
export class Lane {
  readonly accepted: Sighting[] = [];
  readonly handouts: Handout[] = [];
  readonly receivedIds: Set<string> = new Set();
  /** Requests that a kill cut off, and that were made again. */
  resends = 0;
  largeMessages = 0;

  constructor(readonly from: StowlineNode, readonly to: StowlineNode, readonly channel: (typeof CHANNELS)[number]) {}

  get name(): string {
    return `${this.from.name}/${this.channel}`;
  }

  /** Accepted, and not yet handed to the consumer. */
  get underWay(): number {
    return Math.max(0, this.accepted.length - this.receivedIds.size);
  }
}

export function digestOf(payload: Uint8Array): string {
  return createHash("sha256").update(payload).digest("base64");
}

/** An answer that no fault excuses. Any other error is taken for a node that was killed. */
export class Refusal extends Error {}

export async function expectOk(response: Response): Promise<Response> {
  if (response.ok) return response;
  throw new Refusal(`${new URL(response.url).pathname} answered ${response.status}: ${await response.text()}`);
}
