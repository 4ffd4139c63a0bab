import { cpSync } from "node:fs";
import { join } from "node:path";
import { parse, stringify } from "smol-toml";
import type { Status } from "../../src/health/status.ts";
import { ROOT, TaskError } from "../build/project.ts";
import type { Child } from "./child.ts";
import { freePort, type Yard } from "./yard.ts";

export const EXECUTABLE: string = Deno.env.get("STOWLINE_TEST_EXECUTABLE") || join(ROOT, "dist/stowline");
export const AGENT_ID = "site";

/** The built executable as a hub or an agent, with an admin token. */
export class StowlineNode {
  readonly dir: string;
  readonly config: string;
  readonly apiPort: number = freePort();
  readonly url: string = `http://127.0.0.1:${this.apiPort}`;
  token = "";
  /** The latest `run`. */
  child: Child | undefined;

  private constructor(private readonly yard: Yard, readonly name: string) {
    this.dir = join(yard.dir, name);
    this.config = join(this.dir, "stowline.toml");
  }

  /** Its agents dial `dialPort`, where a proxy may stand. */
  static hub(yard: Yard, listenPort: number, dialPort: number = listenPort): Promise<StowlineNode> {
    const args = ["hub", "--listen", `127.0.0.1:${listenPort}`, "--url", `https://127.0.0.1:${dialPort}`];
    return new StowlineNode(yard, "hub").#init(args);
  }

  /** One of several hubs, with this `[cluster]` section. Without one it stands alone. */
  static clusterHub(yard: Yard, name: string, port: number, cluster?: object): Promise<StowlineNode> {
    const args = ["hub", "--listen", `127.0.0.1:${port}`, "--url", `https://127.0.0.1:${port}`];
    return new StowlineNode(yard, name).#init(args, cluster);
  }

  async addAgent(id: string = AGENT_ID, name = "agent"): Promise<StowlineNode> {
    const { join_token } = await this.command<{ join_token: string }>(["peer", "add", id, "--agent"]);
    return new StowlineNode(this.yard, name).#init(["agent", "--join", join_token]);
  }

  /** A copy of this node, which must be stopped, with an API port of its own. It is quicker than `init`. */
  copyTo(yard: Yard): StowlineNode {
    const copy = new StowlineNode(yard, this.name);
    cpSync(this.dir, copy.dir, { recursive: true });
    copy.token = this.token;
    copy.configure("api", { listen: `127.0.0.1:${copy.apiPort}` });
    return copy;
  }

  async command<T>(args: string[]): Promise<T> {
    return JSON.parse(await this.yard.start([EXECUTABLE, ...args, "--json"], this.dir).output()) as T;
  }

  configure(section: string, values: object): void {
    const config = parse(Deno.readTextFileSync(this.config));
    config[section] = { ...config[section] as object, ...values };
    Deno.writeTextFileSync(this.config, stringify(config));
  }

  launch(program: readonly string[] = [EXECUTABLE]): Child {
    return this.child = this.yard.start([...program, "run"], this.dir);
  }

  start(program?: readonly string[]): Promise<void> {
    return this.launch(program).untilLogged("node started");
  }

  request(path: string, init: RequestInit = {}): Promise<Response> {
    return fetch(this.url + path, { ...init, headers: { ...init.headers, authorization: `Bearer ${this.token}` } });
  }

  async status(): Promise<Status> {
    const response = await this.request("/v1/status");
    if (!response.ok) throw new TaskError(`The ${this.name}'s status is refused: ${await response.text()}`);
    return await response.json() as Status;
  }

  async #init(args: string[], cluster?: object): Promise<this> {
    await this.yard.start([EXECUTABLE, "init", ...args, "--dir", this.dir, "--api", `127.0.0.1:${this.apiPort}`])
      .output();
    if (cluster) this.configure("cluster", cluster);
    // The hubs of a cluster share their peers.
    const peer = cluster ? `load-${this.name}` : "load";
    this.token = (await this.command<{ token: string }>(["peer", "add", peer, "--scope", "admin"])).token;
    return this;
  }
}
