// Looks at a cluster on PostgreSQL without creating, migrating or changing it.
import { connectToCluster, postgresSettings } from "../../app/postgres_store.ts";
import type { Runtime } from "../../app/runtime.ts";
import { pathsOf } from "../../app/store.ts";
import { StowlineError } from "../../base/errors.ts";
import { type ServerSurvey, surveyServers, whyNoPrimary } from "../../cluster/postgres/survey.ts";
import type { Config } from "../../config/schema.ts";
import type { Store } from "../../store/open.ts";

/** The servers, and the store if a primary has it up to date. The caller closes that. */
export interface ExaminedCluster extends ServerSurvey {
  readonly store: Store | undefined;
}

export async function examineCluster(config: Config, runtime: Runtime): Promise<ExaminedCluster> {
  const survey = await surveyServers(postgresSettings(config));
  const opens = survey.primary && survey.pendingMigrations.length === 0;
  return { ...survey, store: opens ? await connectToCluster(config, pathsOf(config), runtime, false) : undefined };
}

/** Throws unless a hub could use one of the servers. */
export function requirePrimary(survey: ServerSurvey): void {
  if (!survey.primary) throw new StowlineError("unavailable", whyNoPrimary(survey));
}

/** Why a cluster that was examined has no store. */
export function whyNoStore(survey: ServerSurvey): string {
  if (!survey.primary) return whyNoPrimary(survey);
  if (survey.isNew) return "The cluster has no tables yet. `stowline run` creates them; check cluster.name.";
  return `The cluster needs ${survey.pendingMigrations.join(", ")}. See \`stowline migrate\`.`;
}

/** What puts a cluster at risk, and does not stop it. */
export function serverWarnings({ servers, primary }: ServerSurvey): string[] {
  if (!primary) return [];
  const { fsync, synchronous_commit, synchronous_standby_names: standbys, connected_standbys } = primary;
  const others = servers.filter((server) => server !== primary);
  return [
    ...others.map(({ address, role, error }) =>
      error ?? (role === "primary" && `${address} is a primary too. Stop one, or hubs may write to both.`)
    ),
    (fsync === "off" || synchronous_commit === "off") &&
    "The primary has fsync or synchronous_commit off, so a crash can lose accepted messages.",
    !standbys && others.length > 0 &&
    "No standby is synchronous, so a promotion can lose accepted messages. Set synchronous_standby_names.",
    standbys && connected_standbys === 0 &&
    "No standby is connected, so every commit waits. Start one, or empty synchronous_standby_names.",
  ].filter((warning): warning is string => Boolean(warning));
}
