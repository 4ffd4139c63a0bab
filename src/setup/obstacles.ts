// What would make a valid integration fail on this machine. A config may be checked elsewhere, so each is a warning.
import { existsSync } from "node:fs";
import { type Address, formatAddress, parseAddress } from "../base/text/address.ts";
import { printable } from "../base/text/text.ts";
import { hubNameOf } from "../config/cluster.ts";
import type { Mistake } from "../config/mistakes.ts";
import type { Config } from "../config/schema.ts";
import { overlapWarnings } from "../integration_settings/overlaps.ts";
import { integrationType } from "../integrations/settings/catalog.ts";
import { isPath } from "../integrations/settings/setting_kinds.ts";
import type { DeclaredIntegration } from "./setup.ts";
import type { StoredSetup } from "./stored_setup.ts";

const EVERY_INTERFACE = ["0.0.0.0", "::"];

/** Missing folders and files, ports that are taken twice, and integrations that get in each other's way. */
export function findObstacles(
  config: Config,
  declared: readonly DeclaredIntegration[],
  stored: StoredSetup,
): Mistake[] {
  const enabled = declared.filter((integration) => integration.enabled);
  const added = stored.integrations.filter(({ name, declared_in }) =>
    !declared_in && !declared.some((other) => other.name === name)
  );
  const overlaps = overlapWarnings([...enabled, ...added]).map((text) => ({ path: ["integrations"], text }));
  const hub = hubNameOf(config);
  const here = enabled.filter(({ settings }) => !hub || (settings.hub ?? hub) === hub);
  return [...here.flatMap(missingPaths), ...sharedPorts(config, here), ...overlaps];
}

function missingPaths({ name, type, settings, path }: DeclaredIntegration): Mistake[] {
  const known = integrationType(type).settings;
  return Object.entries(settings)
    // A folder source makes its own archive.
    .filter(([key, value]) => isPath(known[key]!.kind) && key !== "archive" && !existsSync(value))
    .map(([key, value]) => ({
      path: [...path, "settings", key],
      text: `${printable(value)} does not exist. The integration ${name} fails until it does.`,
    }));
}

function sharedPorts({ api, tunnel }: Config, integrations: readonly DeclaredIntegration[]): Mistake[] {
  const listeners = new Map([["api.listen", api.listen]]);
  if (tunnel.listen) listeners.set("tunnel.listen", tunnel.listen);
  const warnings: Mistake[] = [];
  for (const { name, type, settings, path } of integrations) {
    // One with a URL dials, and does not listen.
    const listen = settings.url ? undefined : settings.listen ?? integrationType(type).settings.listen?.fallback;
    const address = listen && parseAddress(listen);
    if (!address) continue;
    const owner = [...listeners].find(([, other]) => isSamePort(address, other))?.[0];
    if (owner) {
      const text = `the integration ${name} cannot listen on ${
        formatAddress(address)
      }, because ${owner} has that port.`;
      warnings.push({ path: [...path, "settings", "listen"], text });
    }
    listeners.set(`the integration ${name}`, address);
  }
  return warnings;
}

function isSamePort(a: Address, b: Address): boolean {
  const sharesHost = a.host === b.host || [a, b].some(({ host }) => EVERY_INTERFACE.includes(host));
  return sharesHost && a.port === b.port && a.port !== 0;
}
