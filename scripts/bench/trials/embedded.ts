// One program and one node, with the same calls made in process and through the client.
import { Client, type Messaging, type OutgoingMessage } from "../../../client.ts";
import { startNode } from "../../../embed.ts";
import { StowlineNode } from "../../harness/stowline_node.ts";
import { freePort } from "../../harness/yard.ts";
import { keepBusy, pollUntil } from "../load/driver.ts";
import { poolOf } from "../load/payloads.ts";
import { WARM_UP_SHARE } from "./compared.ts";
import type { Trial } from "./trial.ts";

const BATCH_SIZE = 500;

/** `send`, `sendBatch` and `consume` at an agent: embedded in this process, or as the executable behind the client. */
export function programCalls(way: "embedded" | "client"): Trial {
  return {
    systems: ["stowline"],
    inProcess: true,
    async run({ yard, scaled }) {
      const hub = await StowlineNode.hub(yard, freePort());
      const agent = await hub.addAgent();
      await hub.start();
      const node = way === "embedded" ? await startNode({ config: agent.config, log: () => {} }) : undefined;
      if (!node) await agent.start();
      try {
        const program = node ?? new Client({ url: agent.url, token: agent.token });
        const consumed_per_s = await timeConsume(program, hub, scaled(500));
        await hub.child!.stop();
        const send = (index: number): Promise<unknown> => program.send(messageAt(index));
        const sendBatch = (batch: number): Promise<unknown> =>
          program.sendBatch(Array.from({ length: BATCH_SIZE }, (_, index) => messageAt(batch * BATCH_SIZE + index)));
        return {
          lone_per_s: await callsPerSecond(scaled(500), 1, send),
          window_per_s: await callsPerSecond(scaled(4000), 64, send),
          batch_per_s: BATCH_SIZE * await callsPerSecond(scaled(40, 4), 4, sendBatch),
          consumed_per_s,
        };
      } finally {
        await node?.stop();
      }
    },
  };
}

function messageAt(index: number): OutgoingMessage {
  const payloads = poolOf({ bytes: 256 });
  return { type: "bench", payload: payloads[index % payloads.length]!.toString() };
}

async function callsPerSecond(
  count: number,
  outstanding: number,
  call: (index: number) => Promise<unknown>,
): Promise<number> {
  await keepBusy(Math.ceil(count * WARM_UP_SHARE), outstanding, call);
  const startMs = performance.now();
  await keepBusy(count, outstanding, call);
  return count * 1000 / (performance.now() - startMs);
}

async function timeConsume(program: Messaging, hub: StowlineNode, count: number): Promise<number> {
  const centre = new Client({ url: hub.url, token: hub.token });
  const to = (await program.status()).id!;
  await keepBusy(count, 64, (index) => centre.send({ ...messageAt(index), to }));
  await pollUntil(count, async () => (await program.status()).inbox.ready);
  const done = new AbortController();
  let handled = 0;
  const startMs = performance.now();
  await program.consume(() => ++handled === count && done.abort(), { signal: done.signal });
  return count * 1000 / (performance.now() - startMs);
}
