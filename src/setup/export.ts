// Writes a node's whole set-up as a config.
import { dirname, relative } from "node:path";
import { stringify } from "smol-toml";
import { RESERVED_PREFIX } from "../base/message/delivery.ts";
import { asFirstReleased } from "../base/text/units.ts";
import { differingKeys } from "../channels/channel_keys.ts";
import { isPushed } from "../config/declared.ts";
import { isTable, type TomlTable } from "../config/mistakes.ts";
import type { Config } from "../config/schema.ts";
import type { Integration } from "../integration_settings/integration.ts";
import { INTEGRATION_TYPES } from "../integrations/settings/catalog.ts";
import { shownSettings } from "../integrations/settings/check_settings.ts";
import { DURATION, isPath, SIZE } from "../integrations/settings/setting_kinds.ts";
import type { OwnPeerRecord } from "../peers/own_peer.ts";
import type { StoredSetup } from "./stored_setup.ts";

/** The node's config, with all that commands have added declared in it. It holds no secret, and nothing from the hub. */
export function exportTables(config: Config, stored: StoredSetup, self: OwnPeerRecord): TomlTable {
  const { credentials: typed, channels: _channels, integrations: _integrations, ...sections } = config.tables;
  const credentials = stored.credentials.map(({ name, source }) => {
    if (!source) return [name, { file: `${name}.secret`, adopt: true }];
    const { file, env } = source;
    return [name, (isTable(typed) && typed[name]) || { file, env }];
  });
  const channels = stored.channels
    .filter((channel) => !isPushed(channel))
    .filter(({ name, added, declared_in }) => added || declared_in || !name.startsWith(RESERVED_PREFIX))
    .map((channel) => ({
      name: channel.name,
      ...Object.fromEntries(
        differingKeys(channel).map(({ name, kind, field }) => [name, kind.toConfig(channel[field])]),
      ),
      adopt: channel.added || undefined,
    }));
  const integrations = stored.integrations.filter((integration) => !isPushed(integration)).map((integration) => ({
    name: integration.name,
    type: integration.type,
    enabled: integration.enabled && undefined,
    adopt: !integration.declared_in || undefined,
    settings: settingsOf(integration, dirname(config.path)),
  }));
  return {
    ...sections,
    tunnel: tunnelOf(config, self),
    ...credentials.length > 0 && { credentials: Object.fromEntries(credentials) },
    ...channels.length > 0 && { channels },
    ...integrations.length > 0 && { integrations },
  };
}

/** The tables as TOML, under a note on what is left out. */
export function exportText(tables: TomlTable): string {
  return [
    "# This config holds no secret. On another machine, add the master key and the files that it names,",
    "# and write a proxy's login in place of ***. Peers and users that commands added are not in it.",
    "",
    stringify(tables).trimEnd(),
  ].join("\n");
}

function tunnelOf({ tables, tunnel, role }: Config, self: OwnPeerRecord): TomlTable {
  const { join: _join, ...typed } = isTable(tables.tunnel) ? tables.tunnel : {};
  const needsToken = role === "agent" && self.bundleKey && !tunnel.join_file;
  return {
    ...typed,
    ...needsToken && { join_file: "join.token" },
    ...tunnel.proxy && shownSettings({ settings: { proxy: tunnel.proxy } }),
  };
}

function settingsOf(integration: Integration, folder: string): TomlTable {
  const known = INTEGRATION_TYPES[integration.type]?.settings ?? {};
  const entries = Object.entries(shownSettings(integration)).map(([key, value]) => {
    const kind = known[key]?.kind;
    if (isPath(kind) && value.startsWith(`${folder}/`)) return [key, relative(folder, value)];
    const isAmbiguous = (kind === DURATION || kind === SIZE) && kind.parse(value) === undefined;
    return [key, isAmbiguous ? asFirstReleased(value) : value];
  });
  return Object.fromEntries(entries);
}
