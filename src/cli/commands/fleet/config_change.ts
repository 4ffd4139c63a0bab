// What `fleet apply` and the commands under `fleet config` share.
import { fleetConfigsOf } from "../../../app/fleet_configs.ts";
import type { Services } from "../../../app/services.ts";
import { checkName } from "../../../base/text/names.ts";
import { nearest, plural, printable } from "../../../base/text/text.ts";
import { applyToFleet, type ConfigChange } from "../../../operations/fleet_config/apply.ts";
import { previewChange, type SitePreview } from "../../../operations/fleet_config/dry_run.ts";
import { type ConfigProgress, isInStep, readProgress } from "../../../operations/fleet_config/progress.ts";
import { groupNames } from "../../../peers/groups.ts";
import { hasScope } from "../../../peers/peer.ts";
import type { ConfigTarget } from "../../../sites/config/versions.ts";
import { noSuchSite } from "../../../sites/site.ts";
import type { Option } from "../../command.ts";
import { type Invocation, usageError } from "../../invocation.ts";
import { table } from "../../output.ts";

export const TARGET_OPTIONS: Readonly<Record<string, Option>> = {
  to: { value: "NAME", help: "One site" },
  group: { value: "GROUP", help: "Every site of this group, now and later" },
};

export const WAIT: Option = {
  value: "DURATION",
  help: "Wait this long for the sites, and exit with 1 unless all run it",
};

export const CHANGE_OPTIONS: Readonly<Record<string, Option>> = {
  ...TARGET_OPTIONS,
  "dry-run": { help: "Show what would change at each site, and change nothing" },
  wait: WAIT,
};

/** The target that `--to` or `--group` names, if one does. A group may still be empty, and a site gone since. */
export function namedTarget(cli: Invocation, services: Services): ConfigTarget | undefined {
  const to = cli.text("to");
  const group = cli.text("group");
  if (to !== undefined && group !== undefined) throw usageError("Give --to or --group, and not both.");
  if (group !== undefined) return { kind: "group", name: checkName("group", group) };
  if (to === undefined) return undefined;
  const peer = services.peers.find(to);
  if (peer && hasScope(peer, "tunnel:connect")) return { kind: "site", name: peer.peer_id };
  const gone = fleetConfigsOf(services).versions.history(services.local.store.db.reader, { kind: "site", name: to });
  if (!gone) throw noSuchSite(to);
  return { kind: "site", name: gone.name };
}

export function requiredTarget(cli: Invocation, services: Services): ConfigTarget {
  const target = namedTarget(cli, services);
  if (!target) throw usageError("Name a site with --to NAME, or a group with --group GROUP.");
  return target;
}

/** Makes the change, or with `--dry-run` shows it. Returns the exit code. */
export async function changeConfig(
  cli: Invocation,
  services: Services,
  asked: Omit<ConfigChange, "actor">,
): Promise<number> {
  const change = { ...asked, actor: cli.actor };
  const { target } = change;
  const waitMs = cli.duration("wait");
  const nobody = (): string => noSitesText(services, target);
  if (cli.flag("dry-run")) {
    const sites = await previewChange(services, change, waitMs);
    cli.print({ target, sites }, sites.map(previewText).join("\n") || nobody());
    return Number(sites.some(({ error }) => error));
  }
  const version = await applyToFleet(services, change);
  const sites = await readProgress(services, target, waitMs);
  const what = change.text ? `is set for ${plural(sites.length, "site")}` : "sets nothing";
  const heading = `Version ${version} of the ${target.kind} ${target.name} ${what}.`;
  const advice = sites.every(isInStep) ? "" : "\n`stowline fleet config status` shows how far each site is.";
  cli.print({ target, version, sites }, `${heading}\n${sites.length > 0 ? progressText(sites) : nobody()}${advice}`);
  return Number(waitMs !== undefined && !sites.every(isInStep));
}

export function progressText(sites: readonly ConfigProgress[]): string {
  const rows = sites.map(({ name, state, wanted, running }) => [name, state, wanted, running]);
  const notes = sites.flatMap((site) => notesOn(site).map((note) => printable(`${site.name}: ${note}`)));
  return [table([["SITE", "STATE", "WANTED", "RUNNING"], ...rows]), ...notes].join("\n");
}

function noSitesText({ peers }: Services, { kind, name }: ConfigTarget): string {
  if (kind === "site") return `The site ${name} has been removed.`;
  const meant = nearest(name, groupNames(peers));
  return `No site is in the group ${name} yet.${meant && meant !== name ? ` Did you mean ${meant}?` : ""}`;
}

function previewText(site: SitePreview): string {
  const { name, checked_by, changes, error } = site;
  const outcome = error ? "would refuse it" : `would make ${plural(changes.length, "change")}`;
  const caveat = checked_by === "hub" ? " It could not be asked, so its own file and its limits are not counted." : "";
  const rows = changes.map(({ action, kind, name, keys }) => ["", action, kind, name, keys.join(", ")]);
  const notes = notesOn(site).map((note) => printable(`  ${note}`));
  return [`${name} ${outcome}.${caveat}`, ...rows.length > 0 ? [table(rows)] : [], ...notes].join("\n");
}

function notesOn({ error, overridden }: Pick<ConfigProgress, "error" | "overridden">): string[] {
  return [
    ...overridden.length > 0 ? [`The site keeps its own ${overridden.join(", ")}.`] : [],
    ...error ? [error] : [],
  ];
}
