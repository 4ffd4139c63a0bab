import { messageOf } from "../../base/errors.ts";
import type { Log } from "../../base/log.ts";
import type { Content } from "../../base/message/content.ts";
import { REPLIES } from "../../base/message/own_channels.ts";
import type { Cancel } from "../../base/time/clock.ts";
import type { Database } from "../../store/database.ts";
import type { Reader, Transaction } from "../../store/sql.ts";
import { MAX_REASON_LENGTH } from "../table/row_seals.ts";
import { unlessDamaged } from "../table/damage.ts";
import { keysIn } from "../table/keys.ts";
import type { HeldMessage, MessageTable } from "../table/message_table.ts";
import type { FailedRequest, ReceivedReply } from "./request.ts";

const NO_REPLY = "The consumer took the request, and sent no reply. It has to reply in place of its ack.";

type Ending = ReceivedReply | FailedRequest;

/** This process's requests to one peer. */
interface PeerWaits {
  readonly byToken: Map<string, (ending: Ending) => void>;
  /** The last of the peer's replies that has been looked at. */
  afterKey: number;
}

/**
 * Finds the replies to this process's requests in the inbox. It takes no lease, and leaves all other replies where they
 * are, since a command or another hub may wait for them. One that nobody takes expires.
 */
export class ReplyWatch {
  readonly #byPeer = new Map<string, PeerWaits>();
  #unwatch: Cancel | undefined;
  readonly #removeAll = (tx: Transaction, taken: readonly HeldMessage[]): void[] => {
    const { table } = this;
    // A key is used again once the lane has gone.
    const held = taken.flatMap(({ key, id }) => table.messages(tx, [key]).filter((message) => message.id === id));
    for (const row of table.splitHeld(tx, held)) table.remove(tx, row);
    return [];
  };

  constructor(private readonly db: Database, private readonly table: MessageTable, private readonly log: Log) {}

  /** Calls the listener with the first word on a request, unless the result is disposed of before that. */
  expect(peer: string, token: string, listener: (ending: Ending) => void): Disposable {
    const waits = this.#byPeer.get(peer) ?? { byToken: new Map(), afterKey: 0 };
    waits.byToken.set(token, listener);
    this.#byPeer.set(peer, waits);
    // As a consumer of the channel, since the reply may arrive at another hub.
    this.#unwatch ??= this.db.watcher.listen("inbox", () => this.#lookForAll(), [REPLIES]);
    return {
      [Symbol.dispose]: () => {
        waits.byToken.delete(token);
        if (waits.byToken.size === 0 && this.#byPeer.get(peer) === waits) this.#byPeer.delete(peer);
        if (this.#byPeer.size > 0) return;
        this.#unwatch?.();
        this.#unwatch = undefined;
      },
    };
  }

  #lookForAll(): void {
    this.db.snapshot((reader) => this.#byPeer.forEach((waits, peer) => this.#look(reader, peer, waits)));
  }

  #look(reader: Reader, peer: string, waits: PeerWaits): void {
    const { table, table: { statements } } = this;
    const lane = reader.get(statements.selectLane, peer, REPLIES)?.id;
    if (lane === undefined) return;
    const keys = keysIn(reader.all(statements.selectWaiting, lane, waits.afterKey), waits.afterKey, Infinity);
    for (const key of keys) {
      const [message] = table.messages(reader, [key]);
      const content = message && unlessDamaged(() => table.content(reader, message));
      const listener = content && waits.byToken.get(content.correlationId);
      if (listener) {
        listener(this.#endingOf(reader, message, content));
        waits.byToken.delete(content.correlationId);
      }
      waits.afterKey = key;
    }
  }

  #endingOf(reader: Reader, message: HeldMessage, { type, contentType, payload }: Content): Ending {
    if (type === "reply") {
      const chunks = this.table.payload(reader, message);
      return { kind: "reply", contentType, size: message.size, chunks, [Symbol.dispose]: () => this.#remove(message) };
    }
    this.#remove(message);
    if (type === "no_reply") return { kind: "no_reply", reason: NO_REPLY };
    return { kind: "refused", reason: new TextDecoder().decode(payload).slice(0, MAX_REASON_LENGTH) };
  }

  /** Nobody waits for this, so it shares a later commit. */
  #remove(message: HeldMessage): void {
    this.db.writer.writeLazily(this.#removeAll, message, 0)
      .catch((error) => this.log.debug("a reply is left to expire", { error: messageOf(error) }));
  }
}
