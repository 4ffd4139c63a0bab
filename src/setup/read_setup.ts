import { policyFrom } from "../channels/channel_keys.ts";
import { whyNotInCluster } from "../channels/cluster_policy.ts";
import type { Mistake, TomlTable } from "../config/mistakes.ts";
import { whyNotOnNats } from "../integrations/settings/not_on_nats.ts";
import { readEntry, type SetupContext, tablesOf } from "./entries.ts";
import { readCredentials } from "./read_credentials.ts";
import { readIntegrations } from "./read_integrations.ts";
import { CHANNEL_ENTRY } from "./schema.ts";
import type { DeclaredChannel, DeclaredSetup } from "./setup.ts";

/** Reads the set-up that a TOML document declares. It is whole only if the context has gained no mistake. */
export function readSetup(document: TomlTable, context: SetupContext): DeclaredSetup {
  const setup = {
    credentials: readCredentials(document, context),
    channels: readChannels(document, context),
    integrations: readIntegrations(document, context),
  };
  if ((document.cluster as TomlTable | undefined)?.servers) context.mistakes.push(...mistakesOnNats(setup));
  return setup;
}

function mistakesOnNats({ channels, integrations }: DeclaredSetup): Mistake[] {
  const ofChannels = channels.flatMap(({ path, policy }) => {
    const refusal = whyNotInCluster(policy);
    return refusal ? { path: [...path, refusal.key], text: refusal.text } : [];
  });
  const ofIntegrations = integrations.flatMap(({ path, settings }) => {
    const text = whyNotOnNats(settings);
    return text ? { path: [...path, "settings"], text } : [];
  });
  return [...ofChannels, ...ofIntegrations];
}

function readChannels(document: TomlTable, { mistakes, origin: declared_in }: SetupContext): DeclaredChannel[] {
  return tablesOf(document, "channels", mistakes).flatMap(([table, path]) => {
    const entry = readEntry(CHANNEL_ENTRY, table, path, mistakes);
    if (!entry) return [];
    const policy = policyFrom(({ name }) => (entry as TomlTable)[name]);
    return { name: entry.name, declared_in, path, adopt: entry.adopt, policy };
  });
}
