import type { OpenCluster } from "../../app/cluster.ts";
import type { Services } from "../../app/services.ts";
import { StowlineError } from "../../base/errors.ts";
import { formatSize } from "../../base/text/units.ts";
import type { Command, Group } from "../command.ts";
import { plural } from "../../base/text/text.ts";
import { table } from "../output.ts";

const status: Command = {
  summary: "Show the streams in NATS, their leaders and their replicas",
  example: "stowline cluster status",
  async run(cli) {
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
  summary: "Move this hub's peers, certificate and messages into the cluster",
  details: "Stop the hub, add [cluster] to its config, run this, and start it again. After a failure, run it again.",
  example: "stowline cluster move",
  async run(cli) {
    const { moveIntoCluster } = await import("../../operations/cluster_move.ts");
    await using services = await cli.services();
    const moved = await moveIntoCluster(services, (await clusterOf(services)).stores, cli.actor);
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
    "No hub needs a restart.",
  example: "stowline cluster rotate-key",
  async run(cli) {
    await using services = await cli.services();
    const { stores, keys } = await clusterOf(services);
    await stores.storage.keyring.rotate();
    const after = { key_version: keys.version };
    await services.audit.append({ actor: cli.actor, action: "cluster.rotate_key", subject: "cluster", after });
    cli.print(after, `The cluster's key is at version ${keys.version}. Only the key file's last line is needed now.`);
  },
};

export const command: Group = {
  summary: "Run several hubs on NATS JetStream",
  commands: { status, move, "rotate-key": rotateKey },
};

async function clusterOf({ cluster, config }: Services): Promise<OpenCluster> {
  if (!cluster) {
    throw new StowlineError(
      "invalid_config",
      `${config.path} has no [cluster] section. Add one with servers and key_file.`,
    );
  }
  await cluster.stores.load();
  return cluster;
}
