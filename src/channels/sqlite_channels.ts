import type { AuditRecorder } from "../audit/audit_log.ts";
import { RESERVED_PREFIX } from "../base/message/delivery.ts";
import { StoreError, StowlineError } from "../base/errors.ts";
import { Listeners } from "../base/listeners.ts";
import { checkName, storedSpelling } from "../base/text/names.ts";
import { quote } from "../base/text/text.ts";
import { isOwnChannel, RELEASES } from "../base/message/own_channels.ts";
import { checkUndeclared } from "../config/declared.ts";
import type { Database } from "../store/database.ts";
import { type Reader, type RowOf, sql, type Transaction } from "../store/sql.ts";
import { type Channel, type ChannelPosition, type ChannelStore, MAX_CHANNELS } from "./channel.ts";
import { CHANNEL_KEYS, type ChannelPolicy, policyFrom } from "./channel_keys.ts";
import type { ColumnValue } from "./key_kinds.ts";
import { findFlaw, linksFor, walk } from "./linked_list.ts";

const selectAll = sql("SELECT * FROM channels", [], {
  name: "text",
  prev: "text?",
  next: "text?",
  added: "int",
  declared_in: "text?",
  ...Object.fromEntries(CHANNEL_KEYS.map(({ field, kind }) => [field, kind.column])),
});
const insertChannel = sql("INSERT INTO channels (name) VALUES (?) ON CONFLICT DO NOTHING", ["text"]);
const updateLinks = sql(
  "UPDATE channels SET prev = ?2, next = ?3 WHERE name = ?1 AND (prev IS NOT ?2 OR next IS NOT ?3)",
  ["text", "text?", "text?"],
);
const updatePolicy = sql(
  `UPDATE channels SET ${CHANNEL_KEYS.map(({ field }) => `${field} = ?`).join(", ")} WHERE name = ?`,
  [...CHANNEL_KEYS.map(({ kind }) => kind.column), "text"],
);
const updateOrigin = sql("UPDATE channels SET added = iif(?2 IS NULL, 1, 0), declared_in = ?2 WHERE name = ?1", [
  "text",
  "text?",
]);
const deleteChannel = sql("DELETE FROM channels WHERE name = ?", ["text"]);

/** The channels in the node's own store. */
export class SqliteChannels implements ChannelStore {
  /** Says, inside the transaction, that a channel has been given a policy or has been removed. */
  readonly changing: Listeners<[tx: Transaction, name: string]> = new Listeners();
  readonly #cached: () => ReadonlyMap<string, { channel: Channel; rank: number }>;

