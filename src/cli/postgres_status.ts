import { formatSize } from "../base/text/units.ts";
import { printable } from "../base/text/text.ts";
import { type ClusterDescription, describeCluster } from "../cluster/postgres/describe.ts";
import type { SurveyedServer } from "../cluster/postgres/survey.ts";
import { missingKeyProblems } from "../health/hub_problems.ts";
import { problemText } from "../health/problem.ts";
import { examineCluster, serverWarnings, whyNoStore } from "../operations/cluster/examine.ts";
import type { Invocation } from "./invocation.ts";
import { table } from "./output.ts";

const UNFINISHED_MOVE = "A move is not finished, so no hub runs. Run `stowline cluster move` where it was started.";

/** `cluster status` on PostgreSQL. It shows the servers even if none can be used, and then returns 1. */
export async function printPostgresStatus(cli: Invocation): Promise<number> {
  const { store, ...survey } = await examineCluster(cli.config(), cli.runtime);
  const cluster = store && await Promise.try(describeCluster, store).finally(store.close);
  const { servers, primary } = survey;
  const warnings = [
    ...cluster ? [] : [whyNoStore(survey)],
    ...cluster?.unfinished_move ? [UNFINISHED_MOVE] : [],
    ...missingKeyProblems(cluster?.hubs_lacking_key ?? []).map(problemText),
    ...serverWarnings(survey),
  ];
  const parts = [
    warnings.map((warning) => `Warning: ${printable(warning)}`).join("\n"),
    serverTable(servers),
    cluster && clusterText(cluster),
  ];
  cli.print({ servers, ...cluster, warnings }, parts.filter(Boolean).join("\n\n"));
  return primary ? 0 : 1;
}

function serverTable(servers: readonly SurveyedServer[]): string {
  return table([
    ["SERVER", "ROLE", "VERSION", "TLS", "FSYNC", "SYNCHRONOUS COMMIT", "STANDBYS", "WAITS FOR"],
    ...servers.map((server) => [
      server.address,
      server.role,
      server.version,
      server.version && (server.tls ? "yes" : "no"),
      server.fsync,
      server.synchronous_commit,
      server.connected_standbys,
      server.synchronous_standby_names || null,
    ]),
  ]);
}

function clusterText({ hubs, used_bytes, max_bytes, key_version }: ClusterDescription): string {
  const quota = max_bytes > 0 ? `, with a quota of ${formatSize(max_bytes)}` : "";
  const rows = hubs.map(({ name, running, tunnels }) => [name, running ? "running" : "stopped", tunnels]);
  const facts = table([["Size", `${formatSize(used_bytes)}${quota}`], ["Key version", key_version]]);
  return `${table([["HUB", "STATE", "TUNNELS"], ...rows])}\n\n${facts}`;
}
