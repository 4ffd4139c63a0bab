// A node's services inside the test's own process, for tests of interfaces and for large fleets.
import { join } from "node:path";
import { stringify } from "smol-toml";
import type { Runtime } from "../../src/app/runtime.ts";
import { openServices } from "../../src/app/services.ts";
import { systemClock } from "../../src/base/time/clock.ts";
import { createLog } from "../../src/base/log.ts";
import { loadConfig } from "../../src/config/load.ts";
import { generateMasterKey } from "../../src/crypto/master_key.ts";

export function quietRuntime(lines: string[] = [], more: Partial<Runtime> = {}): Runtime {
  const log = createLog({ level: "info", format: "json" }, (line) => lines.push(line));
  return { clock: systemClock, random: Math.random, log, environment: () => undefined, ...more };
}

/** Writes a key and a config into a new folder `dir`. */
export function writeConfig(dir: string, settings: object) {
  Deno.mkdirSync(dir, { recursive: true });
  Deno.writeTextFileSync(join(dir, "master.key"), generateMasterKey(), { mode: 0o600 });
  Deno.writeTextFileSync(join(dir, "stowline.toml"), stringify({ storage: { dir: "data" }, ...settings }));
  return loadConfig(join(dir, "stowline.toml"), () => undefined);
}

/** A hub's services in a temporary folder, with no tunnel and no API. */
export async function openHub(settings: object, runtime = quietRuntime()) {
  await using undo = new AsyncDisposableStack();
  const dir = undo.adopt(
    Deno.makeTempDirSync({ prefix: "stowline-test-" }),
    (dir) => Deno.removeSync(dir, { recursive: true }),
  );
  const config = writeConfig(dir, { tunnel: { listen: "127.0.0.1:0" }, ...settings });
  const subject = undo.use(await openServices(config, runtime, "node"));
  const opened = undo.move();
  return { subject, [Symbol.asyncDispose]: () => opened.disposeAsync() };
}
