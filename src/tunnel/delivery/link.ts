import { KIB } from "../../base/bytes/bytes.ts";
import { messageOf } from "../../base/errors.ts";
import type { MessageLabel, Verdict } from "../../base/message/delivery.ts";
import { formatDuration } from "../../base/text/units.ts";
import { isOwnChannel } from "../../base/message/own_channels.ts";
import { isMessageId, rejected } from "../../messages/inbox/verdicts.ts";
import { GRPC, type StreamEnd } from "../transport.ts";
import { fromAckBatch, fromBatch, fromShortAck, toAckBatch, toShortAck } from "../wire/batches.ts";
import {
  BATCH,
  BEATS,
  CHUNKS,
  type CommonFrame,
  type Envelope,
  fromAck,
  fromOffer,
  LANES,
  PACKED,
  RUNS,
  salvageId,
  toAck,
} from "../wire/envelopes.ts";
import { fromUint64 } from "../wire/numbers.ts";
import { Unpacker, WRAPPING_BYTES } from "../wire/packing.ts";
import type { Packed } from "../wire/tunnel_pb.ts";
import { Compression, type MessageFrame } from "./compression.ts";
import { FrameWriter, type PeerFeatures } from "./frame_writer.ts";
import { GapReports } from "./gap_reports.ts";
import { Heartbeat } from "./heartbeat.ts";
import { LinkMeter } from "./link_meter.ts";
import type { LinkOptions } from "./link_options.ts";
import { Negotiation } from "./negotiation.ts";
import { RateLimit } from "./rate_limit.ts";
import { Receiver } from "./receiver.ts";
import { RoundTrip } from "./round_trip.ts";
import { Sender } from "./sender.ts";

const WIRE_FEATURES = [BATCH, CHUNKS, RUNS, LANES, PACKED, BEATS];
const BULK_BYTES = 16 * KIB;
// What gRPC, HTTP/2 and TLS add to a frame.
const FRAME_OVERHEAD_BYTES = 36;
const NOT_UNPACKED = "Its compressed frame is damaged, or grows beyond the receiver's bound of 4 MiB.";
// A plain peer does not say what it still holds. After this long on one stream it has sent all that it would repeat.
const SETTLED_AFTER_MS = 3_600_000;

/** What the two heartbeat messages have in common. */
export interface PeerHeartbeat extends PeerFeatures {
  readonly heldFrom: number;
  readonly intervalMs: number;
  readonly idleIntervalMs: number;
  /** Undefined if it does not say. */
  readonly backlog?: number;
}

/** One tunnel stream, at either end: a sender, a receiver and a heartbeat. A subclass adds its end's own control frames. */
export abstract class Link<In extends Envelope> {
  /** Resolves when the stream has ended and all that it carried is settled. */
  readonly ended: Promise<StreamEnd>;
  protected readonly frames: FrameWriter = new FrameWriter(
    (frame) => this.#sendAndCount(this.encode(frame)),
    (frame) => this.#sendMessages(frame),
  );
  protected readonly heartbeat: Heartbeat;
  protected readonly roundTrip: RoundTrip = new RoundTrip();
  protected readonly meter: LinkMeter;
  protected sender: Sender | undefined;
  protected everHeard = false;
  readonly #receiver: Receiver;
  readonly #gaps: GapReports;
  readonly #negotiation: Negotiation;
  readonly #rate: RateLimit;
  readonly #compression: Compression;
  readonly #unpacker = new Unpacker();
  readonly #startedMs: number;
  readonly #resolveEnded: (ending: StreamEnd) => void;
  #state: "open" | "closing" | "closed" = "open";
  #senderStopped: Promise<unknown> = Promise.resolve();
  #wireBytes = 0;
  #isMidFrame = false;

  constructor(protected readonly options: LinkOptions) {
    const { clock, heartbeatMs, transport } = options;
    ({ promise: this.ended, resolve: this.#resolveEnded } = Promise.withResolvers<StreamEnd>());
    this.#startedMs = clock.monotonicMs();
    this.#rate = options.rate ?? new RateLimit(clock, () => 0);
    this.#compression = new Compression({ ...options, roundTrip: this.roundTrip, rate: this.#rate });
    this.meter = new LinkMeter({
      ...options,
      roundTrip: this.roundTrip,
      isSending: () => this.#rate.isCapped || (this.sender?.isSending ?? false),
      uploadBytesLeft: () => this.sender?.uploadBytesLeft ?? 0,
    });
    this.#gaps = new GapReports(options.inbox.gaps, (frame) => this.send(frame), options.log);
    this.#negotiation = new Negotiation(options, this.frames, this.#gaps, () => this.wake());
    this.#receiver = new Receiver({
      ...options,
      answer: (messages, verdicts) => this.#answer(messages, verdicts),
      progress: (messageId, offset) =>
        this.send({ control: { case: "progress", value: { messageId, offset: BigInt(offset) } } }),
      setPaused: (paused) => paused ? transport.pause() : transport.resume(),
    });
    this.heartbeat = new Heartbeat({
      clock,
      intervalMs: heartbeatMs,
      beat: (isIdle) => this.beat(isIdle),
      isUnderWay: () => this.isUnderWay(),
      isBusy: () => this.#isBusy(),
      dead: () =>
        this.close({ message: `Nothing was heard for three heartbeats (${formatDuration(3 * heartbeatMs)}).` }),
    });
  }

