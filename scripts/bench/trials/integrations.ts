// Sources at the agent, and sinks at the hub.
import { join } from "node:path";
import { TaskError } from "../../build/project.ts";
import type { Child } from "../../harness/child.ts";
import { waitFor } from "../../harness/wait.ts";
import { freePort, type Yard } from "../../harness/yard.ts";
import type { SourceInput } from "../load/devices.ts";
import type { Load } from "../load/driver.ts";
import type { FarSide } from "../load/far_sides.ts";
import { mosquittoRig } from "../rigs/mosquitto.ts";
import type { Server } from "../rigs/rig.ts";
import { throughput, WARM_UP_SHARE } from "./compared.ts";
import { BULK, Pair } from "./pair.ts";
import type { Setting, Trial } from "./trial.ts";

type Protocol = SourceInput["kind"];
type Settings = Record<string, string | number>;

/** The least time that a file must rest before it is taken. That wait is no work, so it is not timed. */
const SETTLE_MS = 1000;
const HL7 = { content: "hl7", bytes: 600 } as const;
const READINGS = { content: "readings", bytes: 256 } as const;
const TRAFFIC: Record<Protocol, Load> = {
  mllp: { ...HL7, count: 4000, outstanding: 8, way: "single" },
  mqtt: { ...READINGS, count: 10_000, outstanding: 64, way: "single" },
  folder: { ...READINGS, count: 2000, outstanding: 8, way: "single" },
};

/** A protocol's end point, with a broker or a folder if it needs one, and the settings that name it. */
async function endPointOf(
  yard: Yard,
  kind: Protocol,
): Promise<{ point: SourceInput; settings: Settings; broker?: Child }> {
  if (kind === "folder") {
    const path = join(yard.dir, "exchange");
    Deno.mkdirSync(path);
    return { point: { kind, path }, settings: { path } };
  }
  const server = kind === "mqtt" ? mosquittoRig(yard, false).hub : undefined;
  const port = server?.endpoint.port ?? freePort();
  return { point: { kind, port }, settings: { url: `${kind}://127.0.0.1:${port}` }, broker: await server?.start() };
}

function isListening(port: number): Promise<boolean> {
  return Deno.connect({ hostname: "127.0.0.1", port }).then((connection) => connection.close()).then(
    () => true,
    () => false,
  );
}

/** Adds a source to the agent, and waits until a device may use it. */
async function startSource(yard: Yard, pair: Pair, kind: Protocol): Promise<SourceInput> {
  const { point, settings, broker } = await endPointOf(yard, kind);
  if (point.kind === "mllp") {
    await addIntegration(pair.rig.edge, "mllp-source", { listen: `127.0.0.1:${point.port}` });
    await waitFor("the source listens", () => isListening(point.port));
  } else if (point.kind === "mqtt") {
    await addIntegration(pair.rig.edge, "mqtt-source", { ...settings, topic: "bench/#" });
    await broker!.untilLogged("bench/#");
  } else {
    await addIntegration(pair.rig.edge, "folder-source", { ...settings, settle: `${SETTLE_MS}ms` });
    await pair.edge.untilLogged("integration started");
  }
  return point;
}

async function addIntegration({ node }: Server, type: string, settings: Settings): Promise<void> {
  const flags = Object.entries(settings).flatMap(([key, value]) => ["--set", `${key}=${value}`]);
  await node!.command(["integration", "add", "bench", "--type", type, ...flags]);
}

/** From a device, through a source at the agent, to the hub's inbox. */
export function source(kind: Protocol): Trial {
  return {
    systems: ["stowline"],
    async run(setting) {
      const load = { ...TRAFFIC[kind], count: setting.scaled(TRAFFIC[kind].count) };
      const pair = await Pair.start(setting);
      const input = await startSource(setting.yard, pair, kind);
      const restMs = kind === "folder" ? SETTLE_MS : 0;
      const feed = (count: number): Promise<number> =>
        pair.load.call("feedSource", { input, load: { ...load, count }, restMs });
      await feed(Math.ceil(load.count * WARM_UP_SHARE));
      const metrics = await pair.measure(load.count, load.bytes, () => feed(load.count));
      await pair.verify();
      return metrics;
    },
  };
}

/** The traffic of a source's trial, sent by HTTP. */
export function byHttp(kind: Protocol): Trial {
  return throughput(TRAFFIC[kind], ["stowline"]);
}

/** Lets a sink empty the hub's inbox. The first fifth warms it up, and the rest is timed at the far side. */
async function drainInto(setting: Setting, side: FarSide, settings: Settings, full: Load): ReturnType<Trial["run"]> {
  const count = setting.scaled(full.count, 20 * Number(settings.batch ?? full.channels ?? 1));
  const pair = await Pair.start(setting);
  await pair.warmUp({ ...full, count });
  await pair.load.call("openFarSide", side);
  await addIntegration(pair.rig.hub, `${side.kind}-sink`, settings);
  const { messages, ms } = await pair.load.call("timeFarSide", { from: count * WARM_UP_SHARE, total: count });
  await waitFor("the inbox is empty", async () => {
    const { ready, leased } = (await pair.rig.hub.node!.status()).inbox;
    return ready + leased === 0;
  });
  const taken = await pair.load.call("countFarSide");
  if (taken !== count) throw new TaskError(`The hub had ${count} messages, but the far side got ${taken}.`);
  return { messages, per_s: messages / ms * 1000 };
}

/** One lane into a sink with its default settings. */
export function sink(kind: Protocol): Trial {
  return {
    systems: ["stowline"],
    async run(setting) {
      const { point, settings } = await endPointOf(setting.yard, kind);
      const topic: Settings = kind === "mqtt" ? { topic: "bench/{channel}" } : {};
      const { content, bytes } = TRAFFIC[kind];
      return drainInto(setting, point, { ...settings, ...topic }, { ...BULK, content, bytes, count: 1000 });
    },
  };
}

interface WebhookLoad {
  readonly count: number;
  readonly lanes?: number;
  /** How long the receiver takes for each request. */
  readonly delayMs?: number;
  readonly batch?: number;
}

/** Readings into a webhook, with as many deliveries at once as there are lanes. */
export function webhook({ count, lanes = 1, delayMs = 0, batch }: WebhookLoad): Trial {
  return {
    systems: ["stowline"],
    run(setting) {
      const side = { kind: "webhook", port: freePort(), delayMs, batched: batch !== undefined } as const;
      const settings: Settings = { url: `http://127.0.0.1:${side.port}/` };
      if (batch !== undefined) settings.batch = batch;
      if (lanes > 1) settings.concurrency = lanes;
      return drainInto(setting, side, settings, { ...BULK, ...READINGS, count, channels: lanes });
    },
  };
}
