// Proves a machine: two real nodes on its disk and its loopback, through an outage and a restart.
import { statfsSync } from "node:fs";
import { join } from "node:path";
import { KIB, randomBytes } from "../../base/bytes/bytes.ts";
import { sleep } from "../../base/time/clock.ts";
import { HUB } from "../../base/message/delivery.ts";
import { errnoOf, messageOf } from "../../base/errors.ts";
import { writeAll } from "../../base/files/io.ts";
import { formatDuration } from "../../base/text/units.ts";
import type { Config } from "../../config/schema.ts";
import type { Observation, Step } from "../checklist.ts";
import { LOCAL_AGENT, startLocalPair } from "../local_pair.ts";
import { type RunningNode, startNode } from "../../app/node.ts";
import type { Runtime } from "../../app/runtime.ts";
import { SelftestTraffic } from "./traffic.ts";

const BATCH = 100;
const TIMEOUT_MS = 60_000;
const POLL_MS = 20;
const FSYNC = { samples: 50, budgetMs: 1000, slowMs: 100 };
// The `statfs` types of tmpfs and ramfs.
const IN_MEMORY = [0x01021994, 0x858458f6];

type Role = Config["role"];

/** One run of `stowline selftest`. Disposing of it stops its nodes and removes their files. */
export class Selftest implements AsyncDisposable {
  fsyncMs: { median: number; max: number } | undefined;
  readonly #toHub = new SelftestTraffic(HUB);
  readonly #toAgent = new SelftestTraffic(LOCAL_AGENT);
  readonly #nodes = new Map<Role, RunningNode>();
  #configs!: Record<Role, Config>;
  #dir: string | undefined;

  /** It works in a folder of its own inside `parent`, and removes that. */
  constructor(private readonly parent: string, private readonly runtime: Runtime, private readonly stop: AbortSignal) {}

