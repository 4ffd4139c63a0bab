import { idWithSequence } from "../../base/message/message_id.ts";
import type { Upload } from "./upload.ts";

/** One message that awaits its answer, or a run of them. The id and the sequence are those of the first. */
export interface SentMessages {
  readonly id: string;
  readonly sequence: number;
  readonly span: number;
  readonly lane: SendingLane;
  /** Its share of the window. */
  readonly bytes: number;
  /** When it was sent, or its upload last moved. */
  sentMs: number;
  /** When the receiver was known to have read past it. */
  readMs?: number;
  upload?: Upload;
}

/** The id of a flight's message at `index`, from 0. */
export function idIn({ id, sequence }: SentMessages, index: number): string {
  return index === 0 ? id : idWithSequence(id, sequence + index);
}

/** The delivery loop's place in one channel. */
export class SendingLane {
  /** Messages that await an answer. */
  flying = 0;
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
  readonly #flights = new Set<SentMessages>();
  /** The furthest of them, once it has been looked for. */
  #last: SentMessages | undefined;

  constructor(readonly channel: string, replays: number) {
    this.replays = replays;
  }

  get isIdle(): boolean {
    return this.flying === 0 && this.settling === 0;
  }

  /** How many more messages may be sent now. A large message has the lane to itself. */
  get allowance(): number {
    return this.halted || this.#last?.upload ? 0 : this.limit - this.flying;
  }

  /** The id that the receiver must already have before it takes the next message. */
  get after(): string | undefined {
    if (!this.#last) { for (const flight of this.#flights) this.#noteLast(flight); }
    return this.#last && idIn(this.#last, this.#last.span - 1);
  }

  add(flight: SentMessages): void {
    if (this.#last || this.flying === 0) this.#noteLast(flight);
    this.#flights.add(flight);
    this.flying += flight.span;
  }

  remove(flight: SentMessages): void {
    this.#flights.delete(flight);
    this.flying -= flight.span;
    if (flight === this.#last) this.#last = undefined;
  }

  /** Call before each read, with the source's latest count. */
  catchUp(replays: number): void {
    this.halted ||= replays !== this.replays;
    this.replays = replays;
    if (!this.halted || !this.isIdle) return;
    this.halted = false;
    this.cursor = 0;
  }

  #noteLast(flight: SentMessages): void {
    if (flight.sequence > (this.#last?.sequence ?? 0)) this.#last = flight;
  }
}
