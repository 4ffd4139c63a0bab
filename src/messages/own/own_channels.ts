import type { Log } from "../../base/log.ts";
import type { Database } from "../../store/database.ts";
import type { Transaction } from "../../store/sql.ts";
import type { Inbox } from "../inbox/inbox.ts";
import type { OutboxIntake } from "../outbox/intake.ts";
import type { NewMessage, SendReceipt } from "../outbox/outbox.ts";
import { isInline } from "../outbox/staging.ts";
import { HandlerLoop } from "./handler_loop.ts";
import type { NewOwnMessage, OwnHandler } from "./own_message.ts";

/**
 * Sends and handles the messages of own channels. One waits in the outbox until its peer announces the channel, so a
 * sender that is not sure of that gives it a time to live.
 */
export class OwnChannels {
  constructor(
    private readonly db: Database,
    private readonly intake: OutboxIntake,
    private readonly inbox: Inbox,
    private readonly log: Log,
  ) {}

  /** Resolves after the fsync. A small message still finds room when local programs are turned away. */
  async send(message: NewOwnMessage): Promise<SendReceipt> {
    const { payload } = message;
    if (!isInline(payload) || message.group) return (await this.intake.sendUnchecked("node", [forOutbox(message)]))[0]!;
    return await this.db.write((tx) => {
      this.db.space.admit(payload.length, "own");
      return this.sendWithin(tx, { ...message, payload });
    });
  }

  /** Queues a small message with the rest of a transaction, however full the store is. */
  sendWithin(tx: Transaction, message: NewOwnMessage<Uint8Array>): SendReceipt {
    return this.intake.sendWithin(tx, forOutbox(message));
  }

  /**
   * Calls the handler for each message that arrives on a channel, at least once. After five failures the message is a
   * dead letter, and after an `invalid_request` at once. Disposing of the result stops it.
   */
  handle(channel: string, handler: OwnHandler): AsyncDisposable {
    return new HandlerLoop(this.db, this.inbox, channel, handler, this.log);
  }
}

function forOutbox<Payload extends NewMessage["payload"]>(
  { peer, group, channel, payload, ttlMs, ...heading }: NewOwnMessage<Payload>,
): NewMessage & { payload: Payload } {
  const { type = channel, correlationId = "", contentType = "", metadata = {}, marks } = heading;
  return { peer, group, channel, payload, ttlMs, heading: { type, correlationId, contentType, metadata, marks } };
}
