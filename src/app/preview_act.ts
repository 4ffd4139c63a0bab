import { argsOf, type RemoteAct } from "../fleet/answer_hub.ts";
import type { ConfigPreview } from "../fleet/config/preview.ts";
import { describeMistakes } from "../setup/pushed/read_layers.ts";
import { reviewLayers } from "../setup/pushed/review.ts";
import { checkAtSite } from "../setup/pushed/site_check.ts";
import { readStoredSetup } from "../setup/stored_setup.ts";
import { CONFIG_LAYERS } from "../sites/config/offer.ts";
import { integrationHost } from "./features/integrations.ts";
import type { Services } from "./services.ts";

/** Checks a config as if the hub had applied it, and answers with what would change. */
export const CONFIG_PREVIEW_ACT: RemoteAct<Services> = {
  permission: "config",
  async run(services, args): Promise<ConfigPreview> {
    const { local, config, runtime } = services;
    const layers = argsOf(CONFIG_LAYERS, args);
    const stored = local.store.db.snapshot((reader) => readStoredSetup(local, reader));
    const review = reviewLayers(layers, stored, config, runtime.environment);
    const error = describeMistakes(layers, await checkAtSite(review, integrationHost(services)));
    return { changes: error ? [] : review.plan!.changes, overridden: review.overridden, error };
  },
};
