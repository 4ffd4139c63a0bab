import type { IntegrationSetup, SourceOrSink } from "../contract.ts";
import type { SettingKind } from "./setting_kinds.ts";

/** One setting of a type of integration, as `stowline integration types TYPE` lists it. */
export interface Setting {
  readonly kind: SettingKind;
  readonly help: string;
  readonly required?: boolean;
  /** The default. */
  readonly fallback?: string;
}

/** Settings by their keys. */
export type SettingTable = Readonly<Record<string, Setting>>;

/** A type of integration. Every command loads this description, so it reaches the type's code only through `load`. */
export interface IntegrationType {
  readonly summary: string;
  readonly settings: SettingTable;
  /** What is wrong with settings that are each valid. Defaults are not filled in. */
  conflict?(settings: Readonly<Record<string, string>>): string | false | undefined;
  load(): Promise<{ create(setup: IntegrationSetup): SourceOrSink }>;
}

/** A setting that may be left out. */
export function optional(kind: SettingKind, help: string, fallback?: string): Setting {
  return { kind, help, fallback };
}

/** A setting without which an integration is refused. */
export function required(kind: SettingKind, help: string): Setting {
  return { kind, help, required: true };
}