  constructor(private readonly db: Database, private readonly audit: AuditRecorder) {
    this.#cached = db.watcher.cache(
      "channels",
      () => new Map(load(db.reader).map((channel, rank) => [channel.name, { channel, rank }])),
    );
  }

  list(): readonly Channel[] {
    return [...this.#cached().values()].map(({ channel }) => channel);
  }

  get(name: string): Channel | undefined {
    return this.#cached().get(this.#spelling(name))?.channel;
  }

  /**
   * The channel's place in the drain order: 0 for the most urgent channel. One that is not listed comes after all that
   * are, and an own channel before all. Releases are large and never urgent, so they go last.
   */
  rank(name: string): number {
    if (name === RELEASES) return MAX_CHANNELS;
    return this.#cached().get(this.#spelling(name))?.rank ?? (isOwnChannel(name) ? -1 : MAX_CHANNELS);
  }

  /** Lists a channel at the end when its first message is sent. */
  ensure(tx: Transaction, name: string): void {
    if (this.#cached().has(name) || isOwnChannel(name) || channelsFlaw(tx)) return;
    // The node's own events must not fail for want of a place in the list.
    if (!name.startsWith(RESERVED_PREFIX) || this.#cached().size < MAX_CHANNELS) insert(tx, name, "last");
  }

  add(
    typedName: string,
    policy: Partial<ChannelPolicy>,
    actor: string,
    place: ChannelPosition = "last",
  ): Promise<void> {
    return this.db.write((tx) => {
      checkWhole(tx);
      const name = spellingIn(tx, typedName);
      checkUndeclared(`Channel ${name}`, load(tx).find((channel) => channel.name === name));
      if (!insert(tx, checkName("channel", name), place)) {
        throw new StowlineError("conflict", `Channel ${name} exists. Change it with \`stowline channel update\`.`);
      }
      this.audit.record(tx, { actor, action: "channel.add", subject: name, after: setPolicy(tx, name, policy) });
      this.changing.emit(tx, name);
    });
  }

  update(typedName: string, policy: Partial<ChannelPolicy>, actor: string): Promise<void> {
    return this.db.write((tx) => {
      const name = spellingIn(tx, typedName);
      const before = changeable(tx, name);
      this.audit.record(tx, {
        actor,
        action: "channel.update",
        subject: name,
        before,
        after: setPolicy(tx, name, policy),
      });
      this.changing.emit(tx, name);
    });
  }

  move(typedName: string, place: ChannelPosition, actor: string): Promise<void> {
    return this.db.write((tx) => {
      checkWhole(tx);
      const name = spellingIn(tx, typedName);
      changeable(tx, name);
      const before = namesOf(tx);
      const after = withPosition(before, name, place);
      relink(tx, after);
      this.audit.record(tx, { actor, action: "channel.move", subject: name, before, after });
    });
  }

  remove(typedName: string, actor: string): Promise<void> {
    return this.db.write((tx) => {
      checkWhole(tx);
      const name = spellingIn(tx, typedName);
      const before = changeable(tx, name);
      relink(tx, namesOf(tx).filter((other) => other !== name));
      tx.run(deleteChannel, name);
      this.changing.emit(tx, name);
      this.audit.record(tx, { actor, action: "channel.remove", subject: name, before });
    });
  }

  /** Every channel as that reader sees it, and whether a command has added it or set its policy. */
  read(reader: Reader): (Channel & { added: boolean })[] {
    return walk(reader.all(selectAll)).map((row) => ({ ...toChannel(row), added: row.added !== 0 }));
  }

  /** Stores channels of a declared set-up, and leaves exactly those of `order` listed. The caller checks and audits. */
  declare(tx: Transaction, channels: readonly Channel[], order: readonly string[]): void {
    const before = namesOf(tx);
    if (channels.length === 0 && before.join() === order.join()) return;
    checkWhole(tx);
    for (const channel of channels) {
      tx.run(insertChannel, channel.name);
      write(tx, channel);
    }
    relink(tx, order);
    const removed = new Set(before).difference(new Set(order));
    for (const name of removed) tx.run(deleteChannel, name);
    for (const name of [...channels.map(({ name }) => name), ...removed]) this.changing.emit(tx, name);
  }

  verify(): string | undefined {
    return channelsFlaw(this.db.reader);
  }

  repair(actor: string): Promise<void> {
    return this.db.write((tx) => {
      const after = namesOf(tx);
      if (relink(tx, after)) this.audit.record(tx, { actor, action: "channel.repair", subject: "channels", after });
    });
  }

  #spelling(name: string): string {
    return storedSpelling(name, () => this.#cached().keys());
  }
}

/** What is wrong with the stored list and how to mend it, or undefined if it is whole. */
export function channelsFlaw(reader: Reader): string | undefined {
  const flaw = findFlaw(reader.all(selectAll));
  return flaw && `The list of channels is broken: ${flaw}. Run \`stowline channel repair\`.`;
}

// Relinking a broken list would settle on an order that the operator never saw, and leave no trace of the damage.
function checkWhole(reader: Reader): void {
  const flaw = channelsFlaw(reader);
  if (flaw) throw new StowlineError("bad_schema", flaw);
}

function load(reader: Reader): Channel[] {
  return walk(reader.all(selectAll)).map(toChannel);
}

function toChannel(row: RowOf<typeof selectAll>): Channel {
  const { name, declared_in } = row;
  const policy = policyFrom(({ field, kind }) => kind.fromColumn((row as Record<string, ColumnValue>)[field]!));
  return { name, ...policy, ...declared_in && { declared_in } };
}

function spellingIn(reader: Reader, name: string): string {
  return storedSpelling(name, () => namesOf(reader));
}

function namesOf(reader: Reader): string[] {
  return load(reader).map(({ name }) => name);
}

/** The channel, if a command may change it. */
function changeable(reader: Reader, name: string): Channel {
  const channel = load(reader).find((channel) => channel.name === name) ?? notFound(name);
  checkUndeclared(`Channel ${name}`, channel);
  return channel;
}

function notFound(name: string): never {
  throw new StoreError("not_found", `There is no channel ${quote(name)}. See \`stowline channel list\`.`);
}

function insert(tx: Transaction, name: string, place: ChannelPosition): boolean {
  const names = namesOf(tx);
  if (tx.run(insertChannel, name) === 0) return false;
  if (names.length >= MAX_CHANNELS) {
    throw new StowlineError(
      "invalid_request",
      `A node has at most ${MAX_CHANNELS} channels. Remove one, or use a type.`,
    );
  }
  relink(tx, withPosition([...names, name], name, place));
  return true;
}

function setPolicy(tx: Transaction, name: string, change: Partial<ChannelPolicy>): Channel {
  const before = changeable(tx, name);
  const after = { name, ...policyFrom(({ field }) => change[field] === undefined ? before[field] : change[field]) };
  write(tx, after);
  return after;
}

/** Stores a listed channel's policy. One that no config declares counts as added by a command from now on. */
function write(tx: Transaction, channel: Channel): void {
  if (isOwnChannel(channel.name) && (channel.consumers.length > 0 || !channel.ordered)) {
    const problem =
      `The node itself reads channel ${channel.name}, in order, so it takes neither consumers nor ordered.`;
    throw new StowlineError("invalid_request", `${problem} Leave those out.`);
  }
  tx.run(updatePolicy, ...CHANNEL_KEYS.map(({ field, kind }) => kind.toColumn(channel[field])), channel.name);
  tx.run(updateOrigin, channel.name, channel.declared_in ?? null);
}

function withPosition(names: readonly string[], name: string, place: ChannelPosition): string[] {
  const others = names.filter((other) => other !== name);
  if (typeof place === "string") return place === "first" ? [name, ...others] : [...others, name];
  const anchor = storedSpelling("before" in place ? place.before : place.after, () => names);
  if (anchor === name) return [...names];
  if (!others.includes(anchor)) notFound(anchor);
  return others.toSpliced(others.indexOf(anchor) + ("before" in place ? 0 : 1), 0, name);
}

/** Writes only the links that differ. True if any did. */
function relink(tx: Transaction, names: readonly string[]): boolean {
  return linksFor(names).filter(({ name, prev, next }) => tx.run(updateLinks, name, prev, next) > 0).length > 0;
}
