// What a cluster on NATS holds: peers, the certificate, messages, and what it remembers of ids and keys.
// NATS keeps all that it has.
import { createHash } from "node:crypto";
import type { LocalStores } from "../../app/local_stores.ts";
import type { Services } from "../../app/services.ts";
import { StowlineError } from "../../base/errors.ts";
import { MAX_SEQUENCE } from "../../base/message/message_id.ts";
import type { Cluster } from "../../cluster/nats/cluster.ts";
import { ackedSummary } from "../../cluster/nats/outbox/outbox.ts";
import { isLost } from "../../cluster/nats/queues/reader.ts";
import type { Progress } from "../../cluster/postgres/key_rotation.ts";
import { type ForeignKey, MovedMessages, type MovedPage } from "../../messages/moved_messages.ts";
import { ROW_OVERHEAD_BYTES } from "../../messages/table/message_statements.ts";
import { BundleKeys } from "../../peers/bundle_keys.ts";
import { loginOf } from "../../peers/enrolment.ts";
import { hasScope } from "../../peers/peer.ts";

const KEYS_A_PAGE = 500;
const KEY_PREFIX = "key.";

/** What NATS holds in all. */
export interface NatsSurvey {
  readonly fingerprint: string;
  readonly count: number;
  readonly bytes: number;
}

/** A cluster on NATS whose hubs are all stopped. */
export class NatsSource {
  constructor(private readonly services: Services, private readonly cluster: Cluster) {}

  /** Reads every message once, so that one which NATS has lost stops the move before it has taken anything. */
  async survey(): Promise<NatsSurvey> {
    await this.cluster.load();
    // A hub that died may have left a send half done.
    await this.cluster.outbox.journal.settled();
    const fingerprint = await this.#fingerprint();
    let count = 0;
    let bytes = 0;
    for await (const { messages } of this.#pages()) {
      count += messages.length;
      for (const { content, large } of messages) bytes += ROW_OVERHEAD_BYTES + content.length + (large?.size ?? 0);
    }
    return { fingerprint, count, bytes };
  }

  /** Adds what the stores do not have yet. Throws if NATS has changed since the survey. */
  async copyTo(stores: LocalStores, survey: NatsSurvey, actor: string, progress: Progress): Promise<void> {
    const { inbox, outbox } = this.cluster;
    const moved = new MovedMessages(stores, this.services.runtime.log);
    await this.#copyPeers(stores, actor);
    const states = [...outbox.queues.states()];
    // An agent compares sequences to know which ids it may forget, so they must not fall.
    if (states[0]) {
      await moved.continueFrom(
        states[0].peer,
        Math.max(...states.map(({ nextPosition }) => nextPosition)),
      );
    }
    for await (const { rows } of outbox.acked.pages()) await moved.addAcked(rows.map(ackedSummary));
    let done = 0;
    for await (const page of this.#pages()) {
      await moved.add(page);
      done += page.messages.length;
      progress(done, survey.count);
    }
    await moved.addKeys(this.#keyPages(), this.services.cluster!.keys.hashKey());
    // After the messages, which would otherwise be taken for repeats.
    const peers = new Map([...inbox.queues.states()].map((state) => [inbox.queues.keyOf(state.peer), state]));
    for (const state of peers.values()) {
      const latest = await inbox.seen.find(state, []);
      await moved.addSeen(state.peer, [...latest.values()]);
      // A peer that names no sequence has released everything, and reports no gaps either.
      const heldFrom = state.released?.heldFrom ?? Infinity;
      if (heldFrom <= MAX_SEQUENCE) await moved.noteForgotten(state.peer, heldFrom - 1);
    }
    for await (const { scope, rows } of inbox.seen.idPages.pages()) {
      if (peers.has(scope)) await moved.addSeen(peers.get(scope)!.peer, rows);
    }
    if (await this.#fingerprint() === survey.fingerprint) return;
    throw new StowlineError("conflict", "A hub is still using NATS. Stop them all, and move again.");
  }

  async #copyPeers(stores: LocalStores, actor: string): Promise<void> {
    const { self, peers } = this.cluster;
    const { certificate, announcedPins } = self.get();
    await stores.self.update("move", actor, (now) => ({ ...now, certificate, announcedPins }));
    const bundleKeys = new BundleKeys(stores.store);
    await Promise.all(peers.list().map((peer) => stores.peers.find(peer.peer_id) ?? stores.peers.addPeer(peer, actor)));
    // Those in the config too.
    const logins = this.services.peers.list().filter((peer) => hasScope(peer, "tunnel:connect")).map(loginOf);
    await stores.store.db.write((tx) => logins.forEach((login) => bundleKeys.keep(tx, login, self.bundleKey(login))));
  }

  async #fingerprint(): Promise<string> {
    const revision = await this.cluster.storage.lanes.sync();
    return createHash("sha256").update(JSON.stringify([revision, this.cluster.peers.list()])).digest("hex");
  }

  async *#keyPages(): AsyncGenerator<ForeignKey[]> {
    const { keys } = this.cluster.outbox.journal;
    const page: ForeignKey[] = [];
    for await (const stored of this.cluster.storage.nats.walk(keys.stream, `${keys.prefix}${KEY_PREFIX}>`)) {
      const name = stored.subject.slice(keys.prefix.length);
      const { value } = await keys.decode(name, stored.seq, stored.data);
      if (!value) continue;
      const keyHash = Uint8Array.fromHex(name.slice(KEY_PREFIX.length));
      const requestHash = Uint8Array.fromHex(value.request);
      page.push({ keyHash, requestHash, peer: value.peer, id: value.id, createdAt: stored.time.getTime() });
      if (page.length >= KEYS_A_PAGE) yield page.splice(0);
    }
    yield page;
  }

  /** Each lane's dead letters, and then its waiting messages. */
  async *#pages(): AsyncGenerator<MovedPage> {
    const { outbox, inbox, storage: { objects } } = this.cluster;
    for (const { queues } of [outbox, inbox]) {
      for (const { peer, lanes } of [...queues.states()]) {
        for (const { channel, dead, waiting } of lanes) {
          for (const queue of [dead, waiting]) {
            for await (const items of queues.reader(peer).scan(queue)) {
              if (items.some(isLost)) throw lostError(queues.box, peer, channel);
              const messages = items.map(({ large, ...item }) => ({
                ...item,
                large: large && {
                  size: item.size,
                  sha256: Uint8Array.fromHex(large.sha256),
                  read: (offset?: number) => objects.read(large.name, item.size, offset),
                },
              }));
              yield { box: queues.box, peer, channel, messages };
            }
          }
        }
      }
    }
  }
}

function lostError(box: string, peer: string, channel: string): StowlineError {
  const advice = `With the config for NATS, find them with \`stowline ${box} list\`, purge them, and move again.`;
  return new StowlineError("decryption", `NATS has lost messages of ${peer} on channel ${channel}. ${advice}`);
}
