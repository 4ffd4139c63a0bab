import { join } from "node:path";
import { randomBytes } from "../../../src/base/bytes/bytes.ts";
import type { CountingRelay } from "../../harness/counting_relay.ts";
import { freePort, type Yard } from "../../harness/yard.ts";
import { peerServer, type Rig, type Server } from "./rig.ts";

/** With `syncingServer`, that program runs in place of the installed one, and syncs each message. */
export function natsRig(yard: Yard, syncingServer?: string, relay?: CountingRelay): Rig {
  const syncing = syncingServer === undefined ? {} : { sync_interval: "always" };
  const server = (name: string, jetstream: object, leafnodes: object): Server => {
    const [port, config] = [freePort(), join(yard.dir, `${name}.conf`)];
    const settings = {
      server_name: name,
      listen: `127.0.0.1:${port}`,
      // A link that falls this far behind is cut as a slow consumer: 64 MB and 10 s by default.
      max_pending: 2 ** 30,
      write_deadline: "60s",
      jetstream: { store_dir: join(yard.dir, name), domain: name, ...syncing, ...jetstream },
      leafnodes,
    };
    Deno.writeTextFileSync(config, JSON.stringify(settings, null, 2));
    return peerServer(yard, [syncingServer ?? "nats-server", "-c", config], port, "Server is ready");
  };
  const leafPort = freePort();
  const url = `nats-leaf://127.0.0.1:${relay?.forwardTo(leafPort) ?? leafPort}`;
  const compression = relay && canCompress(syncingServer ?? "nats-server") ? { compression: "s2_best" } : {};
  return {
    hub: server("hub", {}, { listen: `127.0.0.1:${leafPort}`, no_advertise: true, ...compression }),
    edge: server("edge", { key: randomBytes(32).toHex() }, { remotes: [{ url, ...compression }] }),
  };
}

/** Leaf nodes compress from version 2.10 on. */
function canCompress(program: string): boolean {
  const { stdout } = new Deno.Command(program, { args: ["--version"] }).outputSync();
  return !/v2\.\d\./.test(new TextDecoder().decode(stdout));
}
