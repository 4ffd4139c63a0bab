// What keeps a set-up from working beside what a node already has.
import { includesName } from "../base/text/names.ts";
import { MAX_CHANNELS } from "../channels/channel.ts";
import { isPushed } from "../config/declared.ts";
import type { Mistake } from "../config/mistakes.ts";
import { type Integration, MAX_INTEGRATIONS } from "../integration_settings/integration.ts";
import { INTEGRATION_TYPES } from "../integrations/settings/catalog.ts";
import { CREDENTIAL } from "../integrations/settings/setting_kinds.ts";
import type { Declaration, DeclaredSetup } from "./setup.ts";
import type { Named, StoredSetup } from "./stored_setup.ts";

/** Every reason why this node cannot have this set-up. */
export function findClashes(setup: DeclaredSetup, stored: StoredSetup): Mistake[] {
  return [
    ...namesInBoth("credential", "delete", setup.credentials, stored.credentials),
    ...namesInBoth("channel", "remove", setup.channels, stored.channels.filter(({ added }) => added)),
    ...namesInBoth("integration", "remove", setup.integrations, stored.integrations),
    ...tooMany("channels", MAX_CHANNELS, setup.channels, stored.channels),
    ...tooMany("integrations", MAX_INTEGRATIONS, setup.integrations, stored.integrations),
    ...missingCredentials(setup, stored),
    ...sharedAddresses(setup, stored),
  ];
}

/** The secrets that cannot be read. Where the vault has the last one from the same source, that is `kept`. */
export function findUnreadableSecrets(
  setup: DeclaredSetup,
  stored: StoredSetup,
): { kept: Mistake[]; lacking: Mistake[] } {
  const kept: Mistake[] = [];
  const lacking: Mistake[] = [];
  for (const { name, path, source, secret } of setup.credentials) {
    if (secret instanceof Uint8Array) continue;
    const before = stored.credentials.find((each) => each.name === name);
    const isSameSource = !before?.source || (before.source.file === source.file && before.source.env === source.env);
    if (before?.secret && isSameSource) {
      kept.push({ path, text: `the credential ${name} keeps its last secret. ${secret.unreadable}` });
    } else {
      lacking.push({ path, text: `the credential ${name} has no secret. ${secret.unreadable}` });
    }
  }
  return { kept, lacking };
}

function undeclaredNames(existing: readonly Named[]): string[] {
  return existing.filter((each) => !each.declared_in).map(({ name }) => name);
}

function namesInBoth(
  kind: string,
  verb: string,
  declared: readonly Declaration[],
  existing: readonly Named[],
): Mistake[] {
  const taken = new Set(undeclaredNames(existing));
  return declared.filter(({ name, adopt }) => taken.has(name) && !adopt).map(({ name, path }) => ({
    path: [...path, "name"],
    text: `the ${kind} ${name} was also added by a command. Run \`stowline ${kind} ${verb} ${name}\`, or set ` +
      "adopt = true here to take it over, or give this one another name.",
  }));
}

function tooMany(section: string, limit: number, declared: readonly Named[], existing: readonly Named[]): Mistake[] {
  const { size } = new Set([...declared.map(({ name }) => name), ...undeclaredNames(existing)]);
  if (declared.length === 0 || size <= limit) return [];
  return [{ path: [section], text: `a node has at most ${limit} ${section}, and would have ${size}. Remove some.` }];
}

function missingCredentials(setup: DeclaredSetup, stored: StoredSetup): Mistake[] {
  const available = [...setup.credentials.map(({ name }) => name), ...undeclaredNames(stored.credentials)];
  const inDeclared = setup.integrations.flatMap((integration) =>
    credentialsOf(integration).filter(([, name]) => !includesName(available, name)).map(([key]) => ({
      path: [...integration.path, "settings", key],
      // The value is not repeated: it may be the secret itself.
      text: `the setting ${key} must be the name of a credential, not the secret itself. Declare it in [credentials]${
        isPushed(integration) ? " at the site" : ""
      }.`,
    }))
  );
  const leaving = stored.credentials.map(({ name }) => name).filter((name) => !available.includes(name));
  const inOthers = othersBeside(setup, stored).flatMap((integration) =>
    credentialsOf(integration).filter(([, name]) => includesName(leaving, name)).map(([, name]) => ({
      path: ["credentials"],
      text: `the integration ${integration.name} still uses the credential ${name}. Declare it again, or change that.`,
    }))
  );
  return [...inDeclared, ...inOthers];
}

function sharedAddresses(setup: DeclaredSetup, stored: StoredSetup): Mistake[] {
  const listeners = new Map(othersBeside(setup, stored).map((each) => [listenAddressOf(each), each.name]));
  const mistakes: Mistake[] = [];
  for (const integration of setup.integrations) {
    const address = listenAddressOf(integration);
    const other = address && listeners.get(address);
    const text = `the integration ${other} listens on ${address} too. Give each its own port.`;
    if (other) mistakes.push({ path: [...integration.path, "settings", "listen"], text });
    listeners.set(address, integration.name);
  }
  return mistakes;
}

/** The integrations that commands added, and that the set-up leaves alone. */
function othersBeside(setup: DeclaredSetup, stored: StoredSetup): Integration[] {
  return stored.integrations
    .filter(({ name, declared_in }) => !declared_in && !setup.integrations.some((each) => each.name === name));
}

/** The settings that name a credential. */
function credentialsOf({ type, settings }: Integration): [key: string, name: string][] {
  return Object.entries(settings).filter(([key]) => INTEGRATION_TYPES[type]?.settings[key]?.kind === CREDENTIAL);
}

/** Only an address that is written out: a default may stand for a setting that has a mistake. */
function listenAddressOf({ enabled, settings }: Integration): string | undefined {
  if (!enabled || !settings.listen) return undefined;
  return settings.hub ? `${settings.listen} at hub ${settings.hub}` : settings.listen;
}
