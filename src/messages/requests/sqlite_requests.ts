import { randomBytes } from "../../base/bytes/bytes.ts";
import { StowlineError } from "../../base/errors.ts";
import { REPLIES } from "../../base/message/own_channels.ts";
import { formatDuration } from "../../base/text/units.ts";
import { sleep } from "../../base/time/clock.ts";
import type { Database } from "../../store/database.ts";
import type { AckNote } from "../inbox/inbox.ts";
import type { SqliteOutbox } from "../outbox/sqlite_outbox.ts";
import type { PeerFeatureList } from "../own/peer_features.ts";
import type { NewReply } from "./reply.ts";
import type { ReplySender } from "./reply_sender.ts";
import type { ReplyWatch } from "./reply_watch.ts";
import {
  type FailedRequest,
  MAX_TIMEOUT_MS,
  type NewRequest,
  type ReceivedReply,
  requestMarks,
  type RequestResult,
  type Requests,
} from "./request.ts";

/** What requests are built from. */
export interface RequestParts {
  readonly db: Database;
  readonly outbox: SqliteOutbox;
  readonly features: PeerFeatureList;
  readonly watch: ReplyWatch;
  readonly replies: ReplySender;
}

/** The requests of a node, which travel through its outbox and its inbox. */
export class SqliteRequests implements Requests {
  readonly counts = { reply: 0, timeout: 0, refused: 0, no_reply: 0 };

  constructor(private readonly parts: RequestParts) {}

  async ask(sender: string, request: NewRequest, signal?: AbortSignal): Promise<RequestResult> {
    const { db, outbox, watch, features } = this.parts;
    const { peer, channel, payload, timeoutMs } = request;
    this.#check(request);
    signal?.throwIfAborted();
    const token = randomBytes(16).toHex();
    const heard = new AbortController();
    let ending: ReceivedReply | FailedRequest | undefined;
    // Before the send, so that no reply can pass unseen.
    using _expecting = watch.expect(peer, token, (given) => {
      ending = given;
      heard.abort(null);
    });
    const heading = { ...request.heading, marks: requestMarks(token, timeoutMs) };
    const [receipt] = await outbox.send(sender, [{ peer, channel, heading, payload, ttlMs: timeoutMs }]);
    const { id } = receipt!;
    const stop = (): void => heard.abort(null);
    signal?.addEventListener("abort", stop);
    // A peer that has never connected may turn out to be one that cannot reply.
    const unlisten = features.onChange(() => this.#cannotReply(peer) && stop());
    if (!signal?.aborted) await sleep(db.clock, timeoutMs, heard.signal);
    unlisten();
    signal?.removeEventListener("abort", stop);
    const result = ending ?? await this.#giveUp(id, request, signal);
    this.counts[result.kind]++;
    return { ...result, id };
  }

  reply(receipt: string, reply: NewReply, channels?: readonly string[], note?: AckNote): Promise<boolean> {
    return this.parts.replies.reply(receipt, reply, channels, note);
  }

  #check({ peer, timeoutMs }: NewRequest): void {
    if (!(timeoutMs > 0 && timeoutMs <= MAX_TIMEOUT_MS)) {
      const advice = "For an answer that may take longer, send a message with confirm.";
      throw new StowlineError("invalid_request", `A request's timeout is above zero, and at most 1h. ${advice}`);
    }
    if (this.#cannotReply(peer)) throw new StowlineError("conflict", cannotReply(peer));
  }

  #cannotReply(peer: string): boolean {
    return this.parts.features.understands(peer, REPLIES) === "no";
  }

  /** Takes the request out of the outbox, and says how far it got. */
  async #giveUp(id: string, { peer, timeoutMs }: NewRequest, signal: AbortSignal | undefined): Promise<FailedRequest> {
    const { outbox, features } = this.parts;
    const message = await outbox.find(id);
    if (message && message.status !== "acked") await outbox.withdraw(id);
    signal?.throwIfAborted();
    if (this.#cannotReply(peer)) throw new StowlineError("conflict", cannotReply(peer));
    if (message?.status === "dead_letter") return { kind: "refused", reason: message.reason ?? "" };
    const arrived = features.understands(peer, REPLIES) === "yes"
      ? `The request reached ${peer}. Check its consumer there, or raise the timeout.`
      : cannotReply(peer);
    const unsent = `The request has not been acknowledged by ${peer}. \`stowline status\` shows what holds it up.`;
    const cause = message?.status === "acked" ? arrived : unsent;
    return { kind: "timeout", reason: `No reply came within ${formatDuration(timeoutMs)}. ${cause}` };
  }
}

function cannotReply(peer: string): string {
  return `The peer ${peer} cannot reply: it runs an older release or another program, or is a cluster on NATS. ` +
    "Upgrade it, or send a message.";
}