  protected abstract decode(bytes: Uint8Array): In;
  protected abstract encode(frame: CommonFrame): Uint8Array;
  protected abstract onControl(control: In["control"]): void;
  protected abstract beat(isIdle: boolean): void;
  /** Sends something that the peer answers in turn. */
  abstract probe(answered: () => void): void;

  get isOpen(): boolean {
    return this.#state === "open";
  }

  /** What this end names in its heartbeats. */
  protected get features(): string[] {
    return [...WIRE_FEATURES, ...this.options.inbox.features?.understood ?? []];
  }

  /** How long ago the peer last gave a sign of life. */
  get silentMs(): number {
    return Math.round(this.options.clock.monotonicMs() - this.heartbeat.heardMs);
  }

  /** Says that the peer has opened a newer stream. */
  supersede(): void {
    this.#receiver.supersede();
  }

  start(): void {
    this.heartbeat.start();
    this.#negotiation.start();
    this.options.transport.start({
      heard: () => this.onHeard(),
      frame: (bytes) => this.#onFrame(bytes),
      unreadable: (head, problem) => this.#onUnreadable(head, problem),
      ended: (ending) => this.close(ending),
    });
  }

  /** Of several streams for one peer, only one may send. */
  setSending(sending: boolean): void {
    if (sending && this.isOpen) {
      this.sender ??= new Sender({
        ...this.options,
        frames: this.frames,
        roundTrip: this.roundTrip,
        rate: this.#rate,
        permits: (channel) => isOwnChannel(channel) ? this.frames.has(channel) : this.options.permits(channel),
        probe: (answered) => this.probe(answered),
      });
      return this.sender.wake();
    }
    this.#senderStopped = Promise.all([this.#senderStopped, this.sender?.stop(this.everHeard)]);
    this.sender = undefined;
  }

  /** Looks again at what may be sent. */
  wake(): void {
    this.sender?.wake();
  }

