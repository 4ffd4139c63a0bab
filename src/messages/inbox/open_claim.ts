// What a claim is gathered with, whether a lane's state is in its rows or in a consumer's copies.
import { MIB } from "../../base/bytes/bytes.ts";
import type { Content } from "../../base/message/content.ts";
import type { RowMember } from "../table/members.ts";
import type { LaneName } from "../table/room.ts";
import type { ClaimedMessage, ClaimRequest } from "./inbox.ts";

/** A claim that holds this much content takes no more. */
export const MAX_CLAIM_BYTES = 8 * MIB;
/** The reason of a failure where the consumer said nothing. */
export const LEASE_RAN_OUT = "Its lease ran out before the consumer acknowledged it.";

/** One claim, as it is gathered. */
export interface OpenClaim {
  readonly token: string;
  readonly nowTick: number;
  readonly leaseMs: number;
  readonly mayHold: ClaimRequest["mayHold"];
  readonly taken: { position: number; message: ClaimedMessage }[];
  bytes: number;
}

/** A lane in which messages wait for the claim's consumer. */
export interface LaneOffer {
  /** The position of the message that comes next. */
  readonly head: number;
  /** When that message is free. */
  readonly freeTick: number;
  /** How often that message has failed. */
  readonly attempts: number;
  readonly waiting: number;
  /** How many messages at the head may hold the one that a consumer dies on. */
  readonly suspects: number;
  /** Leases up to `share` messages. */
  take(share: number, claim: OpenClaim): void;
}

/** A message of an opened row, as its consumer gets it. */
export function claimedMessage(
  { peer, channel }: LaneName,
  { id, sequence, size }: RowMember,
  { type, correlationId, contentType, metadata, marks, payload }: Content,
  row: { readonly spool: string | null; readonly expires_tick: number | null },
  nowTick: number,
  receipt: string,
  attempt: number,
): ClaimedMessage {
  const heading = { type, correlationId, contentType, metadata };
  const inline = row.spool === null ? payload : undefined;
  const message = { receipt, id, from: peer, channel, sequence, attempt, heading, size, payload: inline };
  if (!marks) return message;
  const expiresInMs = row.expires_tick === null ? undefined : row.expires_tick - nowTick;
  return { ...message, heading: { ...heading, marks }, expiresInMs };
}
