import { hasCode, StowlineError } from "../../../base/errors.ts";
import { checkMessage } from "../../../messages/outbox/check_message.ts";
import { MessageIds } from "../../../base/message/message_id.ts";
import type { NewMessage, SendReceipt } from "../../../messages/outbox/outbox.ts";
import { isInline } from "../../../messages/outbox/staging.ts";
import { pack } from "../queues/edit.ts";
import { bytesOf, type Entry, numberedId } from "../queues/entries.ts";
import { append, type Journal, type KeyRecord, type SendIntent, type SendPosition } from "../storage/journal.ts";
import { clusterFull, PATIENCE_MS, unavailable } from "../connection/nats.ts";
import { tokenOf } from "../options.ts";
import type { PeerQueues } from "../queues/peer_queues.ts";
import { stage, type StagedPayload, stageInline } from "../queues/staging.ts";
import { MAX_LANES } from "../queues/state.ts";
import { CallBatcher, mapBounded } from "../connection/concurrency.ts";

interface Letter {
  readonly peer: string;
  readonly channel: string;
  readonly entry: Entry;
  /** Keyed hashes of its idempotency key and of all that it says. */
  readonly claim?: { readonly key: string; readonly request: string };
}

/** For each message of a call: the letter that will be stored for it, or the record of an earlier one. */
type Plan = (Letter | KeyRecord)[] | Error;

/** An id starts with this, so that its message can be found without an index. */
export function tagOf(shelf: PeerQueues, peer: string): string {
  return shelf.keyOf(peer).slice(-8);
}

/** The way into the outbox. Calls that come while a write is under way share the next one. */
export class ClusterIntake {
  readonly #ids: MessageIds;
  readonly #groups = new CallBatcher<Letter[], SendReceipt[]>((_, calls) => this.#commit(calls));

  constructor(private readonly shelf: PeerQueues, private readonly journal: Journal) {
    this.#ids = new MessageIds(shelf.storage.clock);
  }

  async send(sender: string, messages: readonly NewMessage[]): Promise<SendReceipt[]> {
    const { limits, objects } = this.shelf.storage;
    for (const message of messages) checkMessage(message, limits);
    const letters: Letter[] = [];
    const discardLarge = (unused: (index: number) => boolean): Promise<unknown> =>
      mapBounded(
        letters.filter(({ entry }, index) => entry.large && unused(index)),
        ({ entry }) => objects.discard(entry.large!.name, entry.size),
      );
    try {
      for (const message of messages) {
        const { payload } = message;
        const staged = isInline(payload) ? stageInline(message, payload) : await stage(this.shelf, message);
        letters.push(this.#letter(sender, message, staged));
      }
      const receipts = await this.#groups.add("", letters);
      await discardLarge((index) => receipts[index]!.repeated);
      return receipts;
    } catch (error) {
      // After any other failure the messages may be stored all the same.
      if (letters.length < messages.length || hasCode(error, "idempotency_conflict", "invalid_request")) {
        await discardLarge(() => true);
      }
      throw error;
    }
  }

  #letter(sender: string, { peer, channel, ttlMs, idempotencyKey }: NewMessage, staged: StagedPayload): Letter {
    const { sealing, clock, channels } = this.shelf.storage;
    const [createdAt, lifeMs] = [clock.wallMs(), ttlMs ?? channels.get(channel)?.ttl_ms ?? undefined];
    const id = tagOf(this.shelf, peer) + this.#ids.next(0).slice(8, 24);
    const entry = { ...staged, id, createdAt, expiresAt: lifeMs === undefined ? undefined : createdAt + lifeMs };
    if (idempotencyKey === undefined) return { peer, channel, entry };
    const route = JSON.stringify([peer, channel, staged.large?.sha256]);
    const request = sealing.hash("request", route, staged.content).subarray(0, 16).toHex();
    return { peer, channel, entry, claim: { key: `key.${tokenOf(sealing, "key", sender, idempotencyKey)}`, request } };
  }

  async #commit(calls: Letter[][]): Promise<(SendReceipt[] | Error)[]> {
    const { clock, blobs } = this.shelf.storage;
    const keys = [...new Set(calls.flat().flatMap(({ claim }) => claim?.key ?? []))];
    const needsJournal = keys.length > 0 || calls.some((call) => call.some(({ peer }) => peer !== call[0]!.peer));
    let packed: { letters: Letter[]; intent: SendIntent; slots: Map<Letter, SendPosition> } | undefined;
    const discard = (): void =>
      void blobs.discard(
        packed?.intent.parts.flatMap(({ runs }) => runs.flatMap(({ parcels }) => parcels.map(({ blob }) => blob))) ??
          [],
      );

