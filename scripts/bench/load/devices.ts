// The devices that feed Stowline's sources.
import { once } from "node:events";
import { mkdirSync, renameSync, writeFileSync } from "node:fs";
import { connect, type Socket } from "node:net";
import { join } from "node:path";
import { connectAsync } from "mqtt";
import { keepBusy, type Load, sendEach } from "./driver.ts";
import { frameOf, onFrames } from "./mllp.ts";
import { labResult, poolOf } from "./payloads.ts";

/** Where a source takes its input. */
export type SourceInput =
  | { readonly kind: "mllp" | "mqtt"; readonly port: number }
  | { readonly kind: "folder"; readonly path: string };

type Send = () => Promise<void>;

/** Connects, and makes the messages. What it returns sends them. `first` is the number that went before. */
export function prepareDevices(input: SourceInput, load: Load, first: number): Send | Promise<Send> {
  if (input.kind === "folder") return prepareFiles(input.path, load, first);
  return input.kind === "mllp" ? prepareAnalysers(input.port, load, first) : preparePublisher(input.port, load);
}

/** Each has a connection of its own, and waits for the ACK of one message before it sends the next. */
async function prepareAnalysers(port: number, load: Load, first: number): Promise<Send> {
  // No two are alike, since the source drops repeats.
  const frames = Array.from({ length: load.count }, (_, index) => frameOf(labResult(first + index, load.bytes)));
  const sockets = Array.from({ length: load.outstanding }, () => connect({ host: "127.0.0.1", port, noDelay: true }));
  await Promise.all(sockets.map((socket) => once(socket, "connect")));
  for (const socket of sockets) onFrames(socket, (ack) => socket.emit("ack", ack));
  return async () => {
    await keepBusy(load.count, sockets.length, async (index, sender) => {
      sockets[sender]!.write(frames[index]!);
      const [ack] = await once(sockets[sender]!, "ack") as [string];
      if (!/\rMSA\|[AC]A\|/.test(ack)) throw new Error(`The source refused a message: ${ack.replaceAll("\r", " ")}`);
    });
    for (const socket of sockets) socket.destroy();
  };
}

async function preparePublisher(port: number, load: Load): Promise<Send> {
  const client = await connectAsync({ host: "127.0.0.1", port, reconnectPeriod: 0 });
  (client.stream as Socket).setNoDelay(true);
  poolOf(load);
  return async () => {
    await sendEach(
      load,
      (channel) => `bench/${channel}`,
      (topic, payload) => client.publishAsync(topic, payload, { qos: 1 }),
    );
    await client.endAsync();
  };
}

/** The files are written beside the folder, and then moved into it. */
function prepareFiles(path: string, load: Load, first: number): Send {
  const pool = poolOf(load);
  const staging = `${path}-${first}`;
  mkdirSync(staging);
  const names = Array.from({ length: load.count }, (_, index) => `${first + index}.json`);
  names.forEach((name, index) => writeFileSync(join(staging, name), pool[index % pool.length]!));
  return () => {
    for (const name of names) renameSync(join(staging, name), join(path, name));
    return Promise.resolve();
  };
}
