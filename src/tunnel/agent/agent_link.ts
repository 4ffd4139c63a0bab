import { create, fromBinary, toBinary } from "@bufbuild/protobuf";
import { timestampMs } from "@bufbuild/protobuf/wkt";
import type { Backlog } from "../../base/message/delivery.ts";
import type { Cancel } from "../../base/time/clock.ts";
import { VERSION } from "../../base/version.ts";
import { ENVELOPE_BYTES } from "../delivery/frame_writer.ts";
import { Link } from "../delivery/link.ts";
import type { LinkOptions } from "../delivery/link_options.ts";
import { GRPC, type StreamEnd } from "../transport.ts";
import { BeatWriter, withBeat } from "../wire/beats.ts";
import { type AgentFrame, BEATS, REPORTS } from "../wire/envelopes.ts";
import { fromUint64 } from "../wire/numbers.ts";
import {
  AgentMessageEnvelopeSchema,
  type CloudMessageEnvelope,
  CloudMessageEnvelopeSchema,
  type HeartbeatResponse,
} from "../wire/tunnel_pb.ts";

const MAX_WAITING_PROBES = 64;
// An answer that took longer says too little about the hub's clock.
const MAX_SKEW_ROUND_TRIP_MS = 2000;

/**
 * A test, across two streams, of whether the hub refuses frames of this size. A hub that states no limit may drop the
 * stream at a large frame, with the same status as for being overloaded. So the next stream sends a small heartbeat,
 * and then one padded to that size. Only if the padded one is dropped too are messages of that size at fault.
 */
export interface FrameSizeTest {
  readonly stage: "suspected" | "proven";
  readonly bytes: number;
}

/** What the hub says of itself in each answer to a heartbeat. */
export interface HubReport {
  /** How far this machine's clock is ahead of the hub's, if the answer was quick enough to tell. */
  readonly skewMs: number | undefined;
  readonly pins: readonly string[];
  readonly conflict: string;
}

/** What the agent's end needs beyond `LinkOptions`. */
export interface AgentLinkOptions extends LinkOptions {
  /** The backlog for the first heartbeat, which must be the first frame and so cannot wait for the outbox. */
  readonly backlog: Backlog;
  /** The test that the last stream left to this one. */
  readonly sizeTest?: FrameSizeTest;
  /** Called at the hub's first bytes. */
  onHeard(): void;
  onReport(report: HubReport): void;
  /** Sends the site's health, now and at each change, until it is cancelled. */
  reportHealth?(send: (packed: Uint8Array) => void): Cancel;
}

/** The agent's end of a stream. */
export class AgentLink extends Link<CloudMessageEnvelope> {
  /** The delay before the next dial, if the hub asked for one. */
  redialInMs: number | undefined;
  /** The test that this stream leaves to the next. */
  sizeTest: FrameSizeTest | undefined;
  /** One for each heartbeat that awaits its answer: they are answered in order. */
  readonly #waiting: { sentMs: number; answered?: () => void }[] = [];
  readonly #beats: BeatWriter;
  #lastResponse: HeartbeatResponse | undefined;
  #backlog: Backlog;
  /** The size under test, while its padded heartbeat is unanswered. */
  #paddedBytes: number | undefined;
  #stopReporting: Cancel | undefined;

  constructor(protected override readonly options: AgentLinkOptions) {
    super(options);
    this.#backlog = options.backlog;
    this.#beats = new BeatWriter(options.clock);
  }

  override start(): void {
    const { sizeTest } = this.options;
    super.start();
    if (sizeTest?.stage === "proven") this.frames.refusedBytes = sizeTest.bytes;
    if (sizeTest?.stage === "suspected") this.#testFrameSize(sizeTest.bytes);
    else this.#sendHeartbeat();
    this.setSending(true);
  }

  override close(ending: StreamEnd): void {
    if (this.isOpen && ending.code === GRPC.resourceExhausted) {
      const bytes = this.#paddedBytes ?? this.sender?.largestUnansweredBytes;
      if (bytes) this.sizeTest = { stage: this.#paddedBytes ? "proven" : "suspected", bytes };
    }
    this.#stopReporting?.();
    super.close(ending);
  }

  probe(answered: () => void): void {
    this.#sendHeartbeat(answered);
  }

  protected override get features(): string[] {
    return this.options.reportHealth ? [...super.features, REPORTS] : super.features;
  }

  protected decode(bytes: Uint8Array): CloudMessageEnvelope {
    return fromBinary(CloudMessageEnvelopeSchema, bytes);
  }

  protected encode(frame: AgentFrame): Uint8Array {
    return toBinary(AgentMessageEnvelopeSchema, create(AgentMessageEnvelopeSchema, frame));
  }

  protected beat(): void {
    // A store that cannot be read must not look like a dead link.
    this.options.outbox.backlog().catch(() => this.#backlog).then((backlog) => {
      this.#backlog = backlog;
      this.#sendHeartbeat();
    });
  }

