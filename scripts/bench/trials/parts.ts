// Parts of a node that cannot be timed from outside it, run from the source on a real store.
import { setTimeout as pause } from "node:timers/promises";
import type { Services } from "../../../src/app/services.ts";
import { KIB, randomBytes } from "../../../src/base/bytes/bytes.ts";
import { Cipher } from "../../../src/crypto/cipher.ts";
import { generateToken, hashToken } from "../../../src/peers/peer.ts";
import { openNodeStore } from "../../harness/store.ts";
import { StowlineNode } from "../../harness/stowline_node.ts";
import { freePort } from "../../harness/yard.ts";
import { Worker } from "../rpc.ts";
import { latencies, median } from "../statistics.ts";
import type { PeerWriterCalls } from "./peer_writer.ts";
import type { Trial } from "./trial.ts";
import { startModule } from "./workers.ts";

/** The group of the agents that `addAgents` adds. */
export const AGENT_GROUP = "bench";

/** Adds `agent-0` and so on, and returns their tokens. */
export async function addAgents({ peers }: Services, count: number): Promise<string[]> {
  const tokens = Array.from({ length: count }, generateToken);
  await Promise.all(tokens.map((token, index) => {
    const peer = { peer_id: `agent-${index}`, auth_token_hash: hashToken(token), scopes: ["tunnel:connect"] };
    return peers.addPeer({ ...peer, groups: [AGENT_GROUP] }, "bench");
  }));
  return tokens;
}

/** Microseconds a call, after a fifth as many to warm up. */
function timeCalls(count: number, call: (index: number) => void): number {
  for (let index = 0; index < count / 5; index++) call(index);
  const startMs = performance.now();
  for (let index = 0; index < count; index++) call(index);
  return (performance.now() - startMs) * 1000 / count;
}

export const cipher: Trial = {
  systems: ["stowline"],
  inProcess: true,
  run({ scaled }) {
    const [box, plain, count] = [new Cipher(randomBytes(32)), randomBytes(64 * KIB), scaled(1000)];
    const sealed = box.seal(plain, "bench");
    return Promise.resolve({
      seal_mb_per_s: plain.length / timeCalls(count, () => box.seal(plain, "bench")),
      open_mb_per_s: plain.length / timeCalls(count, () => box.open(sealed, "bench")),
    });
  },
};

export const identity: Trial = {
  systems: ["stowline"],
  inProcess: true,
  async run({ yard, scaled }) {
    await using services = await openNodeStore((await StowlineNode.hub(yard, freePort())).config, "node");
    const tokens = await addAgents(services, scaled(10_000));
    const lookup_us = timeCalls(scaled(100_000), (index) => {
      // A large prime stride, so that the processor's cache does not flatter it.
      if (!services.peers.resolveFromToken(tokens[index * 7919 % tokens.length]!)) {
        throw new Error("A peer is missing.");
      }
    });
    return { peers: tokens.length, lookup_us };
  },
};

export const cache: Trial = {
  systems: ["stowline"],
  inProcess: true,
  async run({ yard, scaled }) {
    const { config } = await StowlineNode.hub(yard, freePort());
    await using services = await openNodeStore(config, "node");
    await addAgents(services, 20);
    const writer = new Worker<PeerWriterCalls>(startModule(yard, "peer_writer.ts"));
    await writer.call("open", config);
    const [warmUp, delaysMs, writesMs] = [scaled(50), [] as number[], [] as number[]];
    for (let index = 0; index < warmUp + scaled(200); index++) {
      await pause(2 + Math.random() * 4);
      const change = { peerId: "agent-0", name: `name ${index}` };
      const { promise: refreshed, resolve } = Promise.withResolvers<number>();
      const cancel = services.peers.onChange(() => {
        if (services.peers.find(change.peerId)?.display_name === change.name) resolve(performance.now());
      });
      const startMs = performance.now();
      writesMs.push(await writer.call("rename", change));
      delaysMs.push(await refreshed - startMs);
      cancel();
    }
    return { ...latencies(delaysMs.slice(warmUp)), write_ms: median(writesMs.slice(warmUp)) };
  },
};
