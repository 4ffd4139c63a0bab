import { utf8 } from "../../base/bytes/bytes.ts";
import type { Keys } from "../../crypto/keys.ts";
import { expandRun } from "./compressed_runs.ts";
import { unpackContents } from "./runs.ts";

/** A longer reason is cut. */
export const MAX_REASON_LENGTH = 2000;

/** What a row's seals are bound to. It names the lane, so that a row cannot be sent to another peer. */
export interface RowPlace {
  readonly peer: string;
  readonly channel: string;
  readonly message_id: string;
  readonly span: number;
  readonly members: Uint8Array | null;
}

/** The associated data of a row's content. */
export function contentIdentity(table: string, { peer, channel, message_id, span, members }: RowPlace): string {
  const identity = `${table}${span === 1 ? "" : `.${span}`}/${peer}/${channel}/${message_id}`;
  return members ? `${identity}/${members.toBase64()}` : identity;
}

/** The associated data of a row's reason, which is sealed too: whoever gave it may have quoted the message. */
export function reasonIdentity(table: string, { peer, channel, message_id }: RowPlace): string {
  return `${table}.reason/${peer}/${channel}/${message_id}`;
}

/** Seals and opens the rows of the outbox or the inbox. */
export class RowSeals {
  constructor(private readonly table: string, private readonly keys: Keys) {}

  /** Seals what `packContents` or a `RunCompressor` gives. */
  seal(place: RowPlace, packed: Uint8Array): Uint8Array {
    return this.keys.cipher.seal(packed, contentIdentity(this.table, place));
  }

  /** The content of each message in the row. Throws if it is damaged. */
  open(place: RowPlace, sealed: Uint8Array): Uint8Array[] {
    const stored = this.keys.cipher.open(sealed, contentIdentity(this.table, place));
    return unpackContents(expandRun(stored, place.span), place.span);
  }

  sealReason(place: RowPlace, reason: string): Uint8Array {
    return this.keys.cipher.seal(utf8(reason.slice(0, MAX_REASON_LENGTH)), reasonIdentity(this.table, place));
  }

  openReason(place: RowPlace, sealed: Uint8Array): string {
    return new TextDecoder().decode(this.keys.cipher.open(sealed, reasonIdentity(this.table, place)));
  }
}
