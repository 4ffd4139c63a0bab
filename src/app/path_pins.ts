// Where each entry of `remote.paths` led when the node first read it. A link that later takes an entry's place, or the
// place of a folder above it, then widens nothing.
import * as v from "valibot";
import { followLinks } from "../base/files/links.ts";
import { Settings } from "../kv/settings.ts";
import type { Store } from "../store/open.ts";

const KEY = "paths";
const Pins = v.array(v.tuple([v.string(), v.string()]));
type Pins = v.InferOutput<typeof Pins>;

/** Where these entries lead: as they were pinned, or else as they do now. */
export async function pinnedPaths(store: Store, paths: readonly string[]): Promise<string[]> {
  const pins = new Map(storedPins(store));
  return await Promise.all(paths.map((path) => pins.get(path) ?? followLinks(path).catch(() => path)));
}

/** Pins the entries that are new, and forgets those that are gone. It writes only if there are any. */
export async function pinPaths(store: Store, paths: readonly string[]): Promise<void> {
  const places = await pinnedPaths(store, paths);
  const pins: Pins = paths.map((path, index) => [path, places[index]!]);
  if (JSON.stringify(storedPins(store)) === JSON.stringify(pins)) return;
  await store.db.write((tx) => settingsOf(store).put(tx, KEY, pins));
}

function storedPins(store: Store): Pins {
  try {
    return settingsOf(store).get(store.db.reader, KEY) ?? [];
  } catch {
    // Damage here must not stop the integrations for good.
    return [];
  }
}

function settingsOf({ keys }: Store): Settings<Pins> {
  return new Settings(keys.cipher, [{ name: "remote-paths-v1", parse: (json) => v.parse(Pins, json) }]);
}
