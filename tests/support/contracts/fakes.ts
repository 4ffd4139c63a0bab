// In-memory stand-ins for tests of what is built on the stores. Each passes its store's contract.
import { Buffer } from "node:buffer";
import type { AuditEntry, AuditEvent, AuditLog } from "../../../src/audit/audit_log.ts";
import { StoreError, StowlineError } from "../../../src/base/errors.ts";
import { checkName } from "../../../src/base/text/names.ts";
import type { Channel, ChannelPosition, ChannelStore } from "../../../src/channels/channel.ts";
import { type ChannelPolicy, policyFrom } from "../../../src/channels/channel_keys.ts";
import {
  applyChange,
  type NewPeer,
  normalizePeer,
  type Peer,
  type PeerChange,
  type PeerStore,
} from "../../../src/peers/peer.ts";
import { IndexedProvider, PeerIndex } from "../../../src/peers/peer_index.ts";
import { checkEntry, type KvEntry, type KvNamespace, type KvStore } from "../../../src/kv/kv.ts";

function notFound(name: string): never {
  throw new StoreError("not_found", `There is no ${name}.`);
}

export class FakeKv implements KvStore {
  readonly #namespaces = new Map<string, Map<string, KvEntry>>();

  namespace(name: string): KvNamespace {
    const entries = this.#namespaces.get(checkName("namespace", name)) ?? new Map<string, KvEntry>();
    this.#namespaces.set(name, entries);
    return {
      get: (key) => Promise.resolve(entries.get(key.toHex())?.value),
      put: (key, value) =>
        Promise.try(() => {
          checkEntry(key, value);
          entries.set(key.toHex(), structuredClone({ key, value }));
        }),
      delete: (key) => Promise.resolve(entries.delete(key.toHex())),
      async *iterate({ prefix = new Uint8Array(0), reverse, limit } = {}) {
        yield* [...entries.values()].filter(({ key }) => Buffer.compare(key.subarray(0, prefix.length), prefix) === 0)
          .sort((a, b) => Buffer.compare(a.key, b.key) * (reverse ? -1 : 1)).slice(0, limit || undefined);
      },
    };
  }
}

export class FakePeers extends IndexedProvider implements PeerStore {
  #index = new PeerIndex([]);

  index() {
    return this.#index;
  }

  addPeer(peer: NewPeer) {
    return Promise.try(() => this.#swap("", normalizePeer(peer))!);
  }

  putPeer(peer: NewPeer) {
    return Promise.try(() => this.#swap(peer.peer_id, normalizePeer(peer))!);
  }

  updatePeer(id: string, change: PeerChange) {
    return Promise.try(() => this.#swap(id, applyChange(this.find(id) ?? notFound(id), change))!);
  }

  removePeer(id: string) {
    return Promise.try(() => void this.#swap((this.find(id) ?? notFound(id)).peer_id));
  }

  #swap(goneId: string, added?: Peer) {
    this.#index = new PeerIndex([...this.list().filter(({ peer_id }) => peer_id !== goneId), ...added ? [added] : []]);
    this.changed.emit();
    return added;
  }
}

export class FakeChannels implements ChannelStore {
  #channels: Channel[] = [];

  list = () => this.#channels;
  get = (name: string) => this.#channels.find((channel) => channel.name === name);
  verify = () => undefined;
  repair = () => Promise.resolve();

  add(name: string, policy: Partial<ChannelPolicy>, _actor: string, place: ChannelPosition = "last") {
    return Promise.try(() => {
      if (this.get(checkName("channel", name))) throw new StowlineError("conflict", `${name} exists.`);
      this.#put({ name, ...policyFrom(({ field }) => policy[field]) }, place);
    });
  }

  update(name: string, policy: Partial<ChannelPolicy>) {
    return Promise.try(() => {
      const channel = this.get(name) ?? notFound(name);
      const changed = policyFrom(({ field }) => policy[field] === undefined ? channel[field] : policy[field]);
      this.#put({ name, ...changed }, { before: name });
    });
  }

  move(name: string, place: ChannelPosition) {
    return Promise.try(() => this.#put(this.get(name) ?? notFound(name), place));
  }

  remove(name: string) {
    return Promise.try(() => void this.#channels.splice(this.#indexOf(name), 1));
  }

  #indexOf(name: string) {
    return this.#channels.indexOf(this.get(name) ?? notFound(name));
  }

  #put(channel: Channel, place: ChannelPosition) {
    const at = typeof place === "string"
      ? place === "first" ? 0 : this.#channels.length
      : "before" in place
      ? this.#indexOf(place.before)
      : this.#indexOf(place.after) + 1;
    const others = (part: Channel[]) => part.filter(({ name }) => name !== channel.name);
    this.#channels = [...others(this.#channels.slice(0, at)), channel, ...others(this.#channels.slice(at))];
  }
}

export class FakeAuditLog implements AuditLog {
  readonly entries: AuditEntry[] = [];

  append({ before = null, after = null, ...event }: AuditEvent) {
    this.entries.push({ id: this.entries.length + 1, time: new Date().toISOString(), ...event, before, after });
    return Promise.resolve();
  }

  list({ limit, beforeId = Infinity }: { limit: number; beforeId?: number }) {
    return Promise.resolve(this.entries.filter(({ id }) => id < beforeId).reverse().slice(0, limit));
  }

  verify() {
    return Promise.resolve({ entries: this.entries.length });
  }
}
