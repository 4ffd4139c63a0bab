// Sets a group's or a site's desired state, on its hub.
import { resolve } from "node:path";
import { fleetConfigsOf } from "../../app/fleet_configs.ts";
import type { Services } from "../../app/services.ts";
import { KIB, utf8 } from "../../base/bytes/bytes.ts";
import { StowlineError } from "../../base/errors.ts";
import { readTextFile } from "../../base/text/text.ts";
import { locate } from "../../config/mistakes.ts";
import { readPushedFile } from "../../setup/pushed/read_layers.ts";
import type { SiteConfig } from "../../sites/config/config_sender.ts";
import { targetsOf } from "../../sites/config/desired.ts";
import { MAX_LAYER_BYTES } from "../../sites/config/offer.ts";
import { type ConfigTarget, targetKey } from "../../sites/config/versions.ts";

/** A file for a target, and who asks for it with which command. */
export interface ConfigChange {
  readonly target: ConfigTarget;
  /** Empty to set nothing. */
  readonly text: string;
  readonly verb: "apply" | "restore" | "clear";
  readonly actor: string;
}

/** Stands in for a site's folder, which the hub does not know. */
export const pathAtAnySite = (typed: string): string => resolve("/site", typed);

/** A file's text, however it was saved, or nothing if it has no entry. Throws for all that no site could take. */
export function readConfigForSites(path: string): string {
  const text = readTextFile(path, "invalid_config", "Name a file with [[channels]] and [[integrations]].");
  if (text.trim() === "") {
    // As a failed copy leaves it. Taking it would remove everything from the sites.
    throw new StowlineError("invalid_config", `${path} is empty. To set nothing, run \`stowline fleet config clear\`.`);
  }
  if (utf8(text).length > MAX_LAYER_BYTES) {
    throw new StowlineError("too_large", `${path} is over ${MAX_LAYER_BYTES / KIB} KiB. Divide it among groups.`);
  }
  const { setup, mistakes } = readPushedFile(text, pathAtAnySite);
  const messages = locate({ path, text }, mistakes).map(({ message }) => message);
  if (messages.length > 0) throw new StowlineError("invalid_config", messages.slice(0, 20).join(" "));
  return setup.channels.length + setup.integrations.length > 0 ? text : "";
}

/** Stores the next version, and queues it for the target's sites. Returns its number. */
export async function applyToFleet(services: Services, { target, text, verb, actor }: ConfigChange): Promise<number> {
  const { versions, sender } = fleetConfigsOf(services);
  const { db } = services.local.store;
  const version = await db.write((tx) => {
    db.space.admit(text.length, "own");
    return versions.save(tx, target, text, verb, actor);
  });
  await sender.send(sitesUnder(services, target), { actor });
  return version;
}

/** The sites that a target stands for, by name. Without a target, all of them. */
export function sitesUnder(services: Services, target: ConfigTarget | undefined): SiteConfig[] {
  return fleetConfigsOf(services).sender.survey()
    .filter(({ site }) => !target || targetsOf(site).map(targetKey).includes(targetKey(target)))
    .sort((a, b) => a.site.peer_id < b.site.peer_id ? -1 : 1);
}
