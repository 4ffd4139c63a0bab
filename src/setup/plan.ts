// Compares a declared set-up with what a node has.
import { sameBytes } from "../base/bytes/bytes.ts";
import { differingKeys } from "../channels/channel_keys.ts";
import type { Declarable } from "../config/declared.ts";
import type { Integration } from "../integration_settings/integration.ts";
import type { Declaration, DeclaredCredential, DeclaredSetup } from "./setup.ts";
import type { StoredCredential, StoredSetup } from "./stored_setup.ts";

/** One difference, as users see it. It names keys and never a value. */
export interface SetupChange {
  readonly kind: "credential" | "channel" | "integration" | "enrolment";
  readonly name: string;
  readonly action: "add" | "adopt" | "update" | "move" | "remove";
  /** The keys that differ. */
  readonly keys: readonly string[];
}

/** What to store and what to remove, of one kind. */
export interface SetupEdits<T> {
  readonly put: readonly T[];
  readonly remove: readonly string[];
}

/** All that has to happen for a node to have a set-up. */
export interface SetupPlan {
  readonly credentials: SetupEdits<DeclaredSetup["credentials"][number]>;
  readonly channels: SetupEdits<DeclaredSetup["channels"][number]>;
  readonly integrations: SetupEdits<DeclaredSetup["integrations"][number]>;
  /** Every channel afterwards, the most urgent first. */
  readonly order: readonly string[];
  readonly changes: readonly SetupChange[];
  /** False if the node has the set-up already. A config that has only moved needs work, and shows no change. */
  readonly hasWork: boolean;
}

/** Works out the least that has to change. What is the same is left alone, so an integration keeps its connections. */
export function planSetup(setup: DeclaredSetup, stored: StoredSetup): SetupPlan {
  const changes: SetupChange[] = [];

  function compare<D extends Declaration, S extends Declarable & { readonly name: string }>(
    kind: SetupChange["kind"],
    declared: readonly D[],
    existing: readonly S[],
    differences: (after: D, before: S) => string[],
  ): SetupEdits<D> {
    const byName = new Map(existing.map((each) => [each.name, each]));
    const put: D[] = [];
    for (const after of declared) {
      const { name } = after;
      const before = byName.get(name);
      byName.delete(name);
      const keys = before ? differences(after, before) : [];
      if (!before?.declared_in) changes.push({ kind, name, action: before ? "adopt" : "add", keys });
      else if (keys.length > 0) changes.push({ kind, name, action: "update", keys });
      if (keys.length > 0 || before?.declared_in !== after.declared_in) put.push(after);
    }
    const remove = [...byName.values()].filter((each) => each.declared_in).map(({ name }) => name);
    changes.push(...remove.map((name): SetupChange => ({ kind, name, action: "remove", keys: [] })));
    return { put, remove };
  }

  const credentials = compare("credential", setup.credentials, stored.credentials, credentialDifferences);
  const channels = compare(
    "channel",
    setup.channels,
    stored.channels,
    ({ policy }, before) => differingKeys(policy, before).map(({ name }) => name),
  );
  const { order, moved } = drainOrder(setup.channels.map(({ name }) => name), stored.channels);
  changes.push(...moved.map((name): SetupChange => ({ kind: "channel", name, action: "move", keys: [] })));
  const integrations = compare("integration", setup.integrations, stored.integrations, integrationDifferences);
  const hasWork = changes.length > 0 || [credentials, channels, integrations].some(({ put }) => put.length > 0);
  return { credentials, channels, integrations, order, changes, hasWork };
}

/**
 * The declared channels take their order among themselves, and the others keep their places. A newly declared one goes
 * behind the one before it in the set-up.
 */
export function drainOrder(
  declared: readonly string[],
  stored: StoredSetup["channels"],
): { order: string[]; moved: string[] } {
  const wasDeclared = new Set(stored.filter((channel) => channel.declared_in).map(({ name }) => name));
  const isDeclared = new Set(declared);
  const staying = declared.filter((name) => wasDeclared.has(name));
  const before = stored.map(({ name }) => name).filter((name) => wasDeclared.has(name) === isDeclared.has(name));
  let next = 0;
  const order = before.map((name) => isDeclared.has(name) ? staying[next++]! : name);
  const moved = order.filter((name, index) => name !== before[index]);
  for (const [index, name] of declared.entries()) {
    if (wasDeclared.has(name)) continue;
    const place = index === 0 ? Math.max(0, order.indexOf(staying[0]!)) : order.indexOf(declared[index - 1]!) + 1;
    order.splice(place, 0, name);
  }
  return { order, moved };
}

function credentialDifferences({ source, secret }: DeclaredCredential, before: StoredCredential): string[] {
  const keys: string[] = (["file", "env"] as const).filter((key) => source[key] !== before.source?.[key]);
  const isNewSecret = secret instanceof Uint8Array && !(before.secret && sameBytes(secret, before.secret));
  return isNewSecret ? [...keys, "secret"] : keys;
}

/** The keys in which two integrations differ. */
export function integrationDifferences(after: Integration, before: Integration): string[] {
  return [
    ...(["type", "enabled"] as const).filter((key) => after[key] !== before[key]),
    ...Object.keys({ ...before.settings, ...after.settings }).filter((key) =>
      after.settings[key] !== before.settings[key]
    ),
  ];
}
