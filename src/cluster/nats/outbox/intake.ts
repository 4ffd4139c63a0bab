import { hasCode, StowlineError } from "../../../base/errors.ts";
import { storeInListedChannels } from "../../../messages/outbox/channel_spelling.ts";
import { RefusedMessageError } from "../../../messages/outbox/refused_message.ts";
import { checkMessage } from "../../../messages/outbox/check_message.ts";
import { groupsUnsupported } from "../../../messages/outbox/groups/group_send.ts";
import { MessageIds } from "../../../base/message/message_id.ts";
import type { NewMessage, SendReceipt } from "../../../messages/outbox/outbox.ts";
import { isInline } from "../../../messages/outbox/staging.ts";
import { pack } from "../queues/edit.ts";
import { bytesOf, type Entry, numberedId } from "../queues/entries.ts";
import type { BlobId } from "../storage/blobs.ts";
import { append, type Journal, type KeyRecord, type SendIntent, type SendPosition } from "../storage/journal.ts";
import { clusterFull, PATIENCE_MS, unavailable } from "../connection/nats.ts";
import { tokenOf } from "../options.ts";
import type { PeerQueues } from "../queues/peer_queues.ts";
import { stage, type StagedPayload, stageInline } from "../queues/staging.ts";
import { channelsInUse, MAX_LANES } from "../queues/state.ts";
import { CallBatcher, mapBounded } from "../connection/concurrency.ts";

/** A message of a send, ready to be stored. */
interface Submission {
  readonly peer: string;
  readonly channel: string;
  readonly entry: Entry;
  /** Keyed hashes of its idempotency key and of all that it says. */
  readonly idempotency?: { readonly key: string; readonly request: string };
  /** The message as it was sent, for naming it in a refusal. */
  readonly message: NewMessage;
}

/** For each message of a call: the submission that will be stored for it, or the record of an earlier one. */
type Plan = (Submission | KeyRecord)[] | Error;

/** The tag that starts the id of each message to this peer, so that the message can be found without an index. */
export function tagOf(queues: PeerQueues, peer: string): string {
  return queues.keyOf(peer).slice(-8);
}

/** The way into the outbox. Calls that come while a write is under way share the next one. */
export class ClusterIntake {
  readonly #ids: MessageIds;
  readonly #groups = new CallBatcher<Submission[], SendReceipt[]>((_, calls) => this.#commit(calls));

  constructor(private readonly queues: PeerQueues, private readonly journal: Journal) {
    this.#ids = new MessageIds();
  }

  send(sender: string, messages: readonly NewMessage[]): Promise<SendReceipt[]> {
    return storeInListedChannels(this.queues.storage.channels, messages, (listed) => this.#send(sender, listed));
  }

  async #send(sender: string, messages: readonly NewMessage[]): Promise<SendReceipt[]> {
    const { limits, objects } = this.queues.storage;
    if (messages.some(({ group }) => group)) throw groupsUnsupported();
    for (const message of messages) checkMessage(message, limits);
    const submissions: Submission[] = [];
    const discardLarge = (unused: (index: number) => boolean): Promise<unknown> =>
      mapBounded(
        submissions.filter(({ entry }, index) => entry.large && unused(index)),
        ({ entry }) => objects.discard(entry.large!.name, entry.size),
      );
    try {
      for (const message of messages) {
        const { payload } = message;
        const staged = isInline(payload) ? stageInline(message, payload) : await stage(this.queues, message);
        submissions.push(this.#submission(sender, message, staged));
      }
      const receipts = await this.#groups.add("", submissions);
      await discardLarge((index) => receipts[index]!.repeated);
      return receipts;
    } catch (error) {
      // After any other failure the messages may be stored all the same.
      if (submissions.length < messages.length || hasCode(error, "idempotency_conflict", "invalid_request")) {
        await discardLarge(() => true);
      }
      throw error;
    }
  }

  #submission(sender: string, message: NewMessage, staged: StagedPayload): Submission {
    const { peer, channel, ttlMs, idempotencyKey } = message;
    const { sealing, clock, channels } = this.queues.storage;
    const createdAt = clock.wallMs();
    const lifeMs = ttlMs ?? channels.get(channel)?.ttl_ms ?? undefined;
    const id = tagOf(this.queues, peer) + this.#ids.next(0).slice(8, 24);
    const entry = { ...staged, id, createdAt, expiresAt: lifeMs === undefined ? undefined : createdAt + lifeMs };
    if (idempotencyKey === undefined) return { peer, channel, entry, message };
    const route = JSON.stringify([peer, channel, staged.large?.sha256]);
    const request = sealing.hash("request", route, staged.content).subarray(0, 16).toHex();
    return {
      peer,
      channel,
      entry,
      message,
      idempotency: { key: `key.${tokenOf(sealing, "key", sender, idempotencyKey)}`, request },
    };
  }

  async #commit(calls: Submission[][]): Promise<(SendReceipt[] | Error)[]> {
    const { clock, blobs } = this.queues.storage;
    const keys = [...new Set(calls.flat().flatMap(({ idempotency }) => idempotency?.key ?? []))];
    const needsJournal = keys.length > 0 || calls.some((call) => call.some(({ peer }) => peer !== call[0]!.peer));
    let packed: { submissions: Submission[]; intent: SendIntent; slots: Map<Submission, SendPosition> } | undefined;
    const discard = (): void =>
      void blobs.discard(
        packed?.intent.parts.flatMap(({ runs }) => runs.flatMap(({ parcels }) => parcels.map(({ blob }) => blob))) ??
          [],
      );