  /** Takes nothing more, answers what it has taken, and ends the stream. */
  close(ending: StreamEnd): void {
    if (!this.isOpen) return;
    this.#state = "closing";
    this.heartbeat.stop();
    this.#negotiation.stop();
    this.setSending(false);
    void this.#receiver.stop().catch(() => {}).then(async () => {
      this.#state = "closed";
      this.options.transport.close(ending);
      this.meter.stop();
      await this.#senderStopped;
      this.#resolveEnded(ending);
    });
  }

  protected send(frame: CommonFrame): void {
    this.sendBytes(this.encode(frame));
  }

  protected sendBytes(bytes: Uint8Array): void {
    if (this.#state === "closed") return;
    this.#rate.charge(bytes.length + FRAME_OVERHEAD_BYTES);
    this.options.transport.send(bytes);
  }

  /** Whether the heartbeat has to keep its full pace. */
  protected isUnderWay(): boolean {
    return this.sender?.isSending || this.#isMidFrame || this.#receiver.isUnderWay;
  }

  protected onHeard(): void {
    this.everHeard = true;
    this.#isMidFrame = true;
    this.heartbeat.heard();
  }

  /** Takes up the peer's heartbeat. With `mayForget` false, what the peer says about its own messages is not the whole truth. */
  protected onHeartbeat(heartbeat: PeerHeartbeat, mayForget: boolean): void {
    this.#negotiation.hear(heartbeat);
    this.heartbeat.adopt(heartbeat.intervalMs);
    const idleMs = Math.min(this.options.idleHeartbeatMs ?? 0, heartbeat.idleIntervalMs);
    this.heartbeat.slowTo(this.frames.has(BEATS) ? idleMs : 0);
    const settled = !heartbeat.backlog && this.options.clock.monotonicMs() - this.#startedMs > SETTLED_AFTER_MS;
    const heldFrom = heartbeat.heldFrom || (settled ? Number.MAX_SAFE_INTEGER : 0);
    if (heldFrom > 0 && mayForget) this.options.inbox.release(heldFrom);
  }

  #sendMessages(frame: MessageFrame): void {
    const unpackedBytes = frame.bytes.length;
    const packed = this.frames.has(PACKED) ? this.#compression.pack(frame) : undefined;
    this.#sendAndCount(packed ?? frame.bytes, unpackedBytes);
  }

  #sendAndCount(bytes: Uint8Array, unpackedBytes = bytes.length): void {
    this.heartbeat.expectAnswer();
    this.meter.count(unpackedBytes, bytes.length);
    this.sendBytes(bytes);
  }

  #onFrame(bytes: Uint8Array): void {
    if (!this.isOpen) return;
    this.#isMidFrame = false;
    let envelope: In;
    try {
      envelope = this.decode(bytes);
    } catch {
      return this.#onUnreadable(bytes, "The receiver cannot parse it as an envelope of tunnel.proto.");
    }
    const kind = envelope.control.case;
    if (kind === "batch" || kind === "chunk" || (!kind && envelope.messageId)) {
      this.meter.count(bytes.length, bytes.length);
    }
    try {
      this.#dispatch(envelope);
    } catch (error) {
      this.options.log.error("a frame could not be handled", { error: messageOf(error) });
      this.close({ code: GRPC.internal, message: "A frame could not be handled." });
    }
  }

  #dispatch(envelope: In): void {
    const { control } = envelope;
    if (this.roundTrip.isDistant && (control.case === "offer" || control.case === "batch")) {
      this.options.transport.widen?.();
    }
    switch (control.case) {
      case undefined:
        // A control frame of a later version has no id, and asks for no ACK.
        return envelope.messageId || !envelope.$unknown?.length ? this.#receiver.envelope(envelope) : undefined;
      case "batch":
        return this.#receiver.messages(
          control.value.channel,
          control.value.after || undefined,
          fromBatch(control.value),
        );
      case "offer": {
        const { message, digest } = fromOffer(control.value);
        return this.#receiver.offer(control.value.channel, message, digest);
      }
      case "chunk":
        return this.#receiver.chunk(control.value.messageId, fromUint64(control.value.offset), control.value.data);
      case "progress":
        return this.sender?.progress(control.value.messageId, fromUint64(control.value.offset));
      case "ack":
        return this.sender?.answer([{ id: control.value.messageId, span: 1, outcome: fromAck(control.value) }]);
      case "acks":
        return this.sender?.answer(fromAckBatch(control.value));
      case "shortAck":
        return this.sender?.answer(fromShortAck(control.value, this.sender.idsInFlight));
      case "packed":
        return this.#onPacked(envelope.messageId, control.value);
      case "lanes":
        void this.#gaps.compare(control.value);
        return;
      default:
        return this.onControl(control);
    }
  }

  #onPacked(firstId: string, packed: Packed): void {
    let envelope: In;
    try {
      const bytes = this.#unpacker.unpack(packed);
      this.meter.count(bytes.length, packed.zstd.length + packed.deflate.length + WRAPPING_BYTES);
      envelope = this.decode(bytes);
      if (envelope.control.case !== "batch" && envelope.control.case !== "chunk") throw new Error("It is no message.");
    } catch {
      if (isMessageId(firstId)) return this.#reject(firstId, NOT_UNPACKED);
      // No message can be blamed, and a new stream starts with new contexts.
      return this.close({ code: GRPC.internal, message: "A compressed frame could not be unpacked." });
    }
    this.#dispatch(envelope);
  }

  #onUnreadable(head: Uint8Array, problem: string): void {
    this.#reject(salvageId(head), problem);
  }

  #reject(id: string | undefined, problem: string): void {
    this.options.log.warn("a frame could not be read", { problem, message_id: id });
    if (id !== undefined) this.#answer([{ id, sequence: 0 }], [rejected(problem)]);
  }

  #answer(messages: readonly MessageLabel[], verdicts: readonly Verdict[]): void {
    if (this.frames.has(BATCH)) {
      const acks = toAckBatch(messages, verdicts, this.frames.grouping);
      const short = this.frames.has(PACKED) ? toShortAck(acks) : undefined;
      return this.send({ control: short ? { case: "shortAck", value: short } : { case: "acks", value: acks } });
    }
    messages.forEach(({ id }, index) => this.send({ control: { case: "ack", value: toAck(id, verdicts[index]!) } }));
  }

  // While a long frame crawls out, the peer's answers wait behind it, and only its flow control shows that it lives.
  #isBusy(): boolean {
    const before = this.#wireBytes;
    this.#wireBytes = this.options.transport.wireBytesRead();
    const quiet = this.silentMs >= this.options.heartbeatMs;
    return this.#receiver.paused ||
      (quiet && this.#wireBytes > before && (this.sender?.unansweredBytes ?? 0) >= BULK_BYTES);
  }
}
