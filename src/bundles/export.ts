// Every bundle starts each channel at its first waiting message, so it depends on no other bundle having arrived.
import { concat, KIB } from "../base/bytes/bytes.ts";
import { hasCode, messageOf } from "../base/errors.ts";
import type { LargePayload, OutboxReader, Outgoing, WaitingChannel } from "../base/message/delivery.ts";
import { formatDuration, formatSize } from "../base/text/units.ts";
import { sleep } from "../base/time/clock.ts";
import { isOwnChannel } from "../base/message/own_channels.ts";
import type { BundleWriter } from "../peers/bundle_seal.ts";
import { type FleetCargo, noteCargo } from "./cargo.ts";
import { encodeRecord, packRecord, type RecordHeaderOf } from "./records.ts";
import type { BlockedChannel, BundleRoute } from "./route.ts";

const PAGE = { count: 512, bytes: 256 * KIB };
const CHUNK_BYTES = 64 * KIB;
const CHUNK_OVERHEAD_BYTES = encodeRecord({ kind: "chunk" }).length;
const ABANDONED = encodeRecord({ kind: "abandoned" });
// In all. A short retry delay is waited out, and a longer one holds its channel back.
const MAX_WAIT_MS = 5000;
const FORBIDDEN = "The agent may not use this channel. Add it to the peer's resources.";

/** The bundle's largest size, its compression, and who hears of progress. */
export interface ExportOptions {
  readonly maxBytes: number;
  /** Whether the bundle may hold compressed records, which the first release cannot read. */
  readonly isPacked?: boolean;
  /** On an agent: its packed report about its health. */
  readonly report?: Uint8Array;
  /** False for a channel that is never compressed. */
  compresses?(channel: string): boolean;
  progress(messages: number, total: number): void;
}

/** What a bundle holds, and the channels that it had to leave messages on. */
export interface ExportResult {
  messages: number;
  receipts: number;
  readonly cargo: FleetCargo[];
  /** Cargo that the site is not known to understand. */
  readonly held_back: FleetCargo[];
  readonly left: BlockedChannel[];
}

/** Writes and ends one bundle. It takes nothing out of the outbox. */
export class Export {
  readonly #reader: OutboxReader;
  readonly #result: ExportResult = { messages: 0, receipts: 0, cargo: [], held_back: [], left: [] };
  #total = 0;
  #waitedMs = 0;

  constructor(
    private readonly route: BundleRoute,
    private readonly bundle: BundleWriter,
    private readonly options: ExportOptions,
  ) {
    this.#reader = route.outbox.readerFor(route.peer);
  }

