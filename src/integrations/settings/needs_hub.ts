import type { Integration } from "../../integration_settings/integration.ts";
import { reachOf } from "./reach.ts";

/** Why hubs that share a database cannot place this integration: it uses one machine, and does not say which. */
export function whyNeedsHub(integration: Integration): string | undefined {
  const [local] = integration.settings.hub ? [] : reachOf(integration, "folder", "listen");
  const what = local?.reach === "folder" ? "a folder" : "a port";
  return local && `Integration ${integration.name} uses ${what} on one machine, so it has to name its hub.`;
}
