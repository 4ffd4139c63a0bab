// A sink loop on a real inbox, in virtual time, with a far side that the test plays.
import { MachineClock, VirtualTime } from "../../../scripts/simulation/virtual_time.ts";
import { integrationHost } from "../../../src/app/features/integrations.ts";
import type { Services } from "../../../src/app/services.ts";
import { sleep } from "../../../src/base/time/clock.ts";
import type { Sink, SinkMessage, SinkResult } from "../../../src/integrations/contract.ts";
import { setupOf } from "../../../src/integrations/running/load.ts";
import { IntegrationReporter } from "../../../src/integrations/running/reporter.ts";
import { SinkLoop } from "../../../src/integrations/running/sink_loop.ts";
import { arrival } from "../../support/contracts/mailboxes.ts";
import { Site } from "../../support/stores.ts";

export const MINUTE = 60_000;
export const names = (prefix: string, count: number) => Array.from({ length: count }, (_, at) => `${prefix}${at}`);

export class SinkBench {
  readonly time = new VirtualTime();
  readonly clock = new MachineClock(this.time);
  /** The ids of each delivery, and of the messages that were taken. */
  readonly sent: string[][] = [];
  readonly taken: string[] = [];
  answer: (ids: string[]) => SinkResult | Promise<SinkResult> = () => ({ kind: "taken" });
  mostAtOnce = 0;
  readonly #site = new Site('durability = "relaxed"');
  #services!: Services;
  #stop = new AbortController();
  #ended = Promise.resolve();
  #sequence = 0;
  #atOnce = 0;

  constructor(private readonly settings: Record<string, string> = {}, private readonly extras: Partial<Sink> = {}) {
    Object.assign(this.#site.runtime, { clock: this.clock, random: () => 0.5 });
  }

  async start() {
    this.#services = await this.time.finish(this.#site.open());
    const host = integrationHost(this.#services);
    const settings = { channel: "lab", ...this.settings };
    const setup = setupOf({ name: "out", type: "webhook-sink", enabled: true, settings }, host);
    const deliver = (messages: readonly SinkMessage[]) => this.#deliver(messages.map(({ id }) => id));
    const batch = this.settings.batch && { maxMessages: Number(this.settings.batch), maxBytes: 1e6, deliver };
    const sink = { deliver: (message: SinkMessage) => deliver([message]), batch: batch || undefined, ...this.extras };
    const reporter = new IntegrationReporter("out", this.#services.local.integrationStates, host.log);
    this.#stop = new AbortController();
    this.#ended = new SinkLoop(sink as Sink, setup, reporter, this.#stop.signal).run(() => {});
    return this;
  }

  async stop() {
    this.#stop.abort();
    await this.time.finish(this.#ended);
    await this.time.finish(this.#services.local.integrationStates.save());
    await this.time.finish(Promise.resolve(this.#services[Symbol.asyncDispose]()));
  }

  async put(ids: string[], from = "ward") {
    const messages = ids.map((id) => arrival(id, ++this.#sequence));
    await this.time.finish(this.#services.inbox.writerFor(from).accept("lab", undefined, messages));
  }

  /** Lists the sink's channel with this policy. */
  async setChannel(policy) {
    await this.time.finish(this.#services.channels.add("lab", policy, "test"));
    return this;
  }

  get error() {
    return this.#services.local.integrationStates.get("out")!.error;
  }

  async deadLetters() {
    return (await this.#services.inbox.list({ status: "dead_letter" }, 1000)).messages;
  }

  async deadIds() {
    return (await this.deadLetters()).map(({ id }) => id);
  }

  async untilTaken(id: string, maxMs: number) {
    if (!await this.time.runUntil(() => this.taken.includes(id), maxMs)) throw new Error(`${id} was not taken.`);
    await this.time.pass(100);
  }

  async [Symbol.asyncDispose]() {
    await this.stop();
    this.#site[Symbol.dispose]();
  }

  async #deliver(ids: string[]) {
    this.sent.push(ids);
    this.mostAtOnce = Math.max(this.mostAtOnce, ++this.#atOnce);
    await sleep(this.clock, 20);
    const result = await this.answer(ids);
    this.#atOnce--;
    if (result.kind === "taken") this.taken.push(...ids);
    return result;
  }
}
