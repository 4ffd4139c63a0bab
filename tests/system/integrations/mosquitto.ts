import assert from "node:assert/strict";
import { join } from "node:path";
import type { Lab } from "../../support/lab.ts";
import { reservePort } from "../../support/ports.ts";
import { TestProcess } from "../../support/process.ts";
import { until } from "../../support/wait.ts";

/** Debian's Mosquitto on loopback, with its own clients. Its sessions outlive a `stop`. */
export class Mosquitto {
  readonly #processes: TestProcess[] = [];
  #broker!: TestProcess;

  private constructor(readonly port: number, private readonly config: string) {}

  /** `more` is config for further listeners. */
  static async start(lab: Lab, more: string[] = []) {
    const port = await reservePort();
    const config = join(lab.dir, `mosquitto-${port}.conf`);
    const lines = [
      // Started as root, it would become a user that cannot enter the lab's folder.
      "user root",
      "per_listener_settings true",
      "log_type all",
      "persistence true",
      `persistence_file ${config}.db`,
      `listener ${port} 127.0.0.1`,
      "allow_anonymous true",
    ];
    Deno.writeTextFileSync(config, [...lines, ...more, ""].join("\n"));
    return await new Mosquitto(port, config).resume();
  }

  get url() {
    return `mqtt://127.0.0.1:${this.port}`;
  }

  /** Of this run. */
  get log() {
    return this.#broker.stderr;
  }

  async resume() {
    this.#processes.push(this.#broker = new TestProcess(["/usr/sbin/mosquitto", "-c", this.config]));
    await until("the broker runs", () => this.#broker.hasExited || / running/.test(this.log));
    assert(!this.#broker.hasExited, this.log);
    return this;
  }

  stop() {
    return this.#broker.kill("SIGTERM");
  }

  untilLogged(text: string, times = 1) {
    return until(`the broker has logged "${text}" ${times} times`, () => this.log.split(text).length > times);
  }

  async publish(topic: string, text: string, ...options: string[]) {
    const { code, stderr } = await this.#client("mosquitto_pub", "-t", topic, "-m", text, ...options).exited;
    assert.equal(code, 0, stderr);
  }

  /** Returns a view of the lines "TOPIC PAYLOAD" that have come, or of the lines that `options` ask for. */
  async subscribe(filter: string, ...options: string[]) {
    const id = `watcher-${this.#processes.length}`;
    const watcher = this.#client("mosquitto_sub", "-t", filter, "-v", "-c", "-i", id, ...options);
    await this.untilLogged(`SUBACK to ${id}`);
    return () => watcher.stdout.split("\n").slice(0, -1);
  }

  #client(program: string, ...args: string[]) {
    this.#processes.push(new TestProcess([program, "-h", "127.0.0.1", "-p", String(this.port), "-q", "1", ...args]));
    return this.#processes.at(-1)!;
  }

  async [Symbol.asyncDispose]() {
    await Promise.all(this.#processes.map((process) => process.kill()));
  }
}
