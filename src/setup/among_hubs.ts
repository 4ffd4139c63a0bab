// Several hubs' files declare one set-up. An entry lasts while any file declares it, and follows the latest edit.
// A start is no edit, so a hub with an old file undoes nothing.
import { digestOf } from "../integrations/digest.ts";
import type { HubFile } from "./hub_files.ts";
import { drainOrder } from "./plan.ts";
import type { Declaration, DeclaredSetup } from "./setup.ts";
import { asSeenBy, type StoredSetup } from "./stored_setup.ts";

/** One hub, and the files of all hubs as they were last taken up. */
export interface AmongHubs {
  readonly hub: string;
  readonly files: ReadonlyMap<string, HubFile>;
}

/** The whole set-up that the cluster is to have now that one hub declares `own`, and what to remember of that file. */
export function mergeAmongHubs(
  own: DeclaredSetup,
  stored: StoredSetup,
  { hub, files }: AmongHubs,
): { setup: DeclaredSetup; file: HubFile | undefined } {
  const before = files.get(hub);
  const others = [...files].filter(([name]) => name !== hub).map(([, file]) => file);
  const entries: HubFile["entries"] = {};

  function merge<D extends Declaration>(
    kind: string,
    declared: readonly D[],
    existing: readonly D[],
    digestFor: (entry: D) => string | undefined,
  ): D[] {
    const merged = new Map(existing.map((entry) => [entry.name, entry]));
    for (const entry of existing) {
      const key = `${kind} ${entry.name}`;
      if (!before?.entries[key] || declared.some(({ name }) => name === entry.name)) continue;
      const heirs = others.filter((file) => file.entries[key]);
      const heir = heirs.find(({ origin }) => origin === entry.declared_in) ??
        heirs.find((file) => file.entries[key]!.digest === digestFor(entry)) ?? heirs[0];
      if (heir) merged.set(entry.name, { ...entry, declared_in: heir.origin });
      else merged.delete(entry.name);
    }
    for (const entry of declared) {
      const key = `${kind} ${entry.name}`;
      const last = before?.entries[key];
      const digest = digestFor(entry) ?? last?.digest ?? null;
      entries[key] = { digest, adopt: entry.adopt };
      const inForce = merged.get(entry.name);
      const isEdited = (Boolean(last?.digest) && last?.digest !== digest) || (entry.adopt && !last?.adopt);
      const isOthers = inForce && inForce.declared_in !== entry.declared_in && others.some((file) => file.entries[key]);
      if (isEdited || !isOthers) merged.set(entry.name, entry);
    }
    return [...merged.values()];
  }

  const existing = asDeclared(stored);
  const credentials = merge(
    "credential",
    own.credentials,
    existing.credentials,
    ({ secret }) => secret instanceof Uint8Array ? digestOf(secret) : undefined,
  );
  const channels = merge("channel", own.channels, existing.channels, ({ policy }) => digestOfTable(policy));
  const integrations = merge(
    "integration",
    own.integrations,
    existing.integrations,
    ({ type, enabled, settings }) => digestOf(`${type} ${enabled} ${digestOfTable(settings)}`),
  );
  const order = own.channels.map(({ name }) => name);
  const ranks = mergedOrder(order, before?.order, stored);
  channels.sort((a, b) => ranks.indexOf(a.name) - ranks.indexOf(b.name));
  const origin = [...own.credentials, ...own.channels, ...own.integrations][0]?.declared_in;
  return { setup: { credentials, channels, integrations }, file: origin ? { origin, entries, order } : undefined };
}

/** What files have put into the store, as a file would declare it. */
function asDeclared({ credentials, channels, integrations }: StoredSetup): DeclaredSetup {
  const declared = <S extends { name: string; declared_in?: string }>(section: string, all: readonly S[]) =>
    all.flatMap((each) =>
      each.declared_in ? { ...each, declared_in: each.declared_in, path: [section], adopt: false } : []
    );
  return {
    credentials: declared("credentials", credentials).map((each) => ({
      ...each,
      source: { ...each.source, declared_in: each.declared_in },
      secret: each.secret ?? { unreadable: "" },
    })),
    channels: declared("channels", channels).map(({ name, declared_in, path, adopt, added: _, ...policy }) => (
      { name, declared_in, path, adopt, policy }
    )),
    integrations: declared("integrations", integrations),
  };
}

/** Every channel's name, the most urgent first. A file orders its channels only when it has changed their list. */
function mergedOrder(order: string[], lastOrder: string[] | undefined, stored: StoredSetup): string[] {
  const isDeclared = (name: string): boolean => stored.channels.some((each) => each.name === name && each.declared_in);
  const isEdited = !order.every(isDeclared) || (lastOrder !== undefined && lastOrder.join() !== order.join());
  if (!isEdited) return stored.channels.map(({ name }) => name);
  return drainOrder(order, asSeenBy(({ name }) => order.includes(name), stored).channels).order;
}

function digestOfTable(table: object): string {
  const set = Object.entries(table).filter(([, value]) => value !== undefined && value !== null);
  return digestOf(JSON.stringify(set.sort(([a], [b]) => a < b ? -1 : 1)));
}
