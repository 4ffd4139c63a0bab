import type { Numbered } from "../../base/message/message_id.ts";
import type { Upload } from "./upload.ts";

/** One message that awaits its answer, or a run of them. The id and the sequence are those of the first. */
export interface SentMessages {
  readonly id: string;
  readonly sequence: number;
  readonly span: number;
  readonly messages: readonly Numbered[];
  /** The message after it in a run that has been broken up. */
  readonly next?: Numbered;
  readonly lane: SendingLane;
  /** Its share of the window. */
  readonly bytes: number;
  /** When it was sent, or its upload last moved. */
  sentMs: number;
  /** When the receiver was known to have read past it. */
  readMs?: number;
  upload?: Upload;
}

/** The delivery loop's place in one channel. */
export class SendingLane {
  /** Messages that await an answer. */
  unanswered = 0;
  /** The last sequence sent. */
  cursor = 0;
  /** Answered, and not yet settled in the outbox. */
  settling = 0;
  /** After a setback nothing more is sent until all is answered and settled; then the lane starts from its head. */
  halted = false;
  /** 1 after a refusal, and one more with each accepted message, so that a full receiver is not flooded. */
  limit = Infinity;
  /** The outbox's count of replays when the lane last started from its head. */
  replays: number;
  servedMs = 0;
  /** Whether its last batch left messages behind. */
  isBacklogged = false;
  /** Until then, what arrives gathers into the next batch. */
  gathersUntilMs = 0;
  readonly #sent = new Set<SentMessages>();
  /** The furthest of them, once it has been looked for. */
  #last: SentMessages | undefined;

  constructor(readonly channel: string, replays: number) {
    this.replays = replays;
  }

  get isIdle(): boolean {
    return this.unanswered === 0 && this.settling === 0;
  }

  /** How many more messages may be sent now. A large message has the lane to itself. */
  get allowance(): number {
    return this.halted || this.#last?.upload ? 0 : this.limit - this.unanswered;
  }

  /** The id that the receiver must already have before it takes the next message. */
  get after(): string | undefined {
    if (!this.#last) this.#sent.forEach((sent) => this.#noteLast(sent));
    return this.#last?.messages.at(-1)?.id;
  }

  add(sent: SentMessages): void {
    if (this.#last || this.unanswered === 0) this.#noteLast(sent);
    this.#sent.add(sent);
    this.unanswered += sent.span;
  }

  remove(sent: SentMessages): void {
    this.#sent.delete(sent);
    this.unanswered -= sent.span;
    if (sent === this.#last) this.#last = undefined;
  }

  /** Goes back to the lane's head if that is due. Call it before each read, with the outbox's latest count. */
  catchUp(replays: number): void {
    this.halted ||= replays !== this.replays;
    this.replays = replays;
    if (!this.halted || !this.isIdle) return;
    this.halted = false;
    this.cursor = 0;
  }

  #noteLast(sent: SentMessages): void {
    if (sent.sequence > (this.#last?.sequence ?? 0)) this.#last = sent;
  }
}
