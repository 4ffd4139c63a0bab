import { sleep } from "../../src/base/time/clock.ts";
import { HUB, type InboxWriter } from "../../src/base/message/delivery.ts";
import { FULL } from "../../src/messages/inbox/verdicts.ts";
import { AgentLink } from "../../src/tunnel/agent/agent_link.ts";
import { AgentStreams } from "../../src/tunnel/hub/agent_streams.ts";
import { HubLink } from "../../src/tunnel/hub/hub_link.ts";
import type { LinkOptions } from "../../src/tunnel/delivery/link.ts";
import type { Transport } from "../../src/tunnel/transport.ts";
import type { Dice } from "./dice.ts";
import { CALM, FaultyLink, type Weather } from "./faulty_link.ts";
import type { Machine, Run } from "./machine.ts";
import type { Tally } from "./tally.ts";
import type { VirtualTime } from "./virtual_time.ts";

export const SITE = "site";
const IGNORE = (): void => {};

/** Joins the two machines' real delivery loops by faulty links, and dials again whenever the agent's end closes. */
export class Network {
  weather: Weather = CALM;
  isUp = true;
  readonly #open = new Set<FaultyLink>();
  readonly #streams = new WeakMap<Run, AgentStreams>();
  readonly #window: number;
  readonly #stopped = new AbortController();

  constructor(
    private readonly agent: Machine,
    private readonly hub: Machine,
    private readonly time: VirtualTime,
    private readonly dice: Dice,
    private readonly tally: Tally,
  ) {
    this.#window = dice.pick([1, 3, 16, 4096]);
  }

  get links(): FaultyLink[] {
    return [...this.#open];
  }

  async keepDialling(): Promise<void> {
    while (!this.#stopped.signal.aborted) {
      if (this.isUp && this.agent.run.alive && this.hub.run.alive) await this.#connect(this.agent.run, this.hub.run);
      await sleep(this.agent.clock, this.dice.between(50, 500), this.#stopped.signal);
    }
  }

  stop(): void {
    this.#stopped.abort();
  }

  async #connect(agentRun: Run, hubRun: Run): Promise<void> {
    const link = new FaultyLink({ time: this.time, dice: this.dice, tally: this.tally, weather: () => this.weather });
    const agentOptions = this.#linkOptions(agentRun, HUB, link.agent);
    const agentEnd = new AgentLink({
      ...agentOptions,
      backlog: await agentOptions.source.backlog(),
      onHeard: IGNORE,
      onReport: IGNORE,
    });
    const hubEnd = new HubLink({
      ...this.#linkOptions(hubRun, SITE, link.hub),
      peerId: SITE,
      maxMessageBytes: 2 ** 31,
      maxFrameBytes: 2 ** 24,
      pins: () => [],
      conflict: () => "",
      onReport: IGNORE,
    });
    const { stores: { links }, runtime: { clock, log } } = hubRun;
    // A stream that is merely slow can look like a second machine for a moment, which is reported as an error.
    const streams = this.#streams.get(hubRun) ?? new AgentStreams(SITE, links, clock, { ...log, error: IGNORE });
    this.#streams.set(hubRun, streams);
    for (const [run, end] of [[agentRun, agentEnd], [hubRun, hubEnd]] as const) {
      run.cleanUp.defer(async () => void (end.close({ message: "The node has stopped." }), await end.ended));
    }
    this.#open.add(link);
    hubEnd.start();
    streams.add({ link: hubEnd, instance: this.dice.pick(["same", undefined]), host: "simulated" });
    agentEnd.start();
    void hubEnd.ended.then((ending) => streams.remove(hubEnd, ending));
    void Promise.all([hubEnd.ended, agentEnd.ended]).then(() => this.#open.delete(link));
    await agentEnd.ended;
  }

  #linkOptions({ stores, runtime: { clock, log } }: Run, peer: string, transport: Transport): LinkOptions {
    const [source, sink] = [stores.outbox.readerFor(peer), this.#watched(stores.inbox.writerFor(peer))];
    return {
      transport,
      source,
      sink,
      clock,
      log,
      heartbeatMs: 1000,
      ackTimeoutMs: 2000,
      window: this.#window,
      permits: () => true,
    };
  }

  #watched(sink: InboxWriter): InboxWriter {
    return {
      accept: async (...args) => {
        const verdicts = await sink.accept(...args);
        if (verdicts.includes(FULL)) this.tally.count("receiver full");
        return verdicts;
      },
      begin: (...args) => sink.begin(...args),
      release: (heldFrom) => sink.release(heldFrom),
    };
  }
}
