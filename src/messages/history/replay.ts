// Puts copies of kept messages into the box that they passed through.
import { NO_BYTES } from "../../base/bytes/bytes.ts";
import { StowlineError } from "../../base/errors.ts";
import { decodeContent, encodeContent } from "../../base/message/content.ts";
import { idInSeries, MAX_SEQUENCE, MessageIds } from "../../base/message/message_id.ts";
import { replayHeading } from "../../base/message/replay.ts";
import type { Store } from "../../store/open.ts";
import { diskBytesOfRows } from "../../store/space.ts";
import type { Transaction } from "../../store/sql.ts";
import type { SqliteInbox } from "../inbox/sqlite_inbox.ts";
import type { OutboxIntake } from "../outbox/intake.ts";
import type { KeptFiles } from "../outbox/kept_files.ts";
import { stillKept } from "./rows.ts";
import type { FoundMessage } from "./search.ts";
import { addEvent } from "./trail.ts";

const SENDER = "history";

/** Where replays go. */
export interface ReplayTargets {
  readonly store: Store;
  readonly intake: Pick<OutboxIntake, "sendInTransaction">;
  readonly keptFiles: Pick<KeptFiles, "sendIfRoom">;
  readonly inbox: Pick<SqliteInbox, "enterWithin">;
}

/** Replays messages of one row. Returns how many, which is 0 if the row has left the history. */
export function replayRow(
  tx: Transaction,
  targets: ReplayTargets,
  messages: readonly FoundMessage[],
  consumer: string | undefined,
): number {
  const { store, intake, keptFiles, inbox } = targets;
  const row = stillKept(tx, messages[0]!.row);
  if (!row) return 0;
  const { peer, channel, spool } = row;
  const copies = messages.map(({ id, content }) => {
    const { payload, ...heading } = decodeContent(content!);
    return { peer, channel, heading: replayHeading(id, heading), payload };
  });
  if (row.box === "outbox") {
    const receipts = spool === null
      ? intake.sendInTransaction(tx, SENDER, copies)
      : [keptFiles.sendIfRoom(tx, copies[0]!, spool)];
    noteReplays(tx, store, messages, receipts, undefined);
    return messages.length;
  }
  // They keep their sequences, which tell a consumer where they belonged.
  const series = new MessageIds().series();
  const entering = copies.map(({ heading, payload }, index) => {
    const { sequence, size } = messages[index]!;
    const id = idInSeries(series, sequence % (MAX_SEQUENCE + 1));
    return { id, sequence, size, content: encodeContent(heading, spool === null ? payload : NO_BYTES) };
  });
  inbox.enterWithin(tx, { peer, channel }, entering, spool, consumer);
  noteReplays(tx, store, messages, entering, consumer);
  // Last, since the history may give up this very row for the room.
  const bytes = entering.reduce((sum, { content }) => sum + content.length, 0);
  if (!store.db.space.makeFit(tx, diskBytesOfRows(bytes), "local")) throw store.db.space.fullError();
  return messages.length;
}

/** The error for a consumer that none of the channels in question has. */
export function unknownConsumerError(consumer: string, channel: string | undefined): StowlineError {
  const subject = channel === undefined ? "No channel has a" : `Channel ${channel} has no`;
  return new StowlineError("invalid_request", `${subject} consumer ${consumer}. See \`stowline channel list\`.`);
}

function noteReplays(
  tx: Transaction,
  { keys: { cipher }, db: { clock } }: Store,
  messages: readonly FoundMessage[],
  replays: readonly { readonly id: string }[],
  consumer: string | undefined,
): void {
  if (!stillKept(tx, messages[0]!.row)) return;
  messages.forEach(({ row, sequence }, index) => {
    const event = { kind: "replayed", consumer, detail: replays[index]!.id } as const;
    addEvent(tx, cipher, { history: row.id, first: sequence, last: sequence }, event, clock.wallMs());
  });
}
