import { sleep } from "../../src/base/time/clock.ts";
import { HUB, type InboxWriter } from "../../src/base/message/delivery.ts";
import { FULL } from "../../src/messages/inbox/verdicts.ts";
import { AgentLink } from "../../src/tunnel/agent/agent_link.ts";
import { AgentStreams } from "../../src/tunnel/hub/agent_streams.ts";
import { HubLink } from "../../src/tunnel/hub/hub_link.ts";
import type { LinkOptions } from "../../src/tunnel/delivery/link_options.ts";
import type { Transport } from "../../src/tunnel/transport.ts";
import type { Expectations } from "./expectations.ts";
import { CALM, FaultyLink, type LinkEnd, type Weather } from "./faulty_link.ts";
import type { Machine, Run } from "./machine.ts";
import type { World } from "./world.ts";

const IGNORE = (): void => {};

/** Joins an agent's and the hub's real delivery loops by faulty links, and dials again whenever the agent's end closes. */
export class Network {
  isPlugged = true;
  /** The longest that a frame has been on its way. */
  longestTransitMs = 0;
  #weather: Weather = CALM;
  #ends = 0;
  readonly #open = new Set<FaultyLink>();
  readonly #streams = new WeakMap<Run, AgentStreams>();
  readonly #window: number;
  readonly #stopped = new AbortController();

  constructor(
    private readonly agent: Machine,
    private readonly hub: Machine,
    private readonly directions: readonly Expectations[],
    private readonly world: World,
  ) {
    this.#window = world.dice.pick([1, 3, 16, 4096]);
  }

  start(): void {
    this.#keepDialling().catch((error) => this.world.failures.push(error));
  }

  stop(): void {
    this.#stopped.abort();
  }

  changeWeather(): void {
    const { dice } = this.world;
    const rate = (): number => dice.pick([0, 0, 0.05, 0.3]);
    this.#weather = { loss: rate(), duplicates: rate(), overtaking: rate(), maxDelayMs: dice.pick([2, 30, 400, 2500]) };
  }

  /** Ends the streams that are open. Only the ends that are `told` learn of it. */
  cut(told: readonly LinkEnd[]): void {
    if (this.#open.size > 0) this.world.tally.count("cut");
    for (const link of [...this.#open]) link.cut(told);
  }

  /** What one end sends on the open streams vanishes from now on. */
  mute(end: LinkEnd): void {
    if (this.#open.size > 0) this.world.tally.count("one-way silence");
    for (const link of this.#open) link[end].muted = true;
  }

  /** While it is unplugged, both ends know that the link is down, and no dial succeeds. */
  setPlugged(isPlugged: boolean): void {
    this.isPlugged = isPlugged;
    if (!isPlugged) this.cut(["agent", "hub"]);
  }

  /** No more faults. */
  calm(): void {
    this.#weather = CALM;
    this.isPlugged = true;
  }

  async #keepDialling(): Promise<void> {
    const { agent, hub } = this;
    while (!this.#stopped.signal.aborted) {
      if (this.isPlugged && agent.run.alive && hub.run.alive) await this.#connect(agent.run, hub.run);
      await sleep(agent.clock, this.world.dice.between(50, 500), this.#stopped.signal);
    }
  }

  async #connect(agentRun: Run, hubRun: Run): Promise<void> {
    const link = new FaultyLink({
      ...this.world,
      weather: () => this.#weather,
      onCarried: (transitMs) => this.longestTransitMs = Math.max(this.longestTransitMs, transitMs),
    });
    const agentOptions = this.#linkOptions(agentRun, HUB, link.agent);
    const agentEnd = new AgentLink({
      ...agentOptions,
      backlog: await agentOptions.outbox.backlog(),
      onHeard: IGNORE,
      onReport: IGNORE,
    });
    const hubEnd = new HubLink({
      ...this.#linkOptions(hubRun, this.agent.name, link.hub),
      peerId: this.agent.name,
      maxMessageBytes: 2 ** 31,
      maxFrameBytes: 2 ** 24,
      pins: () => [],
      conflict: () => "",
      onReport: IGNORE,
    });
    const { links, runtime: { clock, log } } = hubRun.services;
    // A stream that is merely slow can look like a second machine for a moment, which is reported as an error.
    const streams = this.#streams.get(hubRun) ??
      new AgentStreams(this.agent.name, links, clock, { ...log, error: IGNORE });
    this.#streams.set(hubRun, streams);
    for (const [run, end] of [[agentRun, agentEnd], [hubRun, hubEnd]] as const) {
      run.cleanUp.defer(async () => {
        end.close({ message: "The node has stopped." });
        await end.ended;
      });
    }
    this.#open.add(link);
    hubEnd.start();
    streams.add({
      link: hubEnd,
      instance: this.world.dice.pick(["same", undefined]),
      host: "simulated",
      transport: "grpc",
    });
    agentEnd.start();
    void hubEnd.ended.then((ending) => streams.remove(hubEnd, ending));
    void Promise.all([hubEnd.ended, agentEnd.ended]).then(() => this.#open.delete(link));
    const agentLinks = agentRun.services.links;
    agentLinks.report(HUB, { connected: true });
    await agentEnd.ended;
    if (agentRun.alive) agentLinks.report(HUB, { connected: false });
  }

  #linkOptions({ services }: Run, peer: string, transport: Transport): LinkOptions {
    const { outbox, inbox, runtime: { clock, log } } = services;
    // Not on every stream: a packed frame that is lost ends its stream, and a plain one tests the retries within it.
    this.#ends++;
    const isPacked = this.#ends % 3 === 0;
    return {
      transport,
      outbox: outbox.readerFor(peer),
      inbox: this.#watched(inbox.writerFor(peer), this.directions.find(({ from }) => from.name === peer)!),
      clock,
      log,
      heartbeatMs: 1000,
      idleHeartbeatMs: 2500,
      compresses: () => isPacked,
      ackTimeoutMs: 2000,
      window: this.#window,
      permits: () => true,
    };
  }

  #watched(inbox: InboxWriter, expectations: Expectations): InboxWriter {
    const gaps = inbox.gaps!;
    // Only a rough link lets a message come before its sender's report.
    const noteArrival = (channel: string): void => {
      if (this.#weather === CALM) return;
      expectations.noteRoughArrival(channel, this.directions.find((each) => each !== expectations)!);
      expectations.noteResendHeldUp();
    };
    return {
      features: inbox.features,
      gaps: {
        knowsPeer: () => gaps.knowsPeer(),
        report: () => gaps.report(),
        compare: async (...args) => {
          const hasFound = await gaps.compare(...args);
          expectations.noteReportCompared();
          return hasFound;
        },
      },
      accept: async (...args) => {
        noteArrival(args[0]);
        const verdicts = await inbox.accept(...args);
        if (verdicts.includes(FULL)) this.world.tally.count("receiver full");
        return verdicts;
      },
      begin: (...args) => {
        noteArrival(args[0]);
        return inbox.begin(...args);
      },
      release: (heldFrom) => inbox.release(heldFrom),
    };
  }
}
