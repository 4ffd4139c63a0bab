import { cpus, release, totalmem } from "node:os";
import { basename, join } from "node:path";
import { VERSION } from "../../../src/base/version.ts";
import { readJson, ROOT, TaskError } from "../../build/project.ts";
import type { Yard } from "../../harness/yard.ts";
import { timeFsync } from "../fsync.ts";
import type { System } from "../load/driver.ts";
import { show } from "./figures.ts";

const CLIENTS: Record<System, string> = {
  stowline: "undici",
  mosquitto: "mqtt",
  nats: "@nats-io/jetstream",
  nats_sync: "@nats-io/jetstream",
};

export interface Machine {
  readonly hardware: string;
  readonly fileSystem: string;
  readonly fsyncMs: number;
  readonly versions: Record<string, string>;
}

async function versionOf(yard: Yard, command: string[]): Promise<string> {
  const child = yard.start(command);
  let text = "";
  child.process.stdout.on("data", (part: Uint8Array) => text += part);
  await child.ended;
  const version = /\d+\.\d+\.\d+/.exec(text)?.[0];
  if (version) return version;
  throw new TaskError(
    `${command[0]} does not run. Install it (apt install ${basename(command[0]!)}), or narrow --systems.`,
  );
}

/** Whether this NATS server has `sync_interval`, which came with version 2.10. */
export async function canSync(yard: Yard, natsServer: string): Promise<boolean> {
  return (await versionOf(yard, [natsServer, "-v"])).localeCompare("2.10", "en", { numeric: true }) >= 0;
}

/** The hardware, the disk and the versions behind a run's figures. Fails if a peer is not installed. */
export async function describeMachine(yard: Yard, systems: readonly System[], syncingNats: string): Promise<Machine> {
  const versions: Record<string, string> = {
    Stowline: VERSION,
    Deno: Deno.version.deno,
    Linux: /^[\d.]+/.exec(release())![0],
    Node: await versionOf(yard, ["node", "-v"]),
  };
  for (const system of systems) {
    if (system === "mosquitto") versions.mosquitto = await versionOf(yard, ["mosquitto", "-h"]);
    if (system === "nats") versions["nats-server"] = await versionOf(yard, ["nats-server", "-v"]);
    if (system === "nats_sync") versions["nats-server with fsync"] = await versionOf(yard, [syncingNats, "-v"]);
    const manifest = join(ROOT, "node_modules", CLIENTS[system], "package.json");
    versions[CLIENTS[system]] = (await readJson<{ version: string }>(manifest)).version;
  }
  const fileSystem = (await yard.start(["df", "--output=fstype", yard.dir]).output()).trim().split("\n").at(-1)!;
  const hardware = `${cpus().length} cores of ${cpus()[0]!.model} (${Deno.build.arch}), ` +
    `${Math.round(totalmem() / 2 ** 30)} GiB of memory`;
  return { hardware, fileSystem, fsyncMs: Number(timeFsync(yard.dir).toPrecision(3)), versions };
}

export function machineText({ hardware, fileSystem, fsyncMs, versions }: Machine): string {
  const list = Object.entries(versions).map((entry) => entry.join(" ")).join(", ");
  return `Measured on ${hardware}, and ${fileSystem}, where one fsync takes ${
    show(fsyncMs, 2)
  } ms.\n\nVersions: ${list}.`;
}
