import assert from "node:assert/strict";
import { collect, utf8 } from "../../src/base/bytes/bytes.ts";
import { hasCode } from "../../src/base/errors.ts";
import { sleep } from "../../src/base/time/clock.ts";
import type { ClaimedMessage } from "../../src/messages/inbox/inbox.ts";
import { expectsReply } from "../../src/messages/requests/request.ts";
import type { Machine, Run } from "./machine.ts";
import type { Network } from "./network.ts";
import type { World } from "./world.ts";

const CHANNEL = "queries";
const TIMEOUTS_MS = [300, 3000, 20_000];
/** What the commits on a request's way may take. */
const SLACK_MS = 100;
/** A calendar that is off by less than this is not noticed, so a store's own time may lose as much in a crash. */
const CRASH_SLACK_MS = 2000;

interface Question {
  readonly network: Network;
  readonly ends: readonly Machine[];
  readonly timeoutMs: number;
  /** When its timeout ends. Infinite once a node cannot know that. */
  dueMs: number;
  /** How much later than that a crash may have made it expire. */
  slackMs: number;
  /** The run that waits for its end. */
  waiting?: Run;
}

/** The programs of a fleet that send requests, and those that answer them, sometimes too slowly. */
export class Asker {
  /** By their correlation ids. */
  readonly #questions = new Map<string, Question>();

  constructor(machines: readonly Machine[], private readonly world: World) {
    for (const machine of machines) machine.booted.add((run) => machine.watch(run, () => this.#answer(machine, run)));
  }

  get isWaiting(): boolean {
    return this.#questions.values().some(({ waiting }) => waiting?.alive);
  }

  /** Starts one request, and does not wait for it. */
  ask(from: Machine, to: Machine, network: Network): void {
    const { run } = from;
    const timeoutMs = this.world.dice.pick(TIMEOUTS_MS);
    const name = `question ${this.#questions.size}`;
    const question = {
      network,
      ends: [from, to],
      timeoutMs,
      dueMs: this.world.time.nowMs + timeoutMs,
      slackMs: SLACK_MS,
      waiting: run,
    };
    this.#questions.set(name, question);
    const stopped = new AbortController();
    const asking = this.#ask(run, to.name, name, question, stopped.signal);
    from.watch(run, () => asking);
    run.cleanUp.defer(async () => {
      stopped.abort();
      await Promise.allSettled([asking]);
    });
  }

  /** For a machine that cannot tell how much time has passed: it has lost its clock, gone back, or taken a bundle. */
  noteTimeLost(machine: Machine): void {
    for (const question of this.#questions.values()) if (question.ends.includes(machine)) question.dueMs = Infinity;
  }

  noteCrash(machine: Machine): void {
    for (const question of this.#questions.values()) {
      if (question.ends.includes(machine)) question.slackMs += CRASH_SLACK_MS;
    }
  }

  async #ask(run: Run, peer: string, name: string, question: Question, signal: AbortSignal): Promise<void> {
    const heading = { type: "query", correlationId: name, contentType: "", metadata: {} };
    const request = { peer, channel: CHANNEL, heading, payload: utf8(name), timeoutMs: question.timeoutMs };
    const result = await run.services.requests.ask("simulation", request, signal).catch((error) => {
      if (!hasCode(error, "store_full")) throw error;
    });
    question.waiting = undefined;
    if (!result) return;
    if (result.kind === "reply") {
      using reply = result;
      assert.deepEqual(await collect(reply.chunks), answerTo(name), `Request: ${name} got another one's reply.`);
      this.world.tally.count("request answered");
    } else if (result.kind === "timeout") {
      const isDue = question.dueMs === Infinity || this.world.time.nowMs >= question.dueMs;
      assert(isDue, `Request: ${name} timed out early.`);
      this.world.tally.count("request timed out");
    } else {
      assert(question.ends.some(({ wasDamaged }) => wasDamaged), `Request: ${name} failed. ${result.reason}`);
    }
  }

  async #answer({ clock }: Machine, run: Run): Promise<void> {
    const { inbox, requests } = run.services;
    const stopped = new AbortController();
    const { signal } = stopped;
    run.cleanUp.defer(() => stopped.abort(null));
    while (run.alive) {
      const [claimed] = await inbox.claim({ max: 1, waitMs: 600_000, leaseMs: 30_000, channels: [CHANNEL], signal });
      if (!claimed || !run.alive) continue;
      this.#checkInTime(claimed);
      await requests.reply(claimed.receipt, { payload: answerTo(claimed.heading.correlationId), contentType: "" });
      await sleep(clock, this.world.dice.pick([0, 0, 5000, 30_000]), signal);
    }
  }

  /** The receiver is told what is left of the timeout, so it cannot count the time on the wire. */
  #checkInTime({ heading }: ClaimedMessage): void {
    const name = heading.correlationId;
    const { dueMs, slackMs, network } = this.#questions.get(name)!;
    assert(expectsReply(heading), `Request: ${name} came as an ordinary message.`);
    const lateMs = this.world.time.nowMs - dueMs;
    assert(
      lateMs <= network.longestTransitMs + slackMs,
      `Request: ${name} is claimed ${lateMs} ms after its timeout.`,
    );
  }
}

function answerTo(name: string): Uint8Array {
  return utf8(`the answer to ${name}`);
}
