// Real nats-server processes on loopback.
import assert from "node:assert/strict";
import { join } from "node:path";
import { jetstreamManager } from "@nats-io/jetstream";
import { connect } from "@nats-io/transport-node";
import { generateMasterKey } from "../../src/crypto/master_key.ts";
import { reservePort } from "./ports.ts";
import { TestProcess } from "./process.ts";
import { until } from "./wait.ts";

export class NatsServer {
  process!: TestProcess;

  constructor(readonly name: string, readonly port: number, private readonly config: string) {}

  async start() {
    const run = this.process = new TestProcess(["nats-server", "-c", this.config], {
      env: { PATH: "/usr/sbin:/usr/bin:/usr/local/bin" },
    });
    await until("NATS has started", () => run.hasExited || run.stderr.includes("Server is ready"), 60_000);
    assert(!run.hasExited, run.stderr);
  }
}

export class NatsLab {
  readonly dir = Deno.makeTempDirSync({ prefix: "stowline-nats-" });
  readonly keyFile = join(this.dir, "cluster.key");
  readonly servers: NatsServer[] = [];

  /** `extra` is added to each server's config, and `jetstream` to that section of it. */
  static async start(count: number, extra: (lab: NatsLab) => string = () => "", jetstream = "") {
    const lab = new NatsLab();
    Deno.writeTextFileSync(lab.keyFile, generateMasterKey());
    const routes = await Promise.all(Array.from({ length: count }, reservePort));
    for (const [index, route] of routes.entries()) {
      const [name, port] = [`n${index}`, await reservePort()];
      const cluster = `cluster { name: test, listen: "127.0.0.1:${route}", routes: ${
        JSON.stringify(routes.map((port) => `nats://127.0.0.1:${port}`))
      } }`;
      const lines = [
        `server_name: ${name}`,
        `listen: "127.0.0.1:${port}"`,
        `jetstream { store_dir: "${join(lab.dir, name)}"\n${jetstream} }`,
      ];
      Deno.writeTextFileSync(
        join(lab.dir, `${name}.conf`),
        [...lines, count > 1 ? cluster : "", extra(lab)].join("\n"),
      );
      lab.servers.push(new NatsServer(name, port, join(lab.dir, `${name}.conf`)));
    }
    try {
      await Promise.all(lab.servers.map((server) => server.start()));
      if (count > 1) {
        await until(
          "NATS has a leader",
          () => lab.servers.some(({ process }) => process.stderr.includes("metadata leader")),
          60_000,
        );
      }
    } catch (error) {
      await lab[Symbol.asyncDispose]();
      throw error;
    }
    return lab;
  }

  /** A hub's `[cluster]` section. */
  settings(more: object = {}) {
    const servers = this.servers.map(({ port }) => `nats://127.0.0.1:${port}`);
    return { cluster: { servers, replicas: servers.length, key_file: this.keyFile, ...more } };
  }

  /** The official client, as an operator would use it. */
  async admin() {
    const servers = this.servers.filter(({ process }) => !process.hasExited).map(({ port }) => `127.0.0.1:${port}`);
    const connection = await connect({ servers, reconnect: false });
    const manager = await jetstreamManager(connection, { checkAPI: false });
    return { connection, manager, streams: manager.streams, [Symbol.asyncDispose]: () => connection.close() };
  }

  async leaderOf(stream: string) {
    await using admin = await this.admin();
    return await until(`${stream} has a leader`, async () => {
      const { cluster } = await admin.streams.info(stream);
      return this.servers.find(({ name }) => name === cluster?.leader);
    });
  }

  async [Symbol.asyncDispose]() {
    await Promise.all(this.servers.map(({ process }) => process?.kill()));
    Deno.removeSync(this.dir, { recursive: true });
  }
}
