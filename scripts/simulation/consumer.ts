import { collect } from "../../src/base/bytes/bytes.ts";
import { sleep } from "../../src/base/time/clock.ts";
import type { ClaimedMessage } from "../../src/messages/inbox/inbox.ts";
import type { Expectations } from "./expectations.ts";
import type { Machine, Run } from "./machine.ts";
import { CHANNELS } from "./new_fleet.ts";
import type { World } from "./world.ts";

const LEASE_MS = 30_000;
const LONG_WAIT_MS = 600_000;

/** A consumer acks what it claims, claims nothing, or lets its leases run out. */
export type ConsumerMode = "working" | "away" | "abandoning";

/** The program that empties one node's inbox. */
export class Consumer {
  /** When it last acked a message. */
  ackedMs = -Infinity;
  #mode: ConsumerMode = "working";
  #modeEnded = new AbortController();

  /** `incoming` has an entry for each node that sends to this machine. */
  constructor(
    private readonly machine: Machine,
    private readonly incoming: readonly Expectations[],
    private readonly world: World,
  ) {
    machine.onBoot = (run) => {
      run.cleanUp.defer(() => this.#interrupt());
      machine.watch(run, () => this.#consume(run));
    };
  }

  setMode(mode: ConsumerMode): void {
    this.#mode = mode;
    this.#interrupt();
  }

  #interrupt(): void {
    this.#modeEnded.abort(null);
    this.#modeEnded = new AbortController();
  }

  async #consume(run: Run): Promise<void> {
    const { dice } = this.world;
    const { inbox } = run.services;
    while (run.alive) {
      const mode = this.#mode;
      const { signal } = this.#modeEnded;
      if (mode === "away") {
        await sleep(this.machine.clock, LONG_WAIT_MS, signal);
        continue;
      }
      const leaseMs = mode === "working" ? LEASE_MS : dice.pick([300, 3000]);
      const max = dice.pick([1, 5, 100, 100]);
      const messages = await inbox.claim({ max, waitMs: LONG_WAIT_MS, leaseMs, channels: CHANNELS, signal });
      if (messages.length === 0 || !run.alive) continue;
      if (mode === "abandoning") this.#abandon(messages);
      else if (dice.chance(0.1)) await inbox.nack(receiptsOf(messages), { retryAfterMs: dice.between(0, 300) });
      else await this.#finish(run, messages);
    }
  }

  #abandon(messages: readonly ClaimedMessage[]): void {
    const ids = new Set(messages.map(({ id }) => id));
    for (const expectations of this.incoming) expectations.excuse("abandoned", (id) => ids.has(id));
    this.world.tally.count("lease abandoned");
  }

  async #finish(run: Run, messages: readonly ClaimedMessage[]): Promise<void> {
    const { inbox } = run.services;
    const payloads: Uint8Array[] = [];
    for (const { payload, receipt } of messages) {
      payloads.push(payload ?? await collect((await inbox.payload(receipt)).chunks));
    }
    await inbox.ack(receiptsOf(messages));
    if (!run.alive) return;
    this.ackedMs = this.world.time.nowMs;
    messages.forEach((message, index) => {
      this.incoming.find(({ from }) => from.name === message.from)!.noteConsumed(message, payloads[index]!);
      this.world.tally.count(message.payload ? "delivered" : "large message");
    });
  }
}

function receiptsOf(messages: readonly ClaimedMessage[]): string[] {
  return messages.map(({ receipt }) => receipt);
}
