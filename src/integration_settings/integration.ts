import type { Cancel } from "../base/time/clock.ts";
import { StoreError } from "../base/errors.ts";
import { isSameName } from "../base/text/names.ts";
import { quote } from "../base/text/text.ts";
import type { Declarable } from "../config/declared.ts";

/** The most integrations that one node keeps. */
export const MAX_INTEGRATIONS = 256;

/** One source or sink as an operator set it up. Its settings name secrets in the vault, and hold none. */
export interface Integration extends Declarable {
  readonly name: string;
  readonly type: string;
  readonly enabled: boolean;
  readonly settings: Readonly<Record<string, string>>;
}

/** A node's stored integrations. Changes are audited under `actor`, and refused for one that a config declares. */
export interface IntegrationStore {
  /** Every integration, in the order of their names. Reads only the cache. */
  list(): readonly Integration[];
  /** The integration of that name. Fails with `not_found`. */
  get(name: string): Integration;
  /** Stores a new integration. Fails with `conflict` if it exists. */
  add(integration: Integration, actor: string): Promise<void>;
  /** Changes an integration, audited as `integration.<verb>`. A throw in `change` changes nothing. */
  update(name: string, verb: string, actor: string, change: (before: Integration) => Integration): Promise<Integration>;
  remove(name: string, actor: string): Promise<void>;
  /** Calls the listener after a change, and at times without one. */
  onChange(listener: () => void): Cancel;
}

/** How an integration is doing, as the running node last reported it. */
export interface IntegrationState {
  /** Null while all is well. */
  readonly error: string | null;
  readonly messages: number;
  /** How much input was dropped or turned away, by cause. */
  readonly leftOut?: Readonly<Record<string, number>>;
  /** The dead letters that a sink has made since its far side last took a message. */
  readonly refusals?: number;
}

/** The states of all integrations, by name. */
export interface IntegrationStates {
  names(): string[];
  get(name: string): IntegrationState | undefined;
  /** Replaces an integration's state. Undefined forgets the integration. */
  report(name: string, state: IntegrationState | undefined): void;
  /** Writes what has changed. It never fails. */
  save(): Promise<void>;
  /** Drops what this node has reported and not saved, since another hub is to report from now on. */
  leave(name: string): void;
}

/** Throws the `not_found` for that name. */
export function noSuchIntegration(name: string): never {
  throw new StoreError("not_found", `There is no integration ${quote(name)}. See \`stowline integration list\`.`);
}

/** True for a sink, and false for a source. */
export function isSink({ type }: Pick<Integration, "type">): boolean {
  return type.endsWith("-sink");
}

/** True for a sink that takes this consumer's copies, or without a consumer, for one that takes no copies. */
export function isSinkFor(integration: Integration, consumer: string | undefined): boolean {
  return isSink(integration) && isSameName(integration.settings.consumer ?? "", consumer ?? "");
}

/** The channels that an integration names. A sink may name several. */
export function channelsOf({ settings }: Integration): string[] {
  return settings.channel?.split(",").map((name) => name.trim()).filter(Boolean) ?? [];
}