  // The hub shows the backlog that it was last told, so it is told soon that the backlog has gone.
  protected override isUnderWay(): boolean {
    return super.isUnderWay() || this.#backlog.waiting > 0;
  }

  protected override onHeard(): void {
    if (!this.everHeard) this.options.onHeard();
    super.onHeard();
  }

  protected onControl(control: CloudMessageEnvelope["control"]): void {
    if (control.case === "heartbeat") this.#onResponse(control.value);
    if (control.case === "beat" && this.#lastResponse) {
      this.#onResponse({ ...withBeat(this.#lastResponse, control.value), serverTime: undefined });
    }
    if (control.case === "ping") {
      this.sendBytes(this.encode({ control: { case: "pong", value: { nonce: control.value.nonce } } }));
    }
    if (control.case !== "reconnect") return;
    this.redialInMs = control.value.delayMs;
    this.close({ code: GRPC.ok, message: control.value.reason.slice(0, 200) });
  }

  /** Holds all messages back until a heartbeat of this size is answered, or the time for an ACK has passed. */
  #testFrameSize(bytes: number): void {
    const { clock, ackTimeoutMs } = this.options;
    this.frames.holds.add("size test");
    const resumeSending = (): void => {
      cancel();
      this.#paddedBytes = undefined;
      this.frames.holds.delete("size test");
      this.sender?.wake();
    };
    const cancel = clock.after(ackTimeoutMs, resumeSending);
    void this.ended.then(cancel);
    this.#sendHeartbeat(() => {
      this.#paddedBytes = this.frames.holds.has("size test") ? bytes : undefined;
      this.#sendHeartbeat(resumeSending, bytes + ENVELOPE_BYTES);
    });
  }

  #sendHeartbeat(answered?: () => void, paddingBytes = 0): void {
    const { waiting, deadLetters, heldFrom } = this.#backlog;
    const counts = { backlog: BigInt(waiting), deadLetters: BigInt(deadLetters), heldFrom: BigInt(heldFrom) };
    const beat = this.#beats.next(counts, "", this.frames.has(BEATS) && paddingBytes === 0);
    const value = {
      agentVersion: VERSION,
      features: this.features,
      ...counts,
      intervalMs: this.options.heartbeatMs,
      idleIntervalMs: this.options.idleHeartbeatMs,
      padding: new Uint8Array(paddingBytes),
    };
    if (this.#waiting.length < MAX_WAITING_PROBES) {
      this.#waiting.push({ sentMs: this.options.clock.monotonicMs(), answered });
    }
    this.sendBytes(this.encode({ control: beat ? { case: "beat", value: beat } : { case: "heartbeat", value } }));
  }

  #onResponse(response: HeartbeatResponse): void {
    const { features, maxMessageBytes, heldFrom, intervalMs, idleIntervalMs, serverTime, pins, conflict } = response;
    this.#lastResponse = response;
    const { clock, onReport } = this.options;
    this.onHeartbeat({
      features,
      maxMessageBytes: fromUint64(maxMessageBytes),
      heldFrom: fromUint64(heldFrom),
      intervalMs,
      idleIntervalMs,
    }, true);
    const request = this.#waiting.shift();
    const roundTripMs = request ? clock.monotonicMs() - request.sentMs : Infinity;
    if (request) this.roundTrip.measured(roundTripMs);
    this.meter.refresh();
    const measurable = serverTime && roundTripMs < MAX_SKEW_ROUND_TRIP_MS;
    onReport({
      skewMs: measurable ? clock.wallMs() - roundTripMs / 2 - timestampMs(serverTime) : undefined,
      pins,
      conflict,
    });
    request?.answered?.();
    if (!this.isOpen || !this.frames.has(REPORTS)) return;
    this.#stopReporting ??= this.options.reportHealth?.((value) =>
      this.sendBytes(this.encode({ control: { case: "report", value } }))
    );
  }
}
