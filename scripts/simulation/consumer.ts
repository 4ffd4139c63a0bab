import { collect } from "../../src/base/bytes/bytes.ts";
import { sleep } from "../../src/base/time/clock.ts";
import type { ClaimedMessage } from "../../src/messages/inbox/inbox.ts";
import { checkConsumed } from "./delivery_checks.ts";
import type { Expectations } from "./expectations.ts";
import type { Machine, Run } from "./machine.ts";
import { CHANNELS, CONSUMERS } from "./new_fleet.ts";
import type { World } from "./world.ts";

const LEASE_MS = 30_000;
const LONG_WAIT_MS = 600_000;

/** A consumer acks what it claims, claims nothing, or lets its leases run out. */
export type ConsumerMode = "working" | "away" | "abandoning";

/** The programs that empty one node's inbox: those that claim without a name, and each of `CONSUMERS`. */
export class Consumer {
  /** When each last acked a message. */
  readonly ackedMs = new Map<string | undefined, number>();
  readonly #modes = new Map<string | undefined, ConsumerMode>();
  #modeEnded = new AbortController();

  /** `incoming` has an entry for each node that sends to this machine. */
  constructor(
    private readonly machine: Machine,
    private readonly incoming: readonly Expectations[],
    private readonly world: World,
  ) {
    machine.booted.add((run) => {
      run.cleanUp.defer(() => this.#interrupt());
      for (const name of this.#workers(run)) machine.watch(run, () => this.#consume(run, name));
    });
  }

  /** Sets the mode of all of them, or of one that is picked by chance. */
  setMode(mode: ConsumerMode, whose: "all" | "one" = "all"): void {
    const names = [...new Set(this.#workers(this.machine.run))];
    for (const name of whose === "all" ? names : [this.world.dice.pick(names)]) this.#modes.set(name, mode);
    this.#interrupt();
  }

  /** The consumer of each worker. Where a channel is unordered, each has two. */
  #workers({ services: { channels } }: Run): (string | undefined)[] {
    const names = [undefined, ...channels.list().some(({ consumers }) => consumers.length > 0) ? CONSUMERS : []];
    return channels.list().every(({ ordered }) => ordered) ? names : [...names, ...names];
  }

  #interrupt(): void {
    this.#modeEnded.abort(null);
    this.#modeEnded = new AbortController();
  }

  async #consume(run: Run, consumer: string | undefined): Promise<void> {
    const { dice } = this.world;
    const { inbox } = run.services;
    while (run.alive) {
      const mode = this.#modes.get(consumer) ?? "working";
      const { signal } = this.#modeEnded;
      if (mode === "away") {
        await sleep(this.machine.clock, LONG_WAIT_MS, signal);
        continue;
      }
      const leaseMs = mode === "working" ? LEASE_MS : dice.pick([300, 3000]);
      const max = dice.pick([1, 5, 100, 100]);
      const messages = await inbox.claim({ max, waitMs: LONG_WAIT_MS, leaseMs, channels: CHANNELS, consumer, signal });
      if (messages.length === 0 || !run.alive) continue;
      if (mode === "abandoning") this.#abandon(messages, consumer);
      else if (dice.chance(0.1)) await inbox.nack(receiptsOf(messages), { retryAfterMs: dice.between(0, 300) });
      else await this.#finish(run, messages, consumer);
    }
  }

  #abandon(messages: readonly ClaimedMessage[], consumer: string | undefined): void {
    const ids = new Set(messages.map(({ id }) => id));
    for (const expectations of this.incoming) expectations.excuse(`abandoned by ${consumer}`, (id) => ids.has(id));
    this.world.tally.count("lease abandoned");
  }

  async #finish(run: Run, messages: readonly ClaimedMessage[], consumer: string | undefined): Promise<void> {
    const { inbox } = run.services;
    const payloads: Uint8Array[] = [];
    for (const { payload, receipt } of messages) {
      payloads.push(payload ?? await collect((await inbox.payload(receipt)).chunks));
    }
    await inbox.ack(receiptsOf(messages));
    if (!run.alive) return;
    this.ackedMs.set(consumer, this.world.time.nowMs);
    messages.forEach((message, index) => {
      const expectations = this.incoming.find(({ from }) => from.name === message.from)!;
      checkConsumed(expectations, message, payloads[index]!, consumer);
      this.world.tally.count(message.payload ? "delivered" : "large message");
    });
  }
}

function receiptsOf(messages: readonly ClaimedMessage[]): string[] {
  return messages.map(({ receipt }) => receipt);
}
