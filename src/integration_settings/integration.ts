import type { Cancel } from "../base/time/clock.ts";
import { StoreError } from "../base/errors.ts";
import { quote } from "../base/text/text.ts";

export const MAX_INTEGRATIONS = 256;

/** One connector as an operator set it up. Its settings name secrets in the vault, and hold none. */
export interface Integration {
  readonly name: string;
  readonly type: string;
  readonly enabled: boolean;
  readonly settings: Readonly<Record<string, string>>;
}

/** Changes are audited under `actor`. */
export interface IntegrationStore {
  /** By name. From the cache. */
  list(): readonly Integration[];
  /** Fails with `not_found`. */
  get(name: string): Integration;
  /** Fails with `conflict` if it exists. */
  add(integration: Integration, actor: string): Promise<void>;
  /** Audited as `integration.<verb>`. A throw in `change` changes nothing. */
  update(name: string, verb: string, actor: string, change: (before: Integration) => Integration): Promise<Integration>;
  remove(name: string, actor: string): Promise<void>;
  /** May also fire when nothing of this store has changed. */
  onChange(listener: () => void): Cancel;
}

export interface IntegrationState {
  /** Null while all is well. */
  readonly error: string | null;
  readonly messages: number;
  /** How much input was dropped or turned away, by cause. */
  readonly leftOut?: Readonly<Record<string, number>>;
}

export interface IntegrationStates {
  all(): ReadonlyMap<string, IntegrationState>;
  /** Undefined forgets the integration. */
  report(name: string, state: IntegrationState | undefined): void;
}

export function noSuchIntegration(name: string): never {
  throw new StoreError("not_found", `There is no integration ${quote(name)}. See \`stowline integration list\`.`);
}

export function isSink({ type }: Pick<Integration, "type">): boolean {
  return type.endsWith("-sink");
}

/** The channels that an integration names. A sink may name several. */
export function channelsOf({ settings }: Integration): string[] {
  return settings.channel?.split(",").map((name) => name.trim()).filter(Boolean) ?? [];
}