  get messages(): { sent: number; received: number } {
    const both = [this.#toHub, this.#toAgent];
    return { sent: both.flatMap(({ sent }) => sent).length, received: both.flatMap(({ received }) => received).length };
  }

  /** The steps in order. Each needs those before it. */
  steps(): Step[] {
    return [
      ["disk", () => this.#measureDisk()],
      ["start", () => this.#start()],
      ["deliver", () => this.#deliver()],
      ["outage", () => this.#outage()],
      ["restart", () => this.#restart()],
      ["reconcile", () => this.#reconcile()],
    ];
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await using cleanUp = new AsyncDisposableStack();
    if (this.#dir) cleanUp.adopt(this.#dir, (dir) => Deno.remove(dir, { recursive: true }));
    for (const role of ["hub", "agent"] as const) cleanUp.defer(() => this.#stopNode(role));
  }

  #measureDisk(): Observation {
    const { parent } = this;
    let samples: number[];
    try {
      this.#dir = Deno.makeTempDirSync({ dir: parent, prefix: "stowline-selftest-" });
      samples = this.#timeFsync(join(this.#dir, "fsync")).sort((a, b) => a - b);
    } catch (error) {
      const advice = "Name a folder that exists, has room and is this user's with --dir.";
      throw new Error(`${parent} cannot be written (${errnoOf(error) ?? messageOf(error)}). ${advice}`);
    }
    this.fsyncMs = { median: samples[samples.length >> 1]!, max: samples.at(-1)! };
    const { median, max } = this.fsyncMs;
    const text = `An fsync in ${parent} takes ${median} ms (the median of ${samples.length}; the slowest ${max} ms).`;
    if (IN_MEMORY.includes(statfsSync(parent).type)) {
      return { warning: `${text} That folder is in memory: name one on the data's disk with --dir.` };
    }
    return median > FSYNC.slowMs ? { warning: `${text} Each send waits that long, so send in batches.` } : text;
  }

  /** Appends a page at a time, as a commit does. */
  #timeFsync(path: string): number[] {
    const { clock } = this.runtime;
    using file = Deno.openSync(path, { write: true, createNew: true });
    const samples: number[] = [];
    for (const endMs = clock.monotonicMs() + FSYNC.budgetMs; samples.length < FSYNC.samples;) {
      writeAll(file, randomBytes(4 * KIB));
      const startMs = clock.monotonicMs();
      file.syncSync();
      samples.push(Number((clock.monotonicMs() - startMs).toFixed(3)));
      if (startMs > endMs) break;
    }
    return samples;
  }

  async #start(): Promise<Observation> {
    const { hub, agent, hubConfig, agentConfig } = await startLocalPair(this.#dir!, this.runtime);
    this.#nodes.set("hub", hub).set("agent", agent);
    this.#configs = { hub: hubConfig, agent: agentConfig };
    await this.#until("the agent connected", async () => (await agent.status()).tunnel.connected);
    return "A hub and an agent are connected over TLS on loopback.";
  }

  async #deliver(): Promise<Observation> {
    await this.#toHub.send(this.#node("agent").services, BATCH);
    await this.#toAgent.send(this.#node("hub").services, BATCH);
    await this.#untilDrained();
    return `${BATCH} messages went each way.`;
  }

  async #outage(): Promise<Observation> {
    await this.#stopNode("hub");
    await this.#toHub.send(this.#node("agent").services, BATCH, true);
    await this.#expectWaiting("agent");
    return `With the hub down, the agent took ${BATCH} more, a large one among them.`;
  }

  async #restart(): Promise<Observation> {
    await this.#stopNode("agent");
    this.#nodes.set("hub", await startNode(this.#configs.hub, this.runtime));
    await this.#toAgent.send(this.#node("hub").services, BATCH, true);
    await this.#expectWaiting("hub");
    this.#nodes.set("agent", await startNode(this.#configs.agent, this.runtime));
    await this.#untilDrained();
    return "Both nodes started again from disk, and delivered what had waited.";
  }

  async #reconcile(): Promise<Observation> {
    await this.#toHub.receive(this.#node("hub").services);
    await this.#toAgent.receive(this.#node("agent").services);
    const problem = this.#toHub.discrepancy() ?? this.#toAgent.discrepancy();
    if (problem) throw new Error(`${problem} Do not rely on this machine: check its disk and its memory.`);
    return `All ${this.messages.sent} messages arrived once, whole and in order.`;
  }

  async #expectWaiting(role: Role): Promise<void> {
    const waiting = await this.#waiting(role);
    if (waiting !== BATCH) throw new Error(`The ${role} holds ${waiting} of the ${BATCH} messages that it accepted.`);
  }

  async #waiting(role: Role): Promise<number> {
    const { pending, in_flight, retryable } = (await this.#node(role).status()).outbox;
    return pending + in_flight + retryable;
  }

  #untilDrained(): Promise<void> {
    return this.#until(
      "the messages left",
      async () => await this.#waiting("hub") + await this.#waiting("agent") === 0,
    );
  }

  async #until(what: string, isSo: () => Promise<boolean>): Promise<void> {
    const { clock } = this.runtime;
    for (const endMs = clock.monotonicMs() + TIMEOUT_MS;; await sleep(clock, POLL_MS)) {
      if (this.stop.aborted) throw new Error("The test was interrupted.");
      if (await isSo()) return;
      if (clock.monotonicMs() < endMs) continue;
      const { tunnel, warnings } = await this.#node("agent").status();
      const advice = tunnel.last_error ?? warnings[0] ?? "Check the disk's free space, and any firewall on loopback.";
      throw new Error(`${formatDuration(TIMEOUT_MS)} passed before ${what}. ${advice}`);
    }
  }

  #node(role: Role): RunningNode {
    return this.#nodes.get(role)!;
  }

  async #stopNode(role: Role): Promise<void> {
    const node = this.#nodes.get(role);
    this.#nodes.delete(role);
    await node?.[Symbol.asyncDispose]();
  }
}
