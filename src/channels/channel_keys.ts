// What can be set on a channel. An entry here, and a column of its name in a migration, give a new key its place in
// the config, the JSON Schema, the manual, the flags, the listing and the store.
import { DURATION_OR_NONE, type KeyKind, NAMES, SIZE_OR_NONE, SWITCH } from "./key_kinds.ts";

/** One thing that can be set on a channel. */
export interface ChannelKey<T = unknown> {
  /** The key in a config. With `-` for `_`, it is the flag. */
  readonly name: string;
  readonly kind: KeyKind<T>;
  /** The default. */
  readonly fallback: T;
  /** What it does, without a full stop. */
  readonly help: string;
  /** For a switch: what it does when it is off. */
  readonly helpWhenOff?: string;
  /** The heading of its column in `channel list`. */
  readonly heading: string;
  /** True if the listing has that column only while some channel sets the key. */
  readonly isRare?: boolean;
}

function key<T>(kind: KeyKind<T>, rest: Omit<ChannelKey<NoInfer<T>>, "kind">): ChannelKey<T> {
  return { kind, ...rest };
}

/** By the name of the field in JSON, which is also that of the column. */
const KEYS = {
  ttl_ms: key(DURATION_OR_NONE, {
    name: "ttl",
    fallback: null,
    help: "The time to live of messages that are sent without their own, or `none`",
    heading: "TTL",
  }),
  drop_oldest: key({ ...SWITCH, show: (drops) => drops ? "drop oldest" : "refuse" }, {
    name: "drop_oldest",
    fallback: false,
    help: "When the store is full, drop its oldest messages to take new ones",
    helpWhenOff: "When the store is full, refuse new messages (the default)",
    heading: "WHEN FULL",
  }),
  max_bytes: key(SIZE_OR_NONE, {
    name: "max_bytes",
    fallback: null,
    help: "The most room that its messages may take in the outbox, and again in the inbox, or `none`",
    heading: "MAX BYTES",
  }),
  compress: key(SWITCH, {
    name: "compress",
    fallback: true,
    help: "Compress its messages in the tunnel, in bundles and in the store (the default)",
    helpWhenOff: "Never compress its messages, so that their size says nothing of their content",
    heading: "COMPRESS",
  }),
  consumers: key(NAMES, {
    name: "consumers",
    fallback: [],
    help: "The consumers that each get a copy of every message that arrives here, or `none`",
    heading: "CONSUMERS",
    isRare: true,
  }),
  ordered: key(SWITCH, {
    name: "ordered",
    fallback: true,
    help: "Hand out each sender's messages in order, one claim at a time (the default)",
    helpWhenOff: "Let several workers claim one sender's messages at once, in any order",
    heading: "ORDERED",
    isRare: true,
  }),
  keep_ms: key(DURATION_OR_NONE, {
    name: "keep",
    fallback: null,
    help: "How long the history holds its finished messages, or `none`",
    heading: "KEEP",
    isRare: true,
  }),
  confirm: key(SWITCH, {
    name: "confirm",
    fallback: false,
    help: "Ask the receiver to report whether its consumer took or refused each message",
    helpWhenOff: "Ask for no outcome, unless a send does (the default)",
    heading: "CONFIRM",
    isRare: true,
  }),
};

/** What an operator can set on a channel. */
export type ChannelPolicy = { readonly [Field in keyof typeof KEYS]: typeof KEYS[Field]["fallback"] };

/** A key with the field that holds its value. */
export type PolicyKey = ChannelKey & { readonly field: keyof ChannelPolicy };

/** Every key, in the order of the listing. */
export const CHANNEL_KEYS: readonly PolicyKey[] = Object.entries(KEYS)
  .map(([field, key]) => ({ ...key, field: field as keyof ChannelPolicy }));

/** A whole policy from a value for each key. Where that is undefined, the default holds. */
export function policyFrom(valueOf: (key: PolicyKey) => unknown): ChannelPolicy {
  const entries = CHANNEL_KEYS.map((key) => {
    const value = valueOf(key);
    return [key.field, value === undefined ? key.fallback : value];
  });
  return Object.fromEntries(entries) as ChannelPolicy;
}

/** The keys in which two policies differ. Without a second one, the keys that are not at their default. */
export function differingKeys(policy: ChannelPolicy, other: ChannelPolicy = policyFrom(() => undefined)): PolicyKey[] {
  return CHANNEL_KEYS.filter(({ kind, field }) => kind.toColumn(policy[field]) !== kind.toColumn(other[field]));
}
