import { cpus, release, totalmem } from "node:os";
import { join } from "node:path";
import { VERSION } from "../../../src/base/version.ts";
import { readJson, ROOT, TaskError } from "../../build/project.ts";
import type { Yard } from "../../harness/yard.ts";
import type { System } from "../load/driver.ts";

const PEERS = { mosquitto: ["mosquitto", "-h"], nats: ["nats-server", "-v"] };
const CLIENTS: Record<System, string> = { stowline: "undici", mosquitto: "mqtt", nats: "@nats-io/jetstream" };

export interface Machine {
  readonly hardware: string;
  readonly fileSystem: string;
  readonly versions: Record<string, string>;
}

/** Fails if a peer is not installed. */
export async function describeMachine(yard: Yard, systems: readonly System[]): Promise<Machine> {
  const versionOf = async (command: string[]): Promise<string> => {
    const child = yard.start(command);
    let text = "";
    child.process.stdout.on("data", (part: Uint8Array) => text += part);
    await child.ended;
    const version = /\d+\.\d+\.\d+/.exec(text)?.[0];
    if (version) return version;
    throw new TaskError(`${command[0]} does not run. Install it (apt install ${command[0]}), or narrow --systems.`);
  };
  const versions: Record<string, string> = {
    Stowline: VERSION,
    Deno: Deno.version.deno,
    Linux: /^[\d.]+/.exec(release())![0],
    Node: await versionOf(["node", "-v"]),
  };
  for (const system of systems) {
    if (system !== "stowline") versions[PEERS[system][0]!] = await versionOf(PEERS[system]);
    const manifest = join(ROOT, "node_modules", CLIENTS[system], "package.json");
    versions[CLIENTS[system]] = (await readJson<{ version: string }>(manifest)).version;
  }
  const fileSystem = (await yard.start(["df", "--output=fstype", yard.dir]).output()).trim().split("\n").at(-1)!;
  const hardware = `${cpus().length} cores of ${cpus()[0]!.model} (${Deno.build.arch}), ` +
    `${Math.round(totalmem() / 2 ** 30)} GiB of memory`;
  return { hardware, fileSystem, versions };
}

export function machineText({ hardware, fileSystem, versions }: Machine): string {
  const list = Object.entries(versions).map((entry) => entry.join(" ")).join(", ");
  return `Measured on ${hardware}, and ${fileSystem}.\n\nVersions: ${list}.`;
}
