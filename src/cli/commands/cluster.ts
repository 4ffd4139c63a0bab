import type { OpenCluster } from "../../app/cluster.ts";
import type { Services } from "../../app/services.ts";
import { StowlineError } from "../../base/errors.ts";
import { loadConfig } from "../../config/load.ts";
import type { MoveResult } from "../../operations/move/into_nats.ts";
import { formatSize } from "../../base/text/units.ts";
import { missingKeyProblems } from "../../health/hub_problems.ts";
import { problemText } from "../../health/problem.ts";
import type { Command, Group } from "../command.ts";
import { type Invocation, usageError } from "../invocation.ts";
import { ProgressLine } from "../progress.ts";
import { plural } from "../../base/text/text.ts";
import { remark, table } from "../output.ts";

const status: Command = {
  summary: "Show the database servers and the hubs, or the streams in NATS",
  example: "stowline cluster status",
  async run(cli) {
    if (cli.config().cluster.url) return await (await import("../postgres_status.ts")).printPostgresStatus(cli);
    await using services = await cli.services();
    const { stores, keys } = await clusterOf(services);
    const state = { ...await stores.describe(), key_version: keys.version };
    const rows = state.streams.map((
      { name, leader, current, replicas, records, bytes, max_bytes },
    ) => [
      name,
      leader,
      `${current} of ${replicas}`,
      records,
      formatSize(bytes),
      max_bytes ? formatSize(max_bytes) : null,
    ]);
    const heading = table([[`NATS ${state.version} at ${state.server}, key version ${keys.version}`]]);
    cli.print(state, `${heading}\n${table([["STREAM", "LEADER", "UP TO DATE", "RECORDS", "SIZE", "LIMIT"], ...rows])}`);
  },
};

const move: Command = {
  summary: "Move this hub, or its cluster on NATS, into the cluster that the config names",
  details: "Stop the hub, add [cluster] to its config, run this, and start it again. After a failure, run it again.",
  options: { from: { value: "FILE", help: "The config that this hub had on NATS, to move from there to PostgreSQL" } },
  example: "stowline cluster move",
  async run(cli) {
    const isPostgres = cli.config().cluster.url !== undefined;
    if (cli.flag("from") && !isPostgres) throw usageError("--from needs cluster.url in this hub's config.");
    const moved = await (isPostgres ? moveToPostgres(cli) : moveToNats(cli));
    cli.print(
      { moved },
      `Moved ${plural(moved.peers, "peer")}, ${plural(moved.outbox, "outgoing message")} and ` +
        `${plural(moved.inbox, "incoming message")}. Start the hub with \`stowline run\`.`,
    );
  },
};

const rotateKey: Command = {
  summary: "Seal with a new key, under the last key in cluster.key_file",
  details: "First add the new key as a last line to that file on every hub. Afterwards remove the old line.\n" +
    "No hub needs a restart. On PostgreSQL it also seals the old data again; after a failure, run it again.",
  example: "stowline cluster rotate-key",
  async run(cli) {
    await using services = await cli.services();
    const after = await (services.config.cluster.url ? rotateOnPostgres : rotateOnNats)(cli, services);
    const text = `The cluster's key is at version ${after.key_version}. Only the key file's last line is needed now.`;
    cli.print(after, text);
  },
};

const forget: Command = {
  summary: "Forget a retired hub on PostgreSQL",
  args: ["HUB"],
  details: "Agents stop trusting the certificate that it served from files. What only its config declared is removed.",
  example: "stowline cluster forget hub-3",
  async run(cli) {
    if (!cli.config().cluster.url) {
      throw usageError("Only hubs on PostgreSQL have names. This config has no cluster.url.");
    }
    const { forgetHub } = await import("../../operations/cluster/forget_hub.ts");
    const hub = cli.args[0]!;
    await using services = await cli.services();
    const changes = await forgetHub(services.local, hub, cli.actor);
    const removed = changes.map(({ kind, name }) => [`Removed the ${kind} ${name}.`]);
    cli.print({ hub, changes }, table([[`Forgot hub ${hub}.`], ...removed]));
  },
};

export const command: Group = {
  summary: "Run several hubs on PostgreSQL, or on NATS JetStream",
  commands: { status, move, forget, "rotate-key": rotateKey },
};

async function moveToNats(cli: Invocation): Promise<MoveResult> {
  const { moveIntoCluster } = await import("../../operations/move/into_nats.ts");
  await using services = await cli.services();
  return await moveIntoCluster(services, (await clusterOf(services)).stores, cli.actor);
}

async function moveToPostgres(cli: Invocation): Promise<MoveResult> {
  const { moveIntoPostgres } = await import("../../operations/move/into_postgres.ts");
  const { runtime, actor } = cli;
  const from = cli.flag("from") ? loadConfig(cli.required("from"), runtime.environment) : undefined;
  using line = new ProgressLine(cli);
  const progress = (stage: string) => (done: number, total: number): void =>
    line.show({ done, total }, `Moving: ${stage}, ${done} of ${total}`);
  return await moveIntoPostgres({ config: cli.config(), from, runtime, actor, progress });
}

async function rotateOnNats({ actor }: Invocation, services: Services): Promise<{ key_version: number }> {
  const { stores, keys } = await clusterOf(services);
  await stores.storage.keyring.rotate();
  const after = { key_version: keys.version };
  await services.audit.append({ actor, action: "cluster.rotate_key", subject: "cluster", after });
  return after;
}

async function rotateOnPostgres(cli: Invocation, { local, config }: Services): Promise<{ key_version: number }> {
  const { rotateClusterKey } = await import("../../cluster/postgres/key_rotation.ts");
  using line = new ProgressLine(cli);
  const progress = (done: number, total: number): void => line.show({ done, total }, `Sealing: ${done} of ${total}`);
  const rotation = await rotateClusterKey({ ...local, keyFile: config.cluster.key_file!, actor: cli.actor, progress });
  for (const problem of missingKeyProblems(local.store.hubsLackingKey!())) remark(`Warning: ${problemText(problem)}`);
  return rotation;
}

async function clusterOf({ cluster, config }: Services): Promise<OpenCluster> {
  if (!cluster) {
    throw new StowlineError(
      "invalid_config",
      `${config.path} has no [cluster] section. Add one with url and key_file.`,
    );
  }
  await cluster.stores.load();
  return cluster;
}
