// What the history costs, and how quickly it finds a message.
import { openHistory } from "../../../src/app/history.ts";
import type { Services } from "../../../src/app/services.ts";
import { ACCEPTED, HUB } from "../../../src/base/message/delivery.ts";
import { DAY_MS } from "../../../src/base/text/units.ts";
import type { HistoryFilter } from "../../../src/messages/history/history.ts";
import { TaskError } from "../../build/project.ts";
import { openNodeStore } from "../../harness/store.ts";
import { StowlineNode } from "../../harness/stowline_node.ts";
import { freePort } from "../../harness/yard.ts";
import { channelName } from "../load/driver.ts";
import { poolOf } from "../load/payloads.ts";
import { latencies } from "../statistics.ts";
import { WARM_UP_SHARE } from "./compared.ts";
import { MIXED, Pair } from "./pair.ts";
import type { Metrics, Trial } from "./trial.ts";

const KEEP = { keep_ms: DAY_MS };
const FILL_STEP = 5000;
const LOOK_UPS = 40;

/** Readings that each have a correlation id and metadata of their own, until a consumer at the hub has them all. */
export function historyCost(isKept: boolean): Trial {
  return {
    systems: ["stowline"],
    async run(setting) {
      const load = { ...MIXED, isNamed: true, count: setting.scaled(150_000) };
      const pair = await Pair.start(setting);
      for (const { node } of isKept ? [pair.rig.edge, pair.rig.hub] : []) {
        await using services = await openNodeStore(node!.config, "command");
        for (let turn = 0; turn < load.channels; turn++) {
          await services.channels.add(channelName(load, turn), KEEP, "bench");
        }
      }
      await pair.load.call("deliverAndPull", { ...load, count: Math.ceil(load.count * WARM_UP_SHARE) });
      return pair.measure(load.count, load.bytes, () => pair.load.call("deliverAndPull", load));
    },
  };
}

/** Look-ups among a million messages that were sent `together` at a time. Fewer than 8 do not share a row. */
export function historyLookUp(together: number): Trial {
  return {
    systems: ["stowline"],
    inProcess: true,
    async run({ yard, scaled }) {
      await using services = await openNodeStore((await StowlineNode.hub(yard, freePort())).config, "node");
      await services.channels.add("lab", KEEP, "bench");
      const count = scaled(1_000_000);
      const samples = await fill(services, count, together);
      const history = await openHistory(services);
      const metrics: Metrics = { messages: count, bytes_each: services.local.store.db.space.dataBytes() / count };
      const filters: Record<string, (index: number, id: string) => HistoryFilter> = {
        id: (_, id) => ({ ids: [id] }),
        correlation: (index) => ({ correlationId: `order-${index}` }),
        metadata: (index) => ({ channel: "lab", metadata: { "hl7-control-id": `MSG${index}` } }),
      };
      for (const [name, filterOf] of Object.entries(filters)) {
        const timesMs: number[] = [];
        for (const [index, id] of samples) {
          const startMs = performance.now();
          const { messages } = await history.list(filterOf(index, id), 100);
          timesMs.push(performance.now() - startMs);
          if (messages.length !== 1 || messages[0]!.id !== id) throw new TaskError(`A look-up by ${name} went wrong.`);
        }
        metrics[`${name}_ms`] = latencies(timesMs).p99_ms!;
      }
      return metrics;
    },
  };
}

/** Sends messages and settles them, with the node's own upkeep behind. Returns the ids of some, by their index. */
async function fill({ local }: Services, count: number, together: number): Promise<Map<number, string>> {
  const { outbox, historyUpkeep, store: { db } } = local;
  const payloads = poolOf({ bytes: 256, content: "hl7" });
  const samples = new Map<number, string>();
  for (let first = 0; first < count; first += FILL_STEP) {
    const messages = Array.from({ length: Math.min(FILL_STEP, count - first) }, (_, at) => {
      const metadata = { "hl7-facility": `ward-${at % 7}`, "hl7-control-id": `MSG${first + at}` };
      const heading = { type: "lab.result", correlationId: `order-${first + at}`, contentType: "", metadata };
      return { peer: HUB, channel: "lab", heading, payload: payloads[at % payloads.length]! };
    });
    const sends = Array.from({ length: Math.ceil(messages.length / together) }, (_, at) => at * together);
    const receipts = await db.write((tx) =>
      sends.flatMap((start) => outbox.intake.sendInTransaction(tx, "bench", messages.slice(start, start + together)))
    );
    await outbox.readerFor(HUB).settle("lab", receipts.map((receipt) => ({ ...receipt, outcome: ACCEPTED })));
    for (const step of historyUpkeep.dueSteps()) while (await db.write(step));
    receipts.forEach(({ id }, at) => (first + at) % Math.ceil(count / LOOK_UPS) === 0 && samples.set(first + at, id));
  }
  return samples;
}
