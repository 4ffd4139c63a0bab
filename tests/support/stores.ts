// A real store in this process, for tests that need no executable.
import { join } from "node:path";
import { DatabaseSync } from "node:sqlite";
import type { Runtime } from "../../src/app/runtime.ts";
import { openServices, type Services } from "../../src/app/services.ts";
import { systemClock } from "../../src/base/time/clock.ts";
import { createLog } from "../../src/base/log.ts";
import { loadConfig } from "../../src/config/load.ts";
import { generateMasterKey } from "../../src/crypto/master_key.ts";
import { storePaths } from "../../src/store/paths.ts";
import type { Subject } from "./contracts/subject.ts";
import type { Lab, RunOptions } from "./lab.ts";

export const utf8 = (text: string) => new TextEncoder().encode(text);
export const text = (bytes?: Uint8Array) => bytes && new TextDecoder().decode(bytes);

/** An agent's folder. Use with `using`. */
export class Site {
  readonly dir = Deno.makeTempDirSync({ prefix: "stowline-test-" });
  readonly paths = storePaths(join(this.dir, "data"), "stowline");
  readonly keyFile = join(this.dir, "master.key");
  readonly env: Record<string, string> = {};
  readonly logged: string[] = [];
  readonly runtime: Runtime = {
    clock: systemClock,
    random: Math.random,
    log: createLog({ level: "info", format: "json" }, (line) => this.logged.push(line)),
    environment: (name) => this.env[name],
  };
  readonly config;

  /** `storage` is more keys of that section. */
  constructor(storage = "") {
    const path = join(this.dir, "stowline.toml");
    Deno.writeTextFileSync(path, `tunnel.url = "https://127.0.0.1:1"\n[storage]\ndir = "data"\n${storage}`);
    Deno.writeTextFileSync(this.keyFile, generateMasterKey());
    this.config = loadConfig(path, this.runtime.environment);
  }

  /** From another connection, without the foreign keys that the `sqlite3` shell also goes without. */
  sql(script: string) {
    using db = new DatabaseSync(this.paths.database, { enableForeignKeyConstraints: false });
    db.exec(`PRAGMA busy_timeout = 10000; ${script}`);
  }

  /** The executable, on this folder. */
  spawn(lab: Lab, args: string[], options: RunOptions = {}) {
    return lab.spawn(args, { cwd: this.dir, env: this.env, ...options });
  }

  open(access: "node" | "command" = "command") {
    return openServices(this.config, this.runtime, access);
  }

  [Symbol.dispose]() {
    Deno.removeSync(this.dir, { recursive: true });
  }
}

/** One part of a new SQLite store. */
export async function onSqlite<T>(pick: (services: Services, site: Site) => T | Promise<T>): Promise<Subject<T>> {
  await using undo = new AsyncDisposableStack();
  const site = undo.use(new Site('durability = "relaxed"'));
  const subject = await pick(undo.use(await site.open()), site);
  const held = undo.move();
  return { subject, [Symbol.asyncDispose]: () => held.disposeAsync() };
}

export function message(payload: Uint8Array, channel = "default") {
  return { peer: "hub", channel, heading: { type: "test", correlationId: "", contentType: "", metadata: {} }, payload };
}
