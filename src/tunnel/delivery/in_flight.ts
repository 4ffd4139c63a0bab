import type { Outcome } from "../../base/message/delivery.ts";
import { idWithSequence, sequenceOf } from "../../base/message/message_id.ts";
import { idIn, type SendingLane, type SentMessages } from "./lane.ts";
import type { Window } from "./window.ts";

/** For the `span` messages that count up from this id. */
export interface RangeAck {
  readonly id: string;
  readonly span: number;
  readonly outcome: Outcome;
}

/** All that awaits an answer on one stream, by id. It keeps the lanes' and the window's accounts of the same. */
export class InFlight {
  readonly byId = new Map<string, SentMessages>();
  #runs = 0;

  constructor(private readonly window: Window) {}

  launch(
    lane: SendingLane,
    { id, sequence }: Pick<SentMessages, "id" | "sequence">,
    span: number,
    bytes: number,
    sentMs: number,
  ): SentMessages {
    const flight = { id, sequence, span, lane, bytes, sentMs, readMs: undefined, upload: undefined };
    this.byId.set(id, flight);
    this.#runs += Number(span > 1);
    lane.add(flight);
    this.window.take(bytes, span);
    return flight;
  }

  land(flight: SentMessages, roundTripMs?: number): void {
    this.byId.delete(flight.id);
    this.#runs -= Number(flight.span > 1);
    flight.lane.remove(flight);
    flight.upload?.stop();
    this.window.give(flight.bytes, roundTripMs, flight.span);
  }

  /** What an answer is about. One that is not about exactly one flight turns every run into single messages. */
  answeredBy({ id, span }: RangeAck): SentMessages[] {
    const flight = this.byId.get(id);
    if (flight?.span === span) return [flight];
    if (this.#runs > 0) this.#breakUpRuns();
    const first = sequenceOf(id);
    const ids = span === 1 ? [id] : Array.from({ length: span }, (_, index) => idWithSequence(id, first + index));
    return ids.flatMap((id) => this.byId.get(id) ?? []);
  }

  #breakUpRuns(): void {
    for (const run of [...this.byId.values()].filter(({ span }) => span > 1)) {
      this.land(run);
      for (let index = 0; index < run.span; index++) {
        const message = { id: idIn(run, index), sequence: run.sequence + index };
        const bytes = Math.floor(run.bytes / run.span);
        this.launch(run.lane, message, 1, bytes, run.sentMs).readMs = run.readMs;
      }
    }
  }
}
