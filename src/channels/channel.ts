import type { Declarable } from "../config/declared.ts";
import type { ChannelPolicy } from "./channel_keys.ts";

export const MAX_CHANNELS = 1000;

export interface Channel extends ChannelPolicy, Declarable {
  readonly name: string;
}

/** Where a channel goes in the drain order. */
export type ChannelPosition = "first" | "last" | { readonly before: string } | { readonly after: string };

/** The channels in the order in which a backlog drains. A change to one that a config declares is refused. */
export interface ChannelStore {
  /** Every channel, the most urgent first. Reads only the cache. */
  list(): readonly Channel[];
  get(name: string): Channel | undefined;
  /** Adds a channel, at the end unless a place is given. Fails with `conflict` if it exists. */
  add(name: string, policy: Partial<ChannelPolicy>, actor: string, place?: ChannelPosition): Promise<void>;
  update(name: string, policy: Partial<ChannelPolicy>, actor: string): Promise<void>;
  move(name: string, place: ChannelPosition, actor: string): Promise<void>;
  /** Forgets the channel's place and policy. Its messages stay, and leave last. */
  remove(name: string, actor: string): Promise<void>;
  /** What is wrong with the stored list, if anything. */
  verify(): string | undefined;
  /** Links every channel into one list again, keeping as much of the order as can be read. */
  repair(actor: string): Promise<void>;
}