    for (const deadlineMs = clock.monotonicMs() + PATIENCE_MS; clock.monotonicMs() < deadlineMs;) {
      const head = needsJournal ? await this.journal.settled() : undefined;
      const records = keys.length > 0 ? await this.journal.keys.getSince(head?.value?.keysAt ?? 0, keys) : [];
      const known = new Map(records.flatMap(({ value }, index) => value ? [[keys[index]!, value]] : []));
      const { plans, letters } = await this.#plan(calls, known);
      if (
        packed?.letters.length !== letters.length || packed.letters.some((letter, index) => letter !== letters[index])
      ) {
        discard();
        packed = { letters, ...await this.#pack(letters) };
      }
      const { intent, slots } = packed;
      const positions = head && letters.length > 0
        ? await this.journal.commit(head, intent)
        : await mapBounded(intent.parts, (part) => append(this.shelf, part).catch((error: Error) => error));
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
    calls: Letter[][],
    known: Map<string, Letter | KeyRecord>,
  ): Promise<{ plans: Plan[]; letters: Letter[] }> {
    const [plans, letters] = [[] as Plan[], [] as Letter[][]];
    const channels = new Map<string, Set<string>>();
    for (const call of calls) {
      const [own, fresh] = [new Map<string, Letter>(), [] as Letter[]];
      try {
        const plan = call.map((letter) => {
          const { peer, channel, claim } = letter;
          const earlier = claim && (known.get(claim.key) ?? own.get(claim.key));
          if (earlier) return sameRequest(earlier, claim.request);
          if (!channels.has(peer)) {
            channels.set(
              peer,
              new Set(this.shelf.state(peer)?.lanes.map((lane) => lane.channel)),
            );
          }
          const used = channels.get(peer)!;
          if (!used.has(channel) && used.size >= MAX_LANES) {
            throw new StowlineError(
              "invalid_request",
              `In a cluster an agent has at most ${MAX_LANES} channels. Use one of them.`,
            );
          }
          used.add(channel);
          if (claim) own.set(claim.key, letter);
          fresh.push(letter);
          return letter;
        });
        // A repeat needs no room.
        if (fresh.length > 0 && !await this.shelf.storage.blobs.admit(bytesOf(fresh.map(({ entry }) => entry)))) {
          throw clusterFull();
        }
        for (const [key, letter] of own) known.set(key, letter);
        plans.push(plan);
        letters.push(fresh);
      } catch (error) {
        if (hasCode(error, "unavailable")) throw error;
        plans.push(error as Error);
      }
    }
    return { plans, letters: letters.flat() };
  }

  async #pack(letters: readonly Letter[]): Promise<{ intent: SendIntent; slots: Map<Letter, SendPosition> }> {
    const slots = new Map<Letter, SendPosition>();
    const byPeer = [...Map.groupBy(letters, ({ peer }) => peer)];
    const parts = await mapBounded(byPeer.entries(), async ([part, [peer, ofPeer]]) => {
      const byChannel = Map.groupBy(ofPeer, ({ channel }) => channel);
      [...byChannel.values()].flat().forEach((letter, offset) =>
        slots.set(letter, { part, offset, idStart: letter.entry.id })
      );
      const runs = await mapBounded(byChannel, async ([channel, run]) => ({
        channel,
        parcels: await pack(this.shelf.storage.blobs, this.shelf.keyOf(peer), run.map(({ entry }) => entry)),
      }));
      return { peer, runs };
    });
    const keys = letters.flatMap((letter) => letter.claim ? [{ ...letter.claim, ...slots.get(letter)! }] : []);
    return { intent: { parts, keys }, slots };
  }
}

function sameRequest(earlier: Letter | KeyRecord, request: string): Letter | KeyRecord {
  if (request === ("id" in earlier ? earlier : earlier.claim!).request) return earlier;
  const owner = "id" in earlier ? `message ${earlier.id}` : "another message";
  throw new StowlineError(
    "idempotency_conflict",
    `This idempotency key belongs to ${owner}, which was different. Give each message its own key.`,
  );
}
