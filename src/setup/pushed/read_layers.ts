// Reads the files that a hub has applied to a site into one set-up. The hub does so too, to find mistakes early.
import { RESERVED_PREFIX } from "../../base/message/delivery.ts";
import { composed } from "../../base/text/names.ts";
import { nearest, quote } from "../../base/text/text.ts";
import { PUSHED_ORIGIN } from "../../config/declared.ts";
import { locate, type Mistake } from "../../config/mistakes.ts";
import { readToml } from "../../config/parse.ts";
import { FILE } from "../../config/schema.ts";
import { differingKeys } from "../../channels/channel_keys.ts";
import { type ConfigLayer, layerLabel } from "../../sites/config/offer.ts";
import { integrationDifferences } from "../plan.ts";
import { readSetup } from "../read_setup.ts";
import type { Declaration, DeclaredSetup } from "../setup.ts";

const SECTIONS = ["channels", "integrations"];
const MAX_LISTED = 5;

/** Where a path in a file leads. Only the site knows that. */
export type PathResolver = (typed: string) => string;

/** A set-up, which is whole only if there is no mistake. */
export interface PushedReading {
  readonly setup: DeclaredSetup;
  readonly mistakes: Mistake[];
}

/** Reads one file. It may hold channels and integrations, and nothing else. */
export function readPushedFile(text: string, absolutePath: PathResolver): PushedReading {
  const mistakes: Mistake[] = [];
  const { channels, integrations, ...others } = readToml(text, mistakes) ?? {};
  mistakes.push(...Object.keys(others).map(foreignSection));
  const context = {
    origin: PUSHED_ORIGIN,
    role: "agent",
    environment: () => undefined,
    absolutePath,
    mistakes,
  } as const;
  const setup = readSetup({ channels, integrations }, context);
  for (const { path } of [...setup.channels, ...setup.integrations].filter(({ adopt }) => adopt)) {
    mistakes.push({ path: [...path, "adopt"], text: "a hub cannot take over what a site has added. Remove adopt." });
  }
  for (const { path } of setup.channels.filter(({ name }) => name.startsWith(RESERVED_PREFIX))) {
    mistakes.push({ path: [...path, "name"], text: `a hub cannot set the node's own channels, ${RESERVED_PREFIX}*.` });
  }
  return { setup, mistakes };
}

/**
 * Reads a site's layers. Its own entry replaces a group's of that name, and two groups have to agree. Every path in the
 * result starts with the index of its layer.
 */
export function readLayers(layers: readonly ConfigLayer[], absolutePath: PathResolver): PushedReading {
  const readings = layers.map(({ text }) => readPushedFile(text, absolutePath));
  const inLayer = <T extends Pick<Mistake, "path">>(pick: (reading: PushedReading) => readonly T[]): T[] =>
    readings.flatMap((reading, index) => pick(reading).map((each) => ({ ...each, path: [index, ...each.path] })));
  const mistakes = inLayer(({ mistakes }) => mistakes);
  const layerOf = ({ path }: Declaration): ConfigLayer => layers[path[0] as number]!;

  function merge<T extends Declaration>(kind: string, entries: T[], differences: (a: T, b: T) => unknown[]): T[] {
    return [...Map.groupBy(entries, ({ name }) => composed(name)).values()].map((namesakes) => {
      const last = namesakes.at(-1)!;
      const rival = layerOf(last).kind === "group" &&
        namesakes.find((other) => layerOf(other) !== layerOf(last) && differences(other, last).length > 0);
      if (rival) {
        const text = `the group ${layerOf(rival).name} sets the ${kind} ${last.name} in another way. ` +
          "Make the two agree, or set it for this site with --to.";
        mistakes.push({ path: last.path, text });
      }
      return last;
    });
  }

  const channels = merge(
    "channel",
    inLayer(({ setup }) => setup.channels),
    (a, b) => differingKeys(a.policy, b.policy),
  );
  const integrations = merge("integration", inLayer(({ setup }) => setup.integrations), integrationDifferences);
  return { setup: { credentials: [], channels, integrations }, mistakes };
}

/** The first mistakes in layers, each with its layer and its line. Null for none. */
export function describeMistakes(layers: readonly ConfigLayer[], mistakes: readonly Mistake[]): string | null {
  const messages = mistakes.slice(0, MAX_LISTED).map((mistake) => {
    const [index, ...path] = mistake.path;
    const layer = typeof index === "number" && layers[index];
    if (!layer) return `${PUSHED_ORIGIN}: ${mistake.text}`;
    return locate({ path: layerLabel(layer), text: layer.text }, [{ ...mistake, path }])[0]!.message;
  });
  if (mistakes.length > MAX_LISTED) messages.push(`There are ${mistakes.length} mistakes in all.`);
  return messages.join(" ") || null;
}

function foreignSection(key: string): Mistake {
  const isSites = key === "credentials" || Object.hasOwn(FILE.entries, key);
  const advice = isSites ? "Only the site's own file can set it." : `Did you mean [[${nearest(key, SECTIONS)}]]?`;
  const text = `a config from a hub holds only [[channels]] and [[integrations]], and not ${quote(key)}. ${advice}`;
  return { path: [key], text };
}
