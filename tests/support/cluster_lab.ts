// Hubs that share a cluster: real executables, each with its own store and ports.
import { join } from "node:path";
import { startNode } from "../../src/app/node.ts";
import { openServices } from "../../src/app/services.ts";
import { decodeJoinToken } from "../../src/peers/join_token.ts";
import { ApiClient } from "./api_client.ts";
import { quietRuntime, writeConfig } from "./in_process.ts";
import { type Lab, type Settings, TestNode } from "./lab.ts";
import { reservePort } from "./ports.ts";

export type ClusterHub = TestNode & { url: string };

/** Set up and not started. Peers are shared, so only the first hub adds `admin`, and the others are given its token. */
export async function clusterHub(lab: Lab, name: string, settings: Settings, sibling?: TestNode): Promise<ClusterHub> {
  const [port, apiPort] = [await reservePort(), await reservePort()];
  const hub = Object.assign(new TestNode(lab, join(lab.dir, name), apiPort), { url: `https://127.0.0.1:${port}` });
  await lab.run([
    "init",
    "hub",
    "--dir",
    hub.dir,
    "--listen",
    `127.0.0.1:${port}`,
    "--url",
    hub.url,
    "--api",
    `127.0.0.1:${apiPort}`,
  ]);
  hub.configure(settings);
  hub.api = sibling
    ? new ApiClient(`http://127.0.0.1:${apiPort}`, sibling.api.token)
    : await hub.client("admin", "--scope", "admin");
  return hub;
}

/** A whole agent inside this process, since dozens of executables would not fit a small machine. */
export async function inProcessAgent(dir: string, joinToken: string, urls: string[]) {
  const { peer_id: id, token, fingerprint } = decodeJoinToken(joinToken);
  const config = writeConfig(dir, {
    api: { listen: "127.0.0.1:0" },
    tunnel: { url: urls, redial_max: "500ms" },
    storage: { dir: "data", durability: "relaxed" },
  });
  {
    await using services = await openServices(config, quietRuntime(), "node");
    await services.self.update("join", "test", () => ({ id, token, pins: [fingerprint!] }));
  }
  return await startNode(config, quietRuntime());
}
