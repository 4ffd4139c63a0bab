// Whether a folder from the hub is one of the site's own integrations', by where the two paths lead.
import { dirname } from "node:path";
import { followLinks } from "../../base/files/links.ts";
import { isPushed } from "../../config/declared.ts";
import type { Mistake } from "../../config/mistakes.ts";
import { type Integration, isSink } from "../../integration_settings/integration.ts";
import { reachOf } from "../../integrations/settings/reach.ts";
import type { DeclaredIntegration } from "../setup.ts";

/** One folder of an integration. */
interface FolderUse {
  readonly integration: Integration;
  readonly key: string;
  readonly real: string;
}

/** The folders in which this integration would take the site's own files, or feed one of the site's own sources. */
export async function findSharedFolders(pushed: DeclaredIntegration, all: readonly Integration[]): Promise<Mistake[]> {
  const own = (await Promise.all(all.filter((each) => !isPushed(each)).map(foldersOf))).flat();
  return (await foldersOf(pushed)).flatMap((use) => {
    const other = own.find((each) => collide(use, each));
    if (!other) return [];
    const text = `the folder ${use.real} belongs to the site's integration ${other.integration.name}. Choose another.`;
    return { path: [...pushed.path, "settings", use.key], text };
  });
}

function foldersOf(integration: Integration): Promise<FolderUse[]> {
  const settings = integration.enabled ? reachOf(integration, "folder") : [];
  return Promise.all(settings.map(async ({ key, value }) => {
    return { integration, key, real: await followLinks(value).catch(() => value) };
  }));
}

function collide(pushed: FolderUse, own: FolderUse): boolean {
  const { pattern, per_sender } = own.integration.settings;
  const isSame = pushed.real === own.real || (per_sender === "true" && dirname(pushed.real) === own.real);
  // A source with a pattern leaves the other files to whoever wants them.
  return isSame && (isWatched(own) ? !pattern : isWatched(pushed));
}

function isWatched({ integration, key }: FolderUse): boolean {
  return !isSink(integration) && key === "path";
}
