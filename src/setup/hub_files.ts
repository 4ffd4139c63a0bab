import * as v from "valibot";
import { Settings } from "../kv/settings.ts";
import type { Store } from "../store/open.ts";

const Stored = v.object({
  /** What its entries are said to be declared in. */
  origin: v.string(),
  /** By names such as `channel lab`. The digest is null for a secret that the hub has never read. */
  entries: v.record(v.string(), v.object({ digest: v.nullable(v.string()), adopt: v.boolean() })),
  /** The channels, the most urgent first. */
  order: v.array(v.string()),
});

/** What one hub's config declared when the hub last took it up. */
export type HubFile = v.InferOutput<typeof Stored>;

/** The files of the hubs that share a store, by hub. A file that declares nothing is not among them. */
export function hubFiles({ keys }: Store): Settings<HubFile> {
  return new Settings(keys.cipher, [{ name: "hub-files-v1", parse: (json) => v.parse(Stored, json) }]);
}

/** Each entry that the files declare in more than one way, with the hubs that declare it. */
export function disagreements(files: ReadonlyMap<string, HubFile>): { entry: string; hubs: string[] }[] {
  const declarations = [...files].flatMap(([hub, { entries }]) =>
    Object.entries(entries).flatMap(([entry, { digest }]) => digest ? { hub, entry, digest } : [])
  );
  return [...Map.groupBy(declarations, ({ entry }) => entry)]
    .filter(([, all]) => all.some(({ digest }) => digest !== all[0]!.digest))
    .map(([entry, all]) => ({ entry, hubs: all.map(({ hub }) => hub) }));
}