    for (const deadlineMs = clock.monotonicMs() + PATIENCE_MS; clock.monotonicMs() < deadlineMs;) {
      const head = needsJournal ? await this.journal.settled() : undefined;
      const records = keys.length > 0 ? await this.journal.keys.getSince(head?.value?.keysAt ?? 0, keys) : [];
      const known = new Map(records.flatMap(({ value }, index) => value ? [[keys[index]!, value]] : []));
      const { plans, submissions } = await this.#plan(calls, known);
      if (
        packed?.submissions.length !== submissions.length ||
        packed.submissions.some((submission, index) => submission !== submissions[index])
      ) {
        discard();
        packed = { submissions, ...await this.#pack(submissions) };
      }
      const { intent, slots } = packed;
      const positions = head && submissions.length > 0
        ? await this.journal.commit(head, intent)
        : await mapBounded(intent.parts, (part) => append(this.queues, part).catch((error: Error) => error));
      if (!positions) continue;
      return plans.map((plan, call) => {
        if (plan instanceof Error) return plan;
        const receipts: SendReceipt[] = [];
        for (const [index, stored] of plan.entries()) {
          if ("id" in stored) {
            receipts.push({ id: stored.id, sequence: stored.sequence, repeated: true });
            continue;
          }
          const { part, offset, idStart } = slots.get(stored)!;
          const first = positions[part]!;
          if (first instanceof Error) return first;
          const sequence = first + offset;
          receipts.push({ id: numberedId(idStart, sequence), sequence, repeated: stored !== calls[call]![index] });
        }
        return receipts;
      });
    }
    discard();
    throw unavailable("other hubs kept the journal busy");
  }

  /** Decides each call alone, so that one that is refused takes no other with it. */
  async #plan(
    calls: Submission[][],
    known: Map<string, Submission | KeyRecord>,
  ): Promise<{ plans: Plan[]; submissions: Submission[] }> {
    const plans: Plan[] = [];
    const submissions: Submission[][] = [];
    const channels = new Map<string, Set<string>>();
    for (const call of calls) {
      const own = new Map<string, Submission>();
      const fresh: Submission[] = [];
      try {
        const plan = call.map((submission) => {
          const { peer, channel, idempotency } = submission;
          const earlier = idempotency && (known.get(idempotency.key) ?? own.get(idempotency.key));
          if (earlier) return sameRequest(earlier, idempotency.request, submission.message);
          if (!channels.has(peer)) channels.set(peer, channelsInUse(this.queues.state(peer)));
          const used = channels.get(peer)!;
          if (!used.has(channel) && used.size >= MAX_LANES) {
            throw new StowlineError(
              "invalid_request",
              `In a cluster at most ${MAX_LANES} channels hold messages for one agent. Use one of them, or empty one.`,
            );
          }
          used.add(channel);
          if (idempotency) own.set(idempotency.key, submission);
          fresh.push(submission);
          return submission;
        });
        // A repeat needs no room.
        if (fresh.length > 0 && !await this.queues.storage.room.admit(bytesOf(fresh.map(({ entry }) => entry)))) {
          throw clusterFull();
        }
        for (const [key, submission] of own) known.set(key, submission);
        plans.push(plan);
        submissions.push(fresh);
      } catch (error) {
        if (hasCode(error, "unavailable")) throw error;
        plans.push(error as Error);
      }
    }
    return { plans, submissions: submissions.flat() };
  }

  async #pack(
    submissions: readonly Submission[],
  ): Promise<{ intent: SendIntent; slots: Map<Submission, SendPosition> }> {
    const slots = new Map<Submission, SendPosition>();
    const { blobs } = this.queues.storage;
    const stored: BlobId[] = [];
    const byPeer = [...Map.groupBy(submissions, ({ peer }) => peer)];
    const parts = await mapBounded(byPeer.entries(), async ([part, [peer, ofPeer]]) => {
      const byChannel = Map.groupBy(ofPeer, ({ channel }) => channel);
      [...byChannel.values()].flat().forEach((submission, offset) =>
        slots.set(submission, { part, offset, idStart: submission.entry.id })
      );
      const runs = await mapBounded(byChannel, async ([channel, run]) => {
        const parcels = await pack(blobs, this.queues.keyOf(peer), run.map(({ entry }) => entry), true);
        stored.push(...parcels.map(({ blob }) => blob));
        return { channel, parcels };
      });
      return { peer, runs };
    }).catch(async (error) => {
      if (hasCode(error, "store_full")) await blobs.discard(stored);
      throw error;
    });
    const keys = submissions.flatMap((submission) =>
      submission.idempotency ? [{ ...submission.idempotency, ...slots.get(submission)! }] : []
    );
    return { intent: { parts, keys }, slots };
  }
}

function sameRequest(earlier: Submission | KeyRecord, request: string, message: NewMessage): Submission | KeyRecord {
  if (request === ("id" in earlier ? earlier : earlier.idempotency!).request) return earlier;
  const owner = "id" in earlier ? `message ${earlier.id}` : "another message";
  throw new RefusedMessageError(
    "idempotency_conflict",
    `This idempotency key belongs to ${owner}, which was different. Give each message its own key.`,
    message,
  );
}
