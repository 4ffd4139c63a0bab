// What the two ends do with a gap once its sender has sent it again.
import * as v from "valibot";
import type { AuditRecorder } from "../../audit/audit_log.ts";
import { StowlineError } from "../../base/errors.ts";
import { GAP_FILLED } from "../../base/message/own_channels.ts";
import { COUNT, type Shape, TEXT } from "../../base/shapes.ts";
import type { Store } from "../../store/open.ts";
import { sql, type Transaction } from "../../store/sql.ts";
import type { OwnChannels } from "../own/own_channels.ts";
import { addGap, type Gap } from "./gap_list.ts";

const FILLING = v.object({ channel: TEXT, last_sequence: COUNT, lacking_through: COUNT, messages: COUNT });

// The row goes, so that the same gap is found and filled again after a second restore.
const deleteGap = sql(
  "DELETE FROM gaps WHERE peer = ? AND box = ? AND channel = ? AND last_sequence = ?",
  ["text", "text", "text", "int"],
);
const selectGap = sql(
  "SELECT first_sequence, cleared FROM gaps WHERE peer = ? AND box = ? AND channel = ? AND last_sequence = ?",
  ["text", "text", "text", "int"],
  { first_sequence: "int", cleared: "int" },
);

/** Says that the gap which ends in `last_sequence` has been sent again, all but the part up to `lacking_through`. */
export type GapFilling = Shape<typeof FILLING>;

/** Acts on each peer's word that it has filled a gap, until the result is disposed of. */
export function closeFilledGaps(
  { own, audit, store: { db } }: { own: OwnChannels; audit: AuditRecorder; store: Store },
): AsyncDisposable {
  return own.handle(GAP_FILLED, async ({ from: peer, payload }) => {
    const filling = parseFilling(payload);
    await db.write((tx) => narrowGap(tx, audit, { box: "inbox", peer }, filling, db.clock.wallMs()));
  });
}

/** Reads a peer's word that it has filled a gap. */
export function parseFilling(payload: Uint8Array | undefined): GapFilling {
  try {
    return v.parse(FILLING, JSON.parse(new TextDecoder().decode(payload)));
  } catch (cause) {
    throw new StowlineError("invalid_request", "The peer's report on a gap cannot be read.", { cause });
  }
}

/** Closes a gap, or narrows it to what is still missing, and audits that. */
export function narrowGap(
  tx: Transaction,
  audit: AuditRecorder,
  { box, peer }: Pick<Gap, "box" | "peer">,
  { channel, last_sequence, lacking_through, messages }: GapFilling,
  nowMs: number,
): void {
  const gap = tx.get(selectGap, peer, box, channel, last_sequence);
  if (!gap || lacking_through >= last_sequence) return;
  const { first_sequence, cleared } = gap;
  tx.run(deleteGap, peer, box, channel, last_sequence);
  if (lacking_through >= first_sequence && cleared === 0) {
    addGap(tx, { box, peer, channel, first_sequence, last_sequence: lacking_through, found_at: nowMs });
  }
  const before = { box, first_sequence, last_sequence };
  const after = { messages, lacking_through };
  audit.record(tx, { actor: "node", action: "gap.fill", subject: `${peer}/${channel}`, before, after });
}
