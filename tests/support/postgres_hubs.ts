// Hubs on PostgreSQL inside the test's own process.
import { startNode } from "../../src/app/node.ts";
import type { Runtime } from "../../src/app/runtime.ts";
import { quietRuntime, writeConfig } from "./in_process.ts";
import { reservePort } from "./ports.ts";
import type { PostgresLab } from "./postgres.ts";

/** A whole running hub. */
export async function inProcessHub(postgres: PostgresLab, hub: string, runtime: Partial<Runtime> = {}) {
  const listen = `127.0.0.1:${await reservePort()}`;
  const url = `https://${listen}`;
  const config = writeConfig(Deno.makeTempDirSync({ dir: postgres.dir }), {
    api: { listen: "127.0.0.1:0" },
    tunnel: { listen, url },
    ...postgres.settings({ hub }),
  });
  const logged: string[] = [];
  return Object.assign(await startNode(config, quietRuntime(logged, runtime)), { url, logged });
}
