import { userInfo } from "node:os";
import { join } from "node:path";
import type { CountingRelay } from "../../harness/counting_relay.ts";
import { freePort, type Yard } from "../../harness/yard.ts";
import { peerServer, type Rig, type Server } from "./rig.ts";

/** `counted` has the hub publish its counts every second, which an idle broker should not be charged for. */
export function mosquittoRig(yard: Yard, counted: boolean, relay?: CountingRelay): Rig {
  const broker = (name: string, lines: string[]): Server => {
    const [port, config] = [freePort(), join(yard.dir, `${name}.conf`)];
    const common = [
      `user ${userInfo().username}`,
      "persistence true",
      `persistence_location ${yard.dir}/`,
      `persistence_file ${name}.db`,
      // By default it has 20 messages in flight, drops all beyond 1,000 queued, and leaves Nagle's algorithm on.
      "max_inflight_messages 2000",
      "max_queued_messages 0",
      "set_tcp_nodelay true",
      `sys_interval ${counted && name === "hub" ? 1 : 0}`,
      ...["error", "warning", "notice", "information", "subscribe"].map((type) => `log_type ${type}`),
      "allow_anonymous true",
      `listener ${port} 127.0.0.1`,
    ];
    Deno.writeTextFileSync(config, `${[...common, ...lines].join("\n")}\n`);
    return peerServer(yard, ["mosquitto", "-c", config], port, " running");
  };
  const hub = broker("hub", []);
  const edge = broker("edge", [
    "connection hub",
    `address 127.0.0.1:${relay?.forwardTo(hub.endpoint.port) ?? hub.endpoint.port}`,
    "topic bench/# out 1",
    "cleansession false",
    "notifications false",
    "restart_timeout 1 2",
  ]);
  return { edge, hub };
}
