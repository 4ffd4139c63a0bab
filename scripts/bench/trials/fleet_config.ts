// How long a config takes to reach a whole fleet.
import { join } from "node:path";
import type { ConfigProgress } from "../../../src/operations/fleet_config/progress.ts";
import { TaskError } from "../../build/project.ts";
import type { StowlineNode } from "../../harness/stowline_node.ts";
import { AGENT_GROUP } from "./parts.ts";

const CONFIG = `[[channels]]
name = "labels"
ttl = "7d"

[[integrations]]
name = "printer"
type = "webhook-sink"
settings = { url = "http://127.0.0.1:9100/", channel = "labels" }
`;

/** Times `fleet apply`, from its start until every agent has reported the config back. It throws if one does not. */
export async function timeFleetConfig(hub: StowlineNode, count: number): Promise<{ config_s: number }> {
  const file = join(hub.dir, "sites.toml");
  Deno.writeTextFileSync(file, CONFIG);
  const startMs = performance.now();
  const args = ["fleet", "apply", file, "--group", AGENT_GROUP, "--wait", "120s"];
  const { sites } = await hub.command<{ sites: ConfigProgress[] }>(args);
  const applied = sites.filter(({ state }) => state === "applied").length;
  if (applied !== count) throw new TaskError(`Only ${applied} of ${count} agents took the config.`);
  return { config_s: (performance.now() - startMs) / 1000 };
}
