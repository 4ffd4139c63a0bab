// Nodes for tests: each is the built executable, copied to an empty folder, with no Node or Deno on its PATH.
import assert from "node:assert/strict";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { DatabaseSync, type SQLInputValue } from "node:sqlite";
import { parse, stringify } from "smol-toml";
import { ApiClient } from "./api_client.ts";
import { EXECUTABLE } from "./executable.ts";
import { reservePort } from "./ports.ts";
import { type ProcessOptions, TestProcess } from "./process.ts";
import { until } from "./wait.ts";

// Shared, so that the runtime is unpacked once and not for every test.
const RUNTIME_DIR = join(tmpdir(), `stowline-test-runtime-${Deno.uid()}`);

/** Sections of the config, merged over what `init` wrote. */
export type Settings = Record<string, Record<string, unknown> | unknown[]>;

export interface RunOptions extends ProcessOptions {
  /** A program to run it under, such as strace. */
  wrapper?: string[];
}

/** A temporary folder and the processes started in it. Use with `await using`. */
export class Lab {
  readonly dir = Deno.makeTempDirSync({ prefix: "stowline-test-" });
  readonly executable = join(this.dir, "stowline");
  readonly #processes: TestProcess[] = [];

  constructor(executable = EXECUTABLE) {
    // By another process: a file that this one has had open for writing can be "busy" to a sibling's exec.
    assert(new Deno.Command("cp", { args: ["--reflink=auto", executable, this.executable] }).outputSync().success);
  }

  spawn(args: string[], { wrapper = [], env, ...options }: RunOptions = {}) {
    const fullEnv = {
      PATH: "/usr/bin:/bin",
      HOME: this.dir,
      USER: "tester",
      STOWLINE_RUNTIME_DIR: RUNTIME_DIR,
      ...env,
    };
    this.#processes.push(
      new TestProcess([...wrapper, this.executable, ...args], { cwd: this.dir, ...options, env: fullEnv }),
    );
    return this.#processes.at(-1)!;
  }

  /** Runs a command that must succeed. */
  async run(args: string[], options?: RunOptions) {
    const result = await this.spawn(args, options).exited;
    assert.equal(result.code, 0, `stowline ${args.join(" ")}: ${result.stderr}`);
    return result;
  }

  /** Set up, with an admin token for `api`, and not started. */
  async hub(settings: Settings = {}, name = "hub") {
    const port = await reservePort();
    const hub = await this.node(
      name,
      ["hub", "--listen", `127.0.0.1:${port}`, "--url", `https://127.0.0.1:${port}`],
      settings,
    );
    return Object.assign(hub, { tunnelPort: port });
  }

  async agent(hub: TestNode, settings: Settings = {}, name = "site") {
    const { join_token } = await hub.json(["peer", "add", name, "--agent"]);
    return this.node(name, ["agent", "--join", join_token], settings);
  }

  async node(name: string, initArgs: string[], settings: Settings = {}) {
    const apiPort = await reservePort();
    const node = new TestNode(this, join(this.dir, name), apiPort);
    await this.run(["init", ...initArgs, "--dir", node.dir, "--api", `127.0.0.1:${apiPort}`]);
    // Tests should not wait long for a redial.
    node.configure({ tunnel: { redial_max: "200ms" } });
    node.configure(settings);
    node.api = await node.client("admin", "--scope", "admin");
    return node;
  }

  /** A hub and an agent, running and connected. */
  async pair(hubSettings?: Settings, agentSettings?: Settings) {
    const hub = await this.hub(hubSettings);
    const [agent] = await Promise.all([this.agent(hub, agentSettings), hub.start()]);
    await agent.start();
    await agent.api.untilConnected();
    return { hub, agent };
  }

  async [Symbol.asyncDispose]() {
    await Promise.all(this.#processes.map((process) => process.kill()));
    Deno.removeSync(this.dir, { recursive: true });
  }
}

export class TestNode {
  api!: ApiClient;
  readonly config: string;
  readonly database: string;
  readonly #runs: TestProcess[] = [];

  constructor(readonly lab: Lab, readonly dir: string, readonly apiPort: number) {
    this.config = join(dir, "stowline.toml");
    this.database = join(dir, "data", "stowline.db");
  }

  /** The latest `run`. */
  get process() {
    return this.#runs.at(-1)!;
  }

  /** Of every run so far. */
  get log() {
    return this.#runs.map((run) => run.stderr).join("");
  }

  configure(settings: Settings) {
    const config = parse(Deno.readTextFileSync(this.config));
    for (const [name, section] of Object.entries(settings)) {
      config[name] = (Array.isArray(section) ? section : { ...config[name] as object, ...section }) as never;
    }
    Deno.writeTextFileSync(this.config, stringify(config));
  }

  /** A command that may fail. */
  try(args: string[], options?: RunOptions) {
    return this.lab.spawn(args, { cwd: this.dir, ...options }).exited;
  }

  run(args: string[], options?: RunOptions) {
    return this.lab.run(args, { cwd: this.dir, ...options });
  }

  async json(args: string[], options?: RunOptions) {
    return JSON.parse((await this.run([...args, "--json"], options)).stdout);
  }

  /** Adds a peer, and returns a client with its token. */
  async client(name: string, ...peerArgs: string[]) {
    return new ApiClient(
      `http://127.0.0.1:${this.apiPort}`,
      (await this.json(["peer", "add", name, ...peerArgs])).token,
    );
  }

  async start(options?: RunOptions) {
    const run = this.lab.spawn(["run"], { cwd: this.dir, ...options });
    this.#runs.push(run);
    await until("the node has started", () => run.hasExited || run.stderr.includes("node started"), 60_000);
    assert(!run.hasExited, `The node did not start: ${run.stderr}`);
    return this;
  }

  /** Gracefully. It must exit with 0. */
  async stop() {
    const { code, stderr } = await this.process.kill("SIGTERM");
    assert.equal(code, 0, stderr);
  }

  kill() {
    return this.process.kill("SIGKILL");
  }

  /** One statement, from another process than the node's, as the `sqlite3` shell would run it. Returns the rows. */
  sql(statement: string, ...args: SQLInputValue[]) {
    using db = new DatabaseSync(this.database);
    db.exec("PRAGMA busy_timeout = 10000");
    return db.prepare(statement).all(...args).map((row) => ({ ...row }));
  }
}
