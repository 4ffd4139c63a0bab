import { create, fromBinary, toBinary } from "@bufbuild/protobuf";
import { timestampFromMs } from "@bufbuild/protobuf/wkt";
import { NO_BYTES } from "../../base/bytes/bytes.ts";
import { ENVELOPE_BYTES } from "../delivery/frame_writer.ts";
import { Link } from "../delivery/link.ts";
import type { LinkOptions } from "../delivery/link_options.ts";
import { GRPC } from "../transport.ts";
import { BeatWriter, withBeat } from "../wire/beats.ts";
import { BEATS, CHUNKS, type CommonFrame, type HubFrame, REPORTS } from "../wire/envelopes.ts";
import { fromUint64 } from "../wire/numbers.ts";
import {
  type AgentMessageEnvelope,
  AgentMessageEnvelopeSchema,
  CloudMessageEnvelopeSchema,
  type HeartbeatRequest,
} from "../wire/tunnel_pb.ts";

const MAX_WAITING_PROBES = 64;

/** What an agent says of itself in each heartbeat. */
export interface AgentReport {
  readonly version: string;
  readonly backlog: number;
  readonly deadLetters: number;
}

/** What the hub's end needs beyond `LinkOptions`. */
export interface HubLinkOptions extends LinkOptions {
  readonly peerId: string;
  readonly maxMessageBytes: number;
  readonly maxFrameBytes: number;
  /** The certificates that pinning agents should accept. */
  pins(): readonly string[];
  /** Says that another machine is connected as this agent, or is empty. */
  conflict(): string;
  onReport(report: AgentReport): void;
  /** Takes the site's health as it came. Undefined says that this agent will not send any. */
  onHealth?(peerId: string, packed: Uint8Array | undefined): void;
}

/** The hub's end of a stream. */
export class HubLink extends Link<AgentMessageEnvelope> {
  /** What to call when a ping is answered, by its nonce. */
  readonly #waiting = new Map<bigint, () => void>();
  readonly #beats: BeatWriter;
  #lastRequest: HeartbeatRequest | undefined;
  #nonce = 0n;
  /** When the ping with the latest nonce was sent. */
  #pingedMs = 0;
  #heldFrom = 0;

  constructor(protected override readonly options: HubLinkOptions) {
    super(options);
    this.#beats = new BeatWriter(options.clock);
    // The agent has just been heard: it opened the stream.
    this.everHeard = true;
  }

  probe(answered?: () => void): void {
    this.#nonce++;
    const nonce = this.#nonce;
    this.#pingedMs = this.options.clock.monotonicMs();
    if (answered && this.#waiting.size < MAX_WAITING_PROBES) this.#waiting.set(nonce, answered);
    this.#sendControl({ case: "ping", value: { nonce } });
  }

  /** Tells a Stowline agent of a new pin or a conflict now, since the hub may be gone by its next heartbeat. */
  announce(): void {
    if (this.frames.has(CHUNKS)) this.#respond();
  }

  /** Ends the stream, and tells the agent how long to wait before it dials again. */
  askToReconnect(reason: string, delayMs: number): void {
    this.#sendControl({ case: "reconnect", value: { reason, delayMs: Math.round(delayMs) } });
    this.close({ code: GRPC.unavailable, message: reason });
  }

  protected override get features(): string[] {
    return this.options.onHealth ? [...super.features, REPORTS] : super.features;
  }

  protected decode(bytes: Uint8Array): AgentMessageEnvelope {
    return fromBinary(AgentMessageEnvelopeSchema, bytes);
  }

  protected encode(frame: CommonFrame): Uint8Array {
    return encode(frame.control ? frame : { ...frame, targetAgentId: this.options.peerId });
  }

  // While the link is idle, the agent's beats and their answers keep it open in both directions.
  protected beat(isIdle: boolean): void {
    if (!isIdle) this.probe();
  }

  protected onControl(control: AgentMessageEnvelope["control"]): void {
    if (control.case === "heartbeat") this.#onRequest(control.value);
    if (control.case === "beat" && this.#lastRequest) this.#onRequest(withBeat(this.#lastRequest, control.value), true);
    if (control.case === "report") this.options.onHealth?.(this.options.peerId, control.value);
    if (control.case !== "pong") return;
    if (control.value.nonce === this.#nonce) this.roundTrip.measured(this.options.clock.monotonicMs() - this.#pingedMs);
    this.meter.refresh();
    for (const [nonce, answered] of this.#waiting) {
      if (nonce > control.value.nonce) continue;
      this.#waiting.delete(nonce);
      answered();
    }
  }

  #onRequest(request: HeartbeatRequest, isBrief = false): void {
    const { agentVersion, features, intervalMs, idleIntervalMs } = request;
    if (!this.#lastRequest && !features.includes(REPORTS)) this.options.onHealth?.(this.options.peerId, undefined);
    this.#lastRequest = { ...request, padding: NO_BYTES, $unknown: undefined };
    const { outbox, conflict, onReport } = this.options;
    const backlog = fromUint64(request.backlog);
    const deadLetters = fromUint64(request.deadLetters);
    this.onHeartbeat(
      { features, maxMessageBytes: 0, heldFrom: fromUint64(request.heldFrom), intervalMs, idleIntervalMs, backlog },
      !conflict(),
    );
    onReport({ version: agentVersion.slice(0, 64), backlog, deadLetters });
    // The answer does not wait for the outbox. The next one carries this figure, which by then can only be too low.
    this.#respond(isBrief);
    this.meter.refresh();
    // For the round trip, since an idle link has no other pings.
    if (!isBrief && this.frames.has(BEATS)) this.probe();
    outbox.backlog().then(({ heldFrom }) => {
      this.#heldFrom = heldFrom;
    }, () => {});
  }

  #respond(mayBeBrief = false): void {
    const { clock, heartbeatMs, idleHeartbeatMs, maxMessageBytes, maxFrameBytes, pins, conflict } = this.options;
    const limit = this.frames.has(CHUNKS) ? maxMessageBytes : Math.min(maxMessageBytes, maxFrameBytes - ENVELOPE_BYTES);
    const value = {
      serverTime: timestampFromMs(clock.wallMs()),
      features: this.features,
      maxMessageBytes: BigInt(limit),
      heldFrom: BigInt(this.#heldFrom),
      intervalMs: heartbeatMs,
      idleIntervalMs: idleHeartbeatMs,
      pins: [...pins()],
      conflict: conflict(),
    };
    const beat = this.#beats.next({ heldFrom: value.heldFrom }, [value.conflict, ...value.pins].join(), mayBeBrief);
    this.#sendControl(beat ? { case: "beat", value: beat } : { case: "heartbeat", value });
  }

  #sendControl(control: HubFrame["control"]): void {
    this.sendBytes(encode({ control }));
  }
}

function encode(frame: HubFrame): Uint8Array {
  return toBinary(CloudMessageEnvelopeSchema, create(CloudMessageEnvelopeSchema, frame));
}