  async run(): Promise<ExportResult> {
    const { receipts, outbox, peer, clock } = this.route;
    const { report } = this.options;
    // Read first: whatever that bundle settled is then missing from the outbox as it is read below.
    const answers = receipts.lastImport();
    const { heldFrom } = await this.#reader.backlog();
    const { gaps, features } = this.route.inbox.writerFor(peer);
    const opening = {
      heldFrom,
      answers,
      lanes: await gaps?.report(),
      readsPacked: true,
      report: report && { packed: report.toBase64(), madeAt: Math.round(clock.wallMs()) },
      features: features?.understood,
    };
    await this.bundle.write(encodeRecord({ kind: "opening", ...opening }));
    const receiptsThrough = await this.#writeReceipts();

    // Counted once, so that the export ends even while programs keep sending.
    const waiting = new Map<string, number>();
    for (const { channel, counts } of (await outbox.lanes("all")).filter((lane) => lane.peer === peer)) {
      waiting.set(channel, counts.pending + counts.in_flight + counts.retryable);
      if (!isOwnChannel(channel)) this.#total += waiting.get(channel)!;
    }
    this.#advance(0);
    for (const lane of await this.#reader.channels()) {
      const count = waiting.get(lane.channel) ?? 0;
      const isOwn = isOwnChannel(lane.channel);
      if (isOwn && !features?.peerUnderstands(lane.channel)) {
        noteCargo(this.#result.held_back, lane.channel);
        continue;
      }
      const before = this.#result.messages;
      const reason = isOwn || this.route.permits(lane.channel) ? await this.#writeLane(lane, count) : FORBIDDEN;
      const messages = count - (this.#result.messages - before);
      if (reason) this.#result.left.push({ channel: lane.channel, messages, reason });
      if (messages < count) noteCargo(this.#result.cargo, lane.channel);
      if (isOwn) this.#result.messages = before;
    }
    await this.bundle.end();
    await receipts.noteExport(this.bundle.id, receiptsThrough);
    return this.#result;
  }

  /** Writes the receipts that the peer is owed. Returns the serial of the last one that fitted. */
  async #writeReceipts(): Promise<number> {
    for (let through = 0;;) {
      const owed = this.route.receipts.owed(through, PAGE.count);
      const written = await this.#writeWhatFits(
        owed,
        (some) => this.#pack(encodeRecord({ kind: "receipts", receipts: some.map(({ receipt }) => receipt) })),
      );
      if (written === 0) return through;
      through = owed[written - 1]!.serial;
      this.#result.receipts += written;
    }
  }

  /** Writes up to `count` messages of one lane. Returns why it stopped early, if it did. */
  async #writeLane(lane: WaitingChannel, count: number): Promise<string | undefined> {
    for (let cursor = 0, left = count; left > 0;) {
      const { messages, waitMs } = await this.#reader.read(
        lane.channel,
        cursor,
        Math.min(left, PAGE.count),
        PAGE.bytes,
      );
      const [first] = messages;
      if (!first) {
        if (waitMs === undefined) return undefined;
        if (await this.#waitOut(waitMs)) continue;
        return `The next message waits ${formatDuration(waitMs)} for a retry, and none may pass it. ` +
          "Export again then, or after `stowline outbox retry --status retryable`.";
      }
      const written = first.large
        ? await this.#writeLarge(lane, first, first.large)
        : await this.#writeWhatFits(messages, (some) => {
          const head = { kind: "messages", ...this.#laneFields(lane), entries: some.map(entryOf) } as const;
          return this.#pack(encodeRecord(head, concat(some.map(({ content }) => content))), lane);
        });
      if (written === 0) return this.#noRoomFor(first);
      if (!first.large) this.#advance(written);
      cursor = messages[written - 1]!.sequence;
      left -= written;
    }
    return undefined;
  }

  /**
   * Writes one large message in chunks. Returns 1 once the lane may go on past the message, and 0 if it does not fit.
   */
  async #writeLarge(lane: WaitingChannel, message: Outgoing, large: LargePayload): Promise<number> {
    const digest = { size: large.size, sha256: large.sha256.toHex() };
    const head = encodeRecord(
      { kind: "large", ...this.#laneFields(lane), entries: [entryOf(message)], ...digest },
      message.content,
    );
    const chunkBytes = large.size + Math.ceil(large.size / CHUNK_BYTES) * CHUNK_OVERHEAD_BYTES;
    if (!this.#fits(head.length + chunkBytes + ABANDONED.length)) return 0;
    await this.bundle.write(head);
    try {
      for await (const chunk of large.read()) {
        const record = this.#pack(encodeRecord({ kind: "chunk" }, chunk), lane);
        // Only a payload with smaller chunks than were reckoned with gets here.
        if (!this.#fits(record.length + ABANDONED.length)) {
          await this.bundle.write(ABANDONED);
          return 0;
        }
        await this.bundle.write(record);
        this.#advance(0);
      }
      this.#advance(1);
    } catch (error) {
      if (!hasCode(error, "decryption", "not_found")) throw error;
      // Or the tunnel has just delivered it, and then this changes nothing.
      const outcome = { kind: "damaged", reason: `Its spool file cannot be read. ${messageOf(error)}` } as const;
      await this.#reader.settle(lane.channel, [{ id: message.id, sequence: message.sequence, outcome }]);
      await this.bundle.write(ABANDONED);
    }
    return 1;
  }

  /** Writes some of the first items as one record, and returns how many. 0 if not even one fits. */
  async #writeWhatFits<T>(items: readonly T[], encode: (some: readonly T[]) => Uint8Array): Promise<number> {
    for (let count = items.length; count > 0; count >>= 1) {
      const record = encode(items.slice(0, count));
      if (!this.#fits(record.length)) continue;
      await this.bundle.write(record);
      return count;
    }
    return 0;
  }

  async #waitOut(waitMs: number): Promise<boolean> {
    if (this.#waitedMs + waitMs > MAX_WAIT_MS) return false;
    this.#waitedMs += Math.max(1, waitMs);
    await sleep(this.route.clock, waitMs);
    return true;
  }

  #noRoomFor({ id, content, large }: Outgoing): string {
    const bytes = content.length + (large?.size ?? 0);
    // Its framing and its seal add less than this.
    return bytes * 1.001 + KIB > this.options.maxBytes
      ? `Message ${id} alone has ${formatSize(bytes)}, and none may pass it. Raise --max-bytes.`
      : "The bundle has reached --max-bytes. Export again once its receipts are back.";
  }

  #pack(record: Uint8Array, lane?: WaitingChannel): Uint8Array {
    const { isPacked, compresses } = this.options;
    const isTakenOut = lane !== undefined && compresses?.(lane.channel) === false;
    return isPacked && !isTakenOut ? packRecord(record) : record;
  }

  #fits(bytes: number): boolean {
    return this.bundle.sizeWith(bytes) <= this.options.maxBytes;
  }

  #laneFields({ channel, replays }: WaitingChannel): Omit<RecordHeaderOf<"messages">, "kind" | "entries"> {
    return { channel, replays, writtenAt: Math.round(this.route.clock.wallMs()) };
  }

  #advance(messages: number): void {
    this.#result.messages += messages;
    this.options.progress(Math.min(this.#result.messages, this.#total), this.#total);
  }
}

function entryOf({ id, sequence, previous, ttlMs, content }: Outgoing): RecordHeaderOf<"messages">["entries"][number] {
  return { id, sequence, previous, ttlMs, bytes: content.length };
}
