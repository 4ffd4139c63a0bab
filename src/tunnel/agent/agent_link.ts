import { create, fromBinary, toBinary } from "@bufbuild/protobuf";
import { timestampMs } from "@bufbuild/protobuf/wkt";
import type { Backlog } from "../../base/message/delivery.ts";
import { VERSION } from "../../base/version.ts";
import { type AgentFrame, fromUint64 } from "../wire/envelopes.ts";
import { FEATURES, Link, type LinkOptions } from "../delivery/link.ts";
import { ENVELOPE_BYTES } from "../delivery/frame_writer.ts";
import { GRPC, type StreamEnd } from "../transport.ts";
import {
  AgentMessageEnvelopeSchema,
  type CloudMessageEnvelope,
  CloudMessageEnvelopeSchema,
  type HeartbeatResponse,
} from "../wire/tunnel_pb.ts";

const MAX_WAITING_PROBES = 64;
// An answer that took longer says too little about the hub's calendar.
const MAX_SKEW_ROUND_TRIP_MS = 2000;

/**
 * A hub that states no limit may drop the stream at a frame that is too large, with the same status as for being
 * overloaded. Which it was is settled on the next stream, by a heartbeat padded to that size. Only if that is dropped
 * too, after a small one was answered, are messages of that size at fault.
 */
export interface SizeTrial {
  readonly stage: "suspected" | "proven";
  readonly bytes: number;
}

export interface HubReport {
  readonly skewMs: number | undefined;
  readonly pins: readonly string[];
  readonly conflict: string;
}

export interface AgentLinkOptions extends LinkOptions {
  /** What the first heartbeat says: it must be the first frame, so it cannot wait for the source. */
  readonly backlog: Backlog;
  /** What the last stream left to settle. */
  readonly trial?: SizeTrial;
  onHeard(): void;
  onReport(report: HubReport): void;
}

/** The agent's end of a stream. */
export class AgentLink extends Link<CloudMessageEnvelope> {
  /** Set if the hub asked for the stream to be closed and dialled again. */
  redialInMs: number | undefined;
  /** For the next stream. */
  trial: SizeTrial | undefined;
  /** One for each heartbeat that awaits its answer: they are answered in order. */
  readonly #waiting: { sentMs: number; answered?: () => void }[] = [];
  #backlog: Backlog;
  #paddedBytes: number | undefined;

  constructor(protected override readonly options: AgentLinkOptions) {
    super(options);
    this.#backlog = options.backlog;
  }

  override start(): void {
    const { trial, clock, ackTimeoutMs } = this.options;
    super.start();
    if (trial?.stage === "proven") this.outlet.refusedBytes = trial.bytes;
    if (trial?.stage !== "suspected") this.#sendHeartbeat();
    else {
      this.outlet.held = true;
      const acquit = (): void => {
        cancel();
        [this.#paddedBytes, this.outlet.held] = [undefined, false];
        this.sender?.wake();
      };
      const cancel = clock.after(ackTimeoutMs, acquit);
      void this.ended.then(cancel);
      this.#sendHeartbeat(() => {
        this.#paddedBytes = this.outlet.held ? trial.bytes : undefined;
        this.#sendHeartbeat(acquit, trial.bytes + ENVELOPE_BYTES);
      });
    }
    this.setSending(true);
  }

  override close(ending: StreamEnd): void {
    if (this.isOpen && ending.code === GRPC.resourceExhausted) {
      const bytes = this.#paddedBytes ?? this.sender?.largestUnansweredBytes;
      if (bytes) this.trial = { stage: this.#paddedBytes ? "proven" : "suspected", bytes };
    }
    super.close(ending);
  }

  probe(answered: () => void): void {
    this.#sendHeartbeat(answered);
  }

  protected decode(bytes: Uint8Array): CloudMessageEnvelope {
    return fromBinary(CloudMessageEnvelopeSchema, bytes);
  }

  protected encode(frame: AgentFrame): Uint8Array {
    return toBinary(AgentMessageEnvelopeSchema, create(AgentMessageEnvelopeSchema, frame));
  }

  protected beat(): void {
    // A store that cannot be read must not look like a dead link.
    this.options.source.backlog().then((backlog) => this.#backlog = backlog, () => {}).then(() =>
      this.#sendHeartbeat()
    );
  }

  protected override onHeard(): void {
    if (!this.everHeard) this.options.onHeard();
    super.onHeard();
  }

  protected onControl(control: CloudMessageEnvelope["control"]): void {
    if (control.case === "heartbeat") this.#onResponse(control.value);
    if (control.case === "ping") {
      this.sendBytes(this.encode({ control: { case: "pong", value: { nonce: control.value.nonce } } }));
    }
    if (control.case !== "reconnect") return;
    this.redialInMs = control.value.delayMs;
    this.close({ code: GRPC.ok, message: control.value.reason.slice(0, 200) });
  }

  #sendHeartbeat(answered?: () => void, paddingBytes = 0): void {
    const { waiting, deadLetters, heldFrom } = this.#backlog;
    const value = {
      agentVersion: VERSION,
      features: FEATURES,
      backlog: BigInt(waiting),
      deadLetters: BigInt(deadLetters),
      heldFrom: BigInt(heldFrom),
      intervalMs: this.options.heartbeatMs,
      padding: new Uint8Array(paddingBytes),
    };
    if (this.#waiting.length < MAX_WAITING_PROBES) {
      this.#waiting.push({ sentMs: this.options.clock.monotonicMs(), answered });
    }
    this.sendBytes(this.encode({ control: { case: "heartbeat", value } }));
  }

  #onResponse(
    { features, maxMessageBytes, heldFrom, intervalMs, serverTime, pins, conflict }: HeartbeatResponse,
  ): void {
    const { clock, onReport } = this.options;
    this.onHeartbeat({
      features,
      maxMessageBytes: fromUint64(maxMessageBytes),
      heldFrom: fromUint64(heldFrom),
      intervalMs,
    }, true);
    const request = this.#waiting.shift();
    const roundTripMs = request ? clock.monotonicMs() - request.sentMs : Infinity;
    const measurable = serverTime && roundTripMs < MAX_SKEW_ROUND_TRIP_MS;
    onReport({
      skewMs: measurable ? clock.wallMs() - roundTripMs / 2 - timestampMs(serverTime) : undefined,
      pins,
      conflict,
    });
    request?.answered?.();
  }
}
