import { NO_BYTES } from "../base/bytes/bytes.ts";
import { hasCode, messageOf } from "../base/errors.ts";
import { nearest, quote } from "../base/text/text.ts";
import { withAmbiguity } from "../base/text/units.ts";
import type { KeyPath } from "../config/key_lines.ts";
import { looksLikeSecret, NOT_A_SECRET } from "../config/misplaced_secret.ts";
import { isTable, type TomlTable } from "../config/mistakes.ts";
import { INTEGRATION_TYPES, integrationType } from "../integrations/settings/catalog.ts";
import { checkSettings } from "../integrations/settings/check_settings.ts";
import type { SettingTable } from "../integrations/settings/integration_type.ts";
import { CREDENTIAL, isPath } from "../integrations/settings/setting_kinds.ts";
import { addressOf, receiverOf } from "../messages/outbox/addressing.ts";
import { readEntry, type SetupContext, tablesOf } from "./entries.ts";
import { INTEGRATION_ENTRY } from "./schema.ts";
import type { DeclaredIntegration } from "./setup.ts";

type Settings = DeclaredIntegration["settings"];

/** The entries of `[[integrations]]`. Whether the credentials that they name exist is for the plan to say. */
export function readIntegrations(document: TomlTable, context: SetupContext): DeclaredIntegration[] {
  const { mistakes, origin: declared_in } = context;
  return tablesOf(document, "integrations", mistakes).flatMap(([table, path]) => {
    const { type, settings: typed = {} } = table;
    const strays = straySettings(table);
    for (const key of strays) {
      mistakes.push({ path: [...path, key], text: `${key} is a setting. Write it in settings = { ${key} = … }.` });
    }
    const own = Object.fromEntries(Object.entries(table).filter(([key]) => !strays.includes(key)));
    const entry = readEntry(INTEGRATION_ENTRY, own, path, mistakes);
    // The settings are checked even if the name is wrong, so that one pass finds every mistake.
    const settings = typeof type === "string" && isTable(typed) && readSettings(type, typed, path, context);
    return entry && settings ? { ...entry, settings, declared_in, path } : [];
  });
}

/** The settings of an entry's type that stand beside its name, and not in its `settings`. */
function straySettings(table: TomlTable): string[] {
  const type = Object.entries(INTEGRATION_TYPES).find(([name]) => name === table.type)?.[1];
  const isSetting = (key: string): boolean => Object.hasOwn(type?.settings ?? {}, key);
  return Object.keys(table).filter((key) => isSetting(key) && !Object.hasOwn(INTEGRATION_ENTRY.entries, key));
}

/** Undefined if the type is not known. Otherwise it has the settings that are valid. */
function readSettings(type: string, typed: TomlTable, path: KeyPath, context: SetupContext): Settings | undefined {
  const { mistakes } = context;
  let known: SettingTable;
  try {
    known = integrationType(type).settings;
  } catch (error) {
    mistakes.push({ path: [...path, "type"], text: messageOf(error) });
    return undefined;
  }
  const mistakesBefore = mistakes.length;
  const refuse = (key: string, text: string): number => mistakes.push({ path: [...path, "settings", key], text });
  const settings: Record<string, string> = {};
  for (const [key, value] of Object.entries(typed)) {
    if (!Object.hasOwn(known, key)) {
      refuse(key, `the type ${type} has no setting ${quote(key)}. Did you mean ${nearest(key, Object.keys(known))}?`);
      continue;
    }
    const { kind } = known[key]!;
    const text = asText(value);
    if (text === "") continue;
    if (text && isPath(kind) && looksLikeSecret(text)) {
      refuse(key, `the setting ${key} ${NOT_A_SECRET}.`);
      continue;
    }
    const parsed = text && kind.parse(isPath(kind) ? context.absolutePath(text) : text);
    const expects = kind === CREDENTIAL ? "the name of an entry of [credentials]" : kind.expects;
    if (parsed === undefined) refuse(key, withAmbiguity(`the setting ${key} must be ${expects}.`, text));
    else settings[key] = parsed;
  }
  for (const [key, { required, kind }] of Object.entries(known)) {
    const isMissing = required && asText(typed[key] ?? "") === "";
    if (isMissing) refuse(key, `the type ${type} needs the setting ${key}: ${kind.expects}.`);
  }
  const conflict = mistakes.length === mistakesBefore && conflictIn(type, settings, context.role);
  if (conflict) mistakes.push({ path: [...path, "settings"], text: conflict });
  return settings;
}

/** A value as `--set` takes it, or undefined for a table or a date. */
function asText(value: unknown): string | undefined {
  const items = [value].flat();
  return items.some((item) => typeof item === "object") ? undefined : items.join(",").trim();
}

/** What is wrong with settings that are each valid. */
function conflictIn(type: string, settings: Settings, role: SetupContext["role"]): string | undefined {
  const noPeers = { find: () => undefined, list: () => [] };
  try {
    checkSettings(type, settings, {
      vault: { get: () => NO_BYTES },
      receiverOf: (to, channel) => receiverOf(role, noPeers, to, channel),
      groupAddressOf: (receivers, channel) => addressOf(role, noPeers, receivers, channel),
    });
    return undefined;
  } catch (error) {
    // A hub's config may name an agent or a group before it is added. Until then, the source reports it.
    return hasCode(error, "not_found") ? undefined : messageOf(error);
  }
}
