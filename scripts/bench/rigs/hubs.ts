import { StowlineNode } from "../../harness/stowline_node.ts";
import { freePort, type Yard } from "../../harness/yard.ts";
import type { Setting } from "../trials/trial.ts";
import type { Server } from "./rig.ts";
import { stowlineServer } from "./stowline.ts";

const AGENTS = 2;
const NATS_SERVERS = 3;

const SELECT_TABLE_BYTES = `SELECT sum(pg_total_relation_size(oid)) AS bytes FROM pg_class
  WHERE relnamespace = 'stowline'::regnamespace AND relkind = 'r' AND relname <> 'reserve'`;

/** Where the hubs keep their messages. SQLite has one hub, and the others have two. */
export type BackEnd = "sqlite" | "postgres" | "nats";

/** What several hubs share. */
export interface SharedBackEnd {
  /** A hub's `[cluster]` section. */
  settings(hub: string): object;
  /** The servers' first processes. */
  readonly pids: readonly number[];
  tableBytes?(): Promise<number>;
}

/** An agent, and the hub that it dials. */
export interface Site {
  readonly name: string;
  readonly agent: Server;
  readonly hub: Server;
}

/** Starts the back end, its hubs, and two agents, which take a hub each if there are two. */
export async function startHubs(
  { yard, profiler }: Setting,
  backEnd: BackEnd,
): Promise<{ sites: Site[]; hubs: Server[]; shared: SharedBackEnd | undefined }> {
  const shared = backEnd === "sqlite" ? undefined : await (backEnd === "nats" ? startNats : startPostgres)(yard);
  const hubs: Server[] = [];
  const sites: Site[] = [];
  for (let index = 0; index < AGENTS; index++) {
    if (shared || index === 0) {
      const name = `hub-${index}`;
      const node = await StowlineNode.clusterHub(yard, name, freePort(), shared?.settings(name));
      hubs.push(stowlineServer(yard, node, profiler));
      await hubs.at(-1)!.start();
    }
    const hub = hubs.at(-1)!;
    const name = `site-${index}`;
    sites.push({ name, hub, agent: stowlineServer(yard, await hub.node!.addAgent(name, name), profiler) });
  }
  await Promise.all(sites.map(({ agent }) => agent.start()));
  return { sites, hubs, shared };
}

// The labs are loaded late, so that the other rows run on a machine without these servers.
async function startPostgres(yard: Yard): Promise<SharedBackEnd> {
  const lab = await (await import("../../../tests/support/postgres.ts")).PostgresLab.start({ onDisk: true });
  yard.defer(() => lab[Symbol.asyncDispose]());
  return {
    settings: (hub) => lab.settings({ hub }).cluster,
    pids: [lab.primary.process.pid],
    tableBytes: async () => Number((await lab.primary.sql(SELECT_TABLE_BYTES))[0].bytes),
  };
}

async function startNats(yard: Yard): Promise<SharedBackEnd> {
  const lab = await (await import("../../../tests/support/nats.ts")).NatsLab.start(NATS_SERVERS);
  yard.defer(() => lab[Symbol.asyncDispose]());
  return { settings: () => lab.settings().cluster, pids: lab.servers.map(({ process }) => process.pid) };
}
