import type { Outgoing } from "../base/delivery.ts";
import type { Upload } from "./upload.ts";

/** One message that awaits its answer. */
export interface Flight {
  readonly id: string;
  readonly sequence: number;
  readonly lane: Lane;
  /** Its share of the window. */
  readonly bytes: number;
  /** When it was sent, or its upload last moved. */
  sentMs: number;
  /** When the receiver was known to have read past it. */
  readMs?: number;
  upload?: Upload;
}

/** The delivery loop's place in one channel. */
export class Lane {
  readonly flights = new Set<Flight>();
  /** The last sequence sent. */
  cursor = 0;
  /** Answered, and not yet settled in the source. */
  settling = 0;
  /** After a setback nothing more is sent until all is answered and settled; then the lane starts from its head. */
  halted = false;
  /** 1 after a refusal, and one more with each accepted message, so that a full receiver is not flooded. */
  limit = Infinity;
  /** The source's count of replays when the lane last started from its head. */
  replays: number;
  servedMs = 0;
  /** Until then, what arrives gathers into the next batch. */
  gathersUntilMs = 0;
  #last: Flight | undefined;

  constructor(readonly channel: string, replays: number) {
    this.replays = replays;
  }

  get isIdle(): boolean {
    return this.flights.size === 0 && this.settling === 0;
  }

  /** How many more messages may be sent now. A large message has the lane to itself. */
  get allowance(): number {
    return this.halted || (this.#last?.upload && this.flights.has(this.#last)) ? 0 : this.limit - this.flights.size;
  }

  /** The id that the receiver must already have before it takes the next message. */
  get after(): string | undefined {
    if (this.#last && !this.flights.has(this.#last)) this.#last = [...this.flights].at(-1);
    return this.#last?.id;
  }

  launch({ id, sequence }: Outgoing, bytes: number, nowMs: number): Flight {
    this.#last = { id, sequence, lane: this, bytes, sentMs: nowMs, readMs: undefined, upload: undefined };
    this.flights.add(this.#last);
    this.cursor = sequence;
    this.servedMs = nowMs;
    return this.#last;
  }

  /** Call before each read, with the source's latest count. */
  catchUp(replays: number): void {
    this.halted ||= replays !== this.replays;
    this.replays = replays;
    if (!this.halted || !this.isIdle) return;
    this.halted = false;
    this.cursor = 0;
  }
}
