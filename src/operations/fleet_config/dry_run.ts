// What a file would change at each site. A connected site answers for itself. For another, the hub works it out.
import { askSite } from "../../app/ask_site.ts";
import { fleetConfigsOf } from "../../app/fleet_configs.ts";
import type { Services } from "../../app/services.ts";
import { hasCode, messageOf } from "../../base/errors.ts";
import { CONFIG_PREVIEW, type ConfigPreview, PREVIEW_ACT } from "../../fleet/config/preview.ts";
import { Slots } from "../../integrations/slots.ts";
import { planSetup } from "../../setup/plan.ts";
import { describeMistakes, readLayers } from "../../setup/pushed/read_layers.ts";
import type { SiteConfig } from "../../sites/config/config_sender.ts";
import { targetsOf } from "../../sites/config/desired.ts";
import { type ConfigLayer, versionLabel } from "../../sites/config/offer.ts";
import { targetKey } from "../../sites/config/versions.ts";
import { type ConfigChange, pathAtAnySite, sitesUnder } from "./apply.ts";
import { TOO_OLD } from "./progress.ts";

const SITES_AT_ONCE = 200;

/** One site's part of a dry run. */
export interface SitePreview extends ConfigPreview {
  readonly name: string;
  /** The hub knows neither the site's own file nor its limits. */
  readonly checked_by: "site" | "hub";
}

/** Changes no config, at either end. `timeoutMs` is how long a connected site may take to answer. */
export function previewChange(services: Services, change: ConfigChange, timeoutMs?: number): Promise<SitePreview[]> {
  const { target, text, actor } = change;
  const { versions, sender } = fleetConfigsOf(services);
  const { reader } = services.local.store.db;
  const version = (versions.history(reader, target)?.versions[0]?.version ?? 0) + 1;
  const slots = new Slots(SITES_AT_ONCE);

  async function preview(config: SiteConfig): Promise<SitePreview> {
    const name = config.site.peer_id;
    const before = sender.layersOf(reader, config.desired);
    const after = targetsOf(config.site).flatMap((each) => {
      if (targetKey(each) !== targetKey(target)) return before.filter((layer) => targetKey(layer) === targetKey(each));
      return text ? [{ ...each, version, text }] : [];
    });
    if (!config.understands && after.length > 0) {
      return { name, checked_by: "hub", changes: [], overridden: [], error: TOO_OLD };
    }
    const question = {
      act: PREVIEW_ACT,
      args: after,
      detail: versionLabel(after) ?? undefined,
      result: CONFIG_PREVIEW,
    };
    try {
      return { name, checked_by: "site", ...await askSite(services, { ...question, site: name, actor, timeoutMs }) };
    } catch (error) {
      const guess = estimate(runningLayers(config, before), after);
      if (hasCode(error, "unavailable", "timeout")) return { name, checked_by: "hub", ...guess };
      return { name, checked_by: "site", ...guess, error: messageOf(error) };
    }
  }

  /** What the site last reported that it runs, as far as the hub still has those versions. Else what it is to run. */
  function runningLayers({ reported }: SiteConfig, desired: ConfigLayer[]): ConfigLayer[] {
    try {
      return [...reported?.version?.matchAll(/(group|site) (\S+) v(\d+)/g) ?? []].map(([, kind, name, number]) => {
        const layer = { kind: kind as ConfigLayer["kind"], name: name!, version: Number(number) };
        return { ...layer, text: versions.text(reader, layer, layer.version) };
      });
    } catch {
      return desired;
    }
  }

  return Promise.all(sitesUnder(services, target).map((config) => slots.run(() => preview(config))));
}

function estimate(before: readonly ConfigLayer[], after: readonly ConfigLayer[]): ConfigPreview {
  const { channels, integrations } = readLayers(before, pathAtAnySite).setup;
  const stored = {
    credentials: [],
    channels: channels.map(({ name, declared_in, policy }) => ({ name, declared_in, ...policy, added: false })),
    integrations,
  };
  const { setup, mistakes } = readLayers(after, pathAtAnySite);
  const error = describeMistakes(after, mistakes);
  return { changes: error ? [] : planSetup(setup, stored).changes, overridden: [], error };
}
