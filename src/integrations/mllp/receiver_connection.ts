import { Buffer } from "node:buffer";
import { type Clock, sleep } from "../../base/time/clock.ts";
import { MAX_REPLY_BYTES } from "../contract.ts";
import { Slots } from "../slots.ts";
import type { ByteStream } from "./byte_stream.ts";
import { FrameBudget } from "./frame_budget.ts";
import { MllpFrameReader, settlesWithin } from "./frame_reader.ts";
import { COMMIT_BYTES, END, frame, type MllpFrame, readCommitBlock, START } from "./framing.ts";
import { readAnswer, type ReceiverAnswer } from "./receiver_answer.ts";

// How long a reset may take to follow a hang-up.
const RESET_MS = 200;

/** What can be heard of a message: an ACK, a commit block of MLLP release 2, or the end of the connection. */
export type ReceiverEvent = ReceiverAnswer | "accepted" | "refused" | "closed";

/** The events of one message, in order. */
export class ReceiverEvents {
  readonly #events: ReceiverEvent[] = [];
  #wake = (): void => {};

  constructor(private readonly clock: Clock, readonly forget: () => void) {}

  /** More than a commit block and two ACKs say nothing new. */
  add(event: ReceiverEvent): void {
    if (this.#events.length < 4 || event === "closed") this.#events.push(event);
    this.#wake();
  }

  /** Undefined if the wait ends first. */
  async next(waitMs: number): Promise<ReceiverEvent | undefined> {
    if (this.#events.length === 0) {
      const { promise, resolve } = Promise.withResolvers<void>();
      this.#wake = resolve;
      await settlesWithin(promise, waitMs, this.clock);
    }
    return this.#events.shift();
  }
}

/** A sink's connection. It is read all the time, since an application's answer may come after later messages. */
export class ReceiverConnection {
  /** Resolves when the receiver has hung up, or the connection is closed. */
  readonly ended: Promise<void>;
  readonly #reader: MllpFrameReader;
  readonly #writes = new Slots(1);
  /** By control id, the latest last. */
  readonly #expected = new Map<string, ReceiverEvents>();
  #isOpen = true;
  #usesCommitBlocks = false;

  /** `onUnexpected` gets the answers that no message waits for. */
  constructor(
    private readonly stream: ByteStream,
    private readonly clock: Clock,
    private readonly timeoutMs: number,
    private readonly onUnexpected: (answer: ReceiverAnswer) => void,
  ) {
    this.#reader = new MllpFrameReader(stream, {
      clock,
      timeoutMs,
      maxBytes: MAX_REPLY_BYTES,
      budget: new FrameBudget(),
    });
    this.ended = this.#listen();
  }

  get isOpen(): boolean {
    return this.#isOpen;
  }

  /** Collects what is said of a message, until `forget` is called. */
  expect(controlId: string): ReceiverEvents {
    const events = new ReceiverEvents(this.clock, () => this.#expected.delete(controlId));
    this.#expected.set(controlId, events);
    if (!this.#isOpen) events.add("closed");
    return events;
  }

  /** Sends a frame. False if the receiver hung up or stopped reading, and then the connection is closed. */
  send(chunks: AsyncIterable<Uint8Array>): Promise<boolean> {
    return this.#writes.run(async () => {
      // A small message goes in one write, since some receivers take one packet for one frame.
      let pending: Uint8Array | undefined;
      for await (const chunk of chunks) {
        if (pending && !await this.#write(pending)) return false;
        pending = pending ? chunk : Buffer.concat([START, chunk]);
      }
      return await this.#write(Buffer.concat([pending ?? START, END]));
    });
  }

  /** After a hang-up: whether the receiver had read all. If not, its system sends a reset, and then any write fails. */
  async hasReadAll(): Promise<boolean> {
    await sleep(this.clock, RESET_MS);
    return await this.#write(new Uint8Array());
  }

  close(): void {
    this.#isOpen = false;
    this.#reader.close();
  }

  async #write(bytes: Uint8Array): Promise<boolean> {
    const writing = this.stream.write(bytes);
    if (await settlesWithin(writing, this.timeoutMs, this.clock) && await writing) return true;
    this.close();
    return false;
  }

  async #listen(): Promise<void> {
    for (let frames = await this.#reader.read(); frames.length > 0; frames = await this.#reader.read()) {
      for (const received of frames) await this.#hear(received);
    }
    this.#isOpen = false;
    for (const events of this.#expected.values()) events.add("closed");
    // A message that waits may still ask `hasReadAll`.
    if (this.#expected.size === 0) this.close();
  }

  async #hear(received: MllpFrame): Promise<void> {
    const latest = (): ReceiverEvents | undefined => [...this.#expected.values()].at(-1);
    const block = readCommitBlock(received);
    if (block) {
      this.#usesCommitBlocks = true;
      latest()?.add(block);
      return;
    }
    if (this.#usesCommitBlocks) await this.#writes.run(() => this.#write(frame(Uint8Array.of(COMMIT_BYTES.accepted))));
    const answer = readAnswer(received.bytes, received.tooLarge);
    if (!answer) return;
    // A receiver that could not parse a message cannot name it either.
    const isNameless = !answer.isAccepted && answer.controlId === "";
    const events = isNameless ? latest() : this.#expected.get(answer.controlId);
    if (events) events.add(answer);
    else this.onUnexpected(answer);
  }
}
