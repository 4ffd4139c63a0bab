import { decodeJoinToken } from "../../../src/peers/join_token.ts";
import { TaskError } from "../../build/project.ts";
import { openNodeStore } from "../../harness/store.ts";
import { StowlineNode } from "../../harness/stowline_node.ts";
import { within } from "../../harness/wait.ts";
import { freePort } from "../../harness/yard.ts";
import { stowlineServer } from "../rigs/stowline.ts";
import { Worker } from "../rpc.ts";
import { usageOf } from "../usage.ts";
import type { FleetCalls } from "./fleet_agents.ts";
import { timeFleetConfig } from "./fleet_config.ts";
import { timeFleetViews } from "./fleet_view.ts";
import { addAgents } from "./parts.ts";
import type { Trial } from "./trial.ts";
import { startModule } from "./workers.ts";

const PROCESSES = 2;
const TIMEOUT_MS = 120_000;

/** Every agent connects, reports and swaps a message with the hub; the hub is killed, and they all do so again. */
export const fleet: Trial = {
  systems: ["stowline"],
  async run({ yard, scaled, profiler }) {
    const count = scaled(2000);
    const hub = await StowlineNode.hub(yard, freePort());
    const { config } = await hub.addAgent();
    const { join_token } = await hub.command<{ join_token: string }>(["peer", "add", "pin", "--agent"]);
    const fingerprint = decodeJoinToken(join_token).fingerprint!;
    const tokens = await enrol(hub, count);
    const server = stowlineServer(yard, hub, profiler);
    const child = await server.start();
    const workers = Array.from(
      { length: PROCESSES },
      () => new Worker<FleetCalls>(startModule(yard, "fleet_agents.ts")),
    );
    const total = async (ask: (worker: Worker<FleetCalls>, index: number) => Promise<number | void>): Promise<number> =>
      (await Promise.all(workers.map(ask))).reduce<number>((sum, part) => sum + (part ?? 0), 0);
    const secondsUntilAll = async (what: string, counted: () => Promise<number>, everyMs: number): Promise<number> => {
      const startMs = performance.now();
      if (await within(TIMEOUT_MS, async () => await counted() === count, everyMs)) {
        return (performance.now() - startMs) / 1000;
      }
      throw new TaskError(`Only ${await counted()} of ${count} agents ${what}. The hub's log:\n${hub.child!.log}`);
    };
    const connected = (): Promise<number> =>
      secondsUntilAll("connected", () => total((worker) => worker.call("countConnected")), 20);
    const swap = async (round: number): Promise<void> => {
      await total((worker) => worker.call("enqueue"));
      const body = tokens.map((_, index) => JSON.stringify({ type: "bench", to: `agent-${index}`, payload: "hello" }));
      const response = await hub.request("/v1/messages/batch", { method: "POST", body: body.join("\n") });
      const answer = await response.text();
      if (!response.ok) throw new TaskError(`The hub refused the batch: ${answer}`);
      await secondsUntilAll("received", () => total((worker) => worker.call("countHaving", round)), 50);
      await secondsUntilAll("delivered", async () => (await hub.status()).inbox.ready / round, 250);
    };

    await total((worker) => worker.call("countConnected"));
    const emptyMb = usageOf(child).residentMb;
    const share = (index: number): string[] => tokens.filter((_, at) => at % PROCESSES === index);
    await total((worker, index) => worker.call("dial", { config, fingerprint, tokens: share(index) }));
    await connected();
    await swap(1);
    const { residentMb } = usageOf(child);

    await child.kill();
    await total((worker) => worker.call("forgetConnections"));
    await server.start();
    const reconnect_s = await connected();
    await swap(2);
    const delivered = (await hub.status()).inbox.ready / 2;
    return {
      ...await timeFleetViews(hub, count),
      ...await timeFleetConfig(hub, count),
      agents: count,
      delivered,
      hub_resident_mb: residentMb,
      agent_kb: (residentMb - emptyMb) * 1000 / count,
      reconnect_s,
    };
  },
};

async function enrol(hub: StowlineNode, count: number): Promise<string[]> {
  await using services = await openNodeStore(hub.config, "command");
  return await addAgents(services, count);
}
