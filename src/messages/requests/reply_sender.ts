import { NO_BYTES, utf8 } from "../../base/bytes/bytes.ts";
import { hasCode, StowlineError } from "../../base/errors.ts";
import type { Heading } from "../../base/message/content.ts";
import { REPLIES } from "../../base/message/own_channels.ts";
import { includesName } from "../../base/text/names.ts";
import type { Database } from "../../store/database.ts";
import { sql, type Transaction } from "../../store/sql.ts";
import type { InboxEvent, InboxObserver } from "../inbox/events.ts";
import type { AckNote, Inbox } from "../inbox/inbox.ts";
import { exceededLimit, type MessageLimits } from "../message_limits.ts";
import { isInline } from "../outbox/staging.ts";
import { reasonForSender } from "../outcomes/outcome_report.ts";
import type { MarkedLanes } from "../own/marked_lanes.ts";
import type { OwnChannels } from "../own/own_channels.ts";
import type { NewOwnMessage } from "../own/own_message.ts";
import type { NewReply } from "./reply.ts";
import { expectsReply, readRequestMarks } from "./request.ts";

const selectExpiry = sql("SELECT expires_tick FROM inbox WHERE position = ?", ["int"], { expires_tick: "int?" });

/** The part of a message on `stowline.replies` that says how its request ended. */
interface RequestEnding {
  readonly type: "reply" | "refused" | "no_reply";
  readonly payload: Uint8Array;
  readonly contentType?: string;
}

/** Tells the node that asked how each of its requests ends here. */
export class ReplySender implements InboxObserver {
  /** The acks whose replies came after their requests had expired, and so were not sent. */
  readonly #late = new WeakSet<AckNote>();

  constructor(
    private readonly db: Database,
    private readonly inbox: Inbox,
    private readonly own: OwnChannels,
    private readonly marked: MarkedLanes,
    private readonly limits: MessageLimits,
  ) {}

  /** See `Requests.reply`. A small reply shares the ack's commit, and a large one is stored before it. */
  async reply(receipt: string, reply: NewReply, channels?: readonly string[], note?: AckNote): Promise<boolean> {
    const ack = async (reply: AckNote["reply"]): Promise<boolean> => {
      const withReply = { ...note, reply };
      return await this.inbox.ack([receipt], channels, withReply) > 0 && !this.#late.has(withReply);
    };
    if ("refusal" in reply) return await ack(reply);
    const { payload, contentType } = reply;
    const size = payload instanceof Uint8Array ? payload.length : payload.size ?? 0;
    const exceeded = exceededLimit({ type: "", correlationId: "", contentType, metadata: {} }, size, this.limits);
    if (exceeded) throw new StowlineError("too_large", exceeded);
    if (isInline(payload)) return await ack({ payload, contentType });

    const held = await this.inbox.payload(receipt).catch((error) => {
      if (!hasCode(error, "not_found")) throw error;
    });
    if (!held || (channels && !includesName(channels, held.channel))) return false;
    if (!held.heading || !expectsReply(held.heading)) throw notARequest();
    await this.own.send({ ...replyTo(held.from!, held.heading), type: "reply", payload, contentType });
    return await ack("sent");
  }

  changed(tx: Transaction, event: InboxEvent): void {
    const { change, lane } = event;
    const isReply = change.kind === "consumed" && change.note.reply !== undefined;
    if (!isReply && !this.marked.has(lane)) return;
    const requests = this.marked.headingsOf(event).flatMap(({ heading }) => heading ?? []).filter(expectsReply);
    if (isReply && requests.length === 0) throw notARequest();
    if (isReply && this.#hasExpired(tx, event)) return void this.#late.add(change.note);
    const ending = requests.length > 0 && endingOf(event);
    if (!ending) return;
    for (const heading of requests) this.own.sendWithin(tx, { ...replyTo(lane.peer, heading), ...ending });
  }

  #hasExpired(tx: Transaction, event: InboxEvent): boolean {
    const { key } = event.row ?? event.messages()[0]!.row;
    return (tx.get(selectExpiry, key)?.expires_tick ?? Infinity) <= this.db.steady.now();
  }
}

/** Undefined while another consumer may still reply, and once the sender has stopped waiting. */
function endingOf(
  { change, consumer, isLast }: InboxEvent,
): RequestEnding | undefined {
  const refusal = (reason: string): RequestEnding => ({
    type: "refused",
    payload: utf8(reasonForSender(reason, consumer)),
  });
  if (change.kind === "dead_letter") return change.cause === "expired" ? undefined : refusal(change.reason);
  if (change.kind !== "consumed") return undefined;
  const { reply } = change.note;
  if (reply === "sent") return undefined;
  if (!reply) return isLast ? { type: "no_reply", payload: NO_BYTES } : undefined;
  return "refusal" in reply ? refusal(reply.refusal) : { type: "reply", ...reply };
}

function replyTo(peer: string, request: Heading): Omit<NewOwnMessage, "payload"> {
  const { token, timeoutMs } = readRequestMarks(request);
  return { peer, channel: REPLIES, correlationId: token, ttlMs: timeoutMs };
}

function notARequest(): StowlineError {
  return new StowlineError("invalid_request", "This message expects no reply, so none was sent. Ack it instead.");
}
