import { idWithSequence, type Numbered } from "../../base/message/message_id.ts";
import type { RangeAck } from "../wire/batches.ts";
import type { SendingLane, SentMessages } from "./lane.ts";
import type { Window } from "./window.ts";

/** All that awaits an answer on one stream, by id. It keeps the lanes' and the window's accounts of the same. */
export class InFlight {
  readonly byId = new Map<string, SentMessages>();
  #runs = 0;

  constructor(private readonly window: Window) {}

  /** Notes messages that were sent under one id. */
  add(lane: SendingLane, messages: readonly Numbered[], bytes: number, sentMs: number, next?: Numbered): SentMessages {
    const { id, sequence } = messages[0]!;
    const span = messages.length;
    // Holding the messages whole would keep their payloads alive until the ACK.
    const labels = messages.map(({ id, sequence, previous }) => ({ id, sequence, previous }));
    const sent = {
      id,
      sequence,
      span,
      messages: labels,
      next,
      lane,
      bytes,
      sentMs,
      readMs: undefined,
      upload: undefined,
    };
    this.byId.set(id, sent);
    this.#runs += Number(span > 1);
    lane.add(sent);
    this.window.take(bytes, span);
    return sent;
  }

  /** Ends the wait for messages. `roundTripMs` is given if the peer has answered them. */
  remove(sent: SentMessages, roundTripMs?: number): void {
    this.byId.delete(sent.id);
    this.#runs -= Number(sent.span > 1);
    sent.lane.remove(sent);
    sent.upload?.stop();
    this.window.give(sent.bytes, roundTripMs, sent.span);
  }

  /** What an answer is about. One that is not about exactly one entry turns every run into single messages. */
  answeredBy({ id, span }: RangeAck): SentMessages[] {
    const whole = this.byId.get(id);
    if (whole?.span === span) return [whole];
    if (this.#runs > 0) this.#breakUpRuns();
    const answered: SentMessages[] = [];
    let sent = this.byId.get(id);
    while (sent && answered.length < span) {
      answered.push(sent);
      sent = this.byId.get(sent.next?.id ?? idWithSequence(sent.id, sent.sequence + 1));
    }
    return answered;
  }

  #breakUpRuns(): void {
    for (const run of [...this.byId.values()].filter(({ span }) => span > 1)) {
      this.remove(run);
      const bytes = Math.floor(run.bytes / run.span);
      run.messages.forEach((message, index) => {
        this.add(run.lane, [message], bytes, run.sentMs, run.messages[index + 1]).readMs = run.readMs;
      });
    }
  }
}
