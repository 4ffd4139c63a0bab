// Takes a bundle in as it is read. Any first part of one is a bundle too, so damage further on undoes nothing.
import { hasCode } from "../base/errors.ts";
import type { InboxWriter, Message, Verdict } from "../base/message/delivery.ts";
import { quote } from "../base/text/text.ts";
import { isOwnChannel, takesChannel, UNDERSTOOD } from "../base/message/own_channels.ts";
import type { BundleReceipt } from "../messages/inbox/bundle_receipts.ts";
import { FULL, rejected } from "../messages/inbox/verdicts.ts";
import type { BundleReader } from "../peers/bundle_seal.ts";
import { type FleetCargo, noteCargo } from "./cargo.ts";
import { applyReceipts } from "./receipts.ts";
import { malformed, readRecord, type RecordHeaderOf } from "./records.ts";
import type { BundleRoute } from "./route.ts";

type LaneHeader = RecordHeaderOf<"messages" | "large">;

const TOO_OLD = "The bundle may be older than this node's memory of what it has received, so they could be repeats. " +
  "Export a bundle here, import it on the other side, and bring a new one from there.";

/** What a bundle did to this node's inbox and outbox. */
export interface ImportResult {
  /** Messages that are in the inbox, now or from before. */
  accepted: number;
  rejected: number;
  /** Those whose time to live ran out on the way. They are among the accepted, as dead letters. */
  expired: number;
  /** What the bundle's receipts did to the outbox. */
  acked: number;
  deadLetters: number;
  readonly cargo: FleetCargo[];
  /** The messages that could not be taken yet, by channel. Once one is held up, so are all behind it. */
  readonly held: Map<string, { messages: number; reason: string }>;
}

/** Takes in one bundle: its receipts settle the outbox, and its messages go to the inbox. */
export class Import {
  /** The counts so far. They also say how far a failed run got. */
  readonly result: ImportResult = {
    accepted: 0,
    rejected: 0,
    expired: 0,
    acked: 0,
    deadLetters: 0,
    cargo: [],
    held: new Map(),
  };
  readonly #writer: InboxWriter;
  readonly #lastAccepted = new Map<string, string>();
  #answers: string | null = null;

  /** With `countAge`, the time on the way, by the two calendars, comes off each time to live. */
  constructor(
    private readonly route: BundleRoute,
    private readonly bundle: BundleReader,
    private readonly countAge: boolean,
  ) {
    this.#writer = route.inbox.writerFor(route.peer);
  }

  async run(): Promise<void> {
    const { receipts } = this.route;
    const opening = (await readRecord(this.bundle))?.head;
    if (opening?.kind !== "opening") throw malformed();
    this.#answers = opening.answers;
    if (opening.lanes) await this.#writer.gaps?.compare(opening.lanes);

    let record = await readRecord(this.bundle);
    for (; record?.head.kind === "receipts"; record = await readRecord(this.bundle)) {
      const { acked, deadLetters } = await applyReceipts(this.route, record.head.receipts);
      this.result.acked += acked;
      this.result.deadLetters += deadLetters;
    }
    await receipts.noteImport(this.bundle.id, opening.readsPacked);
    const isNews = opening.answers !== null && await receipts.noteAnswer(opening.answers);
    await this.#takeWordOnPeer(opening, isNews && !this.route.isConnected?.());

    for (; record; record = await readRecord(this.bundle)) {
      const { head, body } = record;
      if (head.kind === "messages") await this.#takeSmall(head, this.#messagesOf(head, body));
      else if (head.kind === "large") await this.#takeLarge(head, this.#messagesOf(head, body)[0]!);
      else throw malformed();
    }
    // An old bundle's word on what its writer holds may have been undone by a restore.
    if (isNews && this.route.seesForgetting && this.result.held.size === 0) this.#writer.release(opening.heldFrom);
  }

  /**
   * Keeps what the peer says of itself. A bundle that knows less than the peer is known to has been written before an
   * upgrade, unless it is the latest word: only then has the peer gone back to an older release.
   */
  async #takeWordOnPeer({ features = [], report }: RecordHeaderOf<"opening">, isLatest: boolean): Promise<void> {
    const exchange = this.#writer.features;
    const lacks = (feature: string): boolean => !features.includes(feature) && !!exchange?.peerUnderstands(feature);
    if (!isLatest && Object.values(UNDERSTOOD).flat().some(lacks)) return;
    await exchange?.note(features);
    await this.route.takeReport?.(report && Uint8Array.fromBase64(report.packed), report?.madeAt);
  }

  async #takeSmall(head: LaneHeader, messages: readonly Message[]): Promise<void> {
    const known = messages.map((message) => this.#knownVerdict(head, message));
    const open = messages.filter((_, index) => !known[index]);
    const after = this.#lastAccepted.get(head.channel);
    const given = (open.length > 0 ? await this.#writer.accept(head.channel, after, open) : []).values();
    await this.#conclude(head, messages, known.map((verdict) => verdict ?? given.next().value!));
  }

  async #takeLarge(head: RecordHeaderOf<"large">, message: Message): Promise<void> {
    const digest = { size: head.size, sha256: Uint8Array.fromHex(head.sha256) };
    let state = this.#knownVerdict(head, message) ?? await this.#writer.begin(head.channel, message, digest);
    const transfer = "kind" in state ? undefined : state;
    let finishing = false;
    try {
      for (let offset = 0; offset < head.size;) {
        const record = await readRecord(this.bundle);
        // Its sender has made it a dead letter, or has nothing more on this channel.
        if (record?.head.kind === "abandoned") return;
        if (record?.head.kind !== "chunk" || offset + record.body.length > head.size) throw malformed();
        try {
          // The tunnel, or an earlier bundle, may have brought the first part.
          if (!("kind" in state)) await state.write(record.body.subarray(state.offset - offset));
        } catch (error) {
          if (!hasCode(error, "store_full")) throw error;
          state = FULL;
        }
        offset += record.body.length;
      }
      finishing = !("kind" in state);
      await this.#conclude(head, [message], ["kind" in state ? state : await state.finish()]);
    } finally {
      if (!finishing) await transfer?.suspend();
    }
  }

  /** The answer to a message that must not be offered to the inbox. */
  #knownVerdict({ channel, replays }: LaneHeader, { id, sequence }: Message): Verdict | undefined {
    const { receipts } = this.route;
    const { held } = this.result;
    if (!held.has(channel) && receipts.mayHaveForgotten(sequence, this.#answers)) {
      held.set(channel, { messages: 0, reason: TOO_OLD });
    }
    if (held.has(channel)) return { kind: "failed", reason: held.get(channel)!.reason };
    if (!this.#permits(channel)) {
      return rejected(`The sender may not use channel ${quote(channel)}. Add it to the peer's resources, and retry.`);
    }
    const reason = receipts.finalRejection(id, replays);
    return reason === undefined ? undefined : rejected(reason);
  }

  /**
   * Counts the verdicts and records their receipts. A passing failure gets no receipt, so it uses no attempt and the
   * message comes again.
   */
  async #conclude({ channel, replays }: LaneHeader, messages: readonly Message[], verdicts: Verdict[]): Promise<void> {
    const { result } = this;
    const receipts: BundleReceipt[] = [];
    messages.forEach(({ id, sequence, ttlMs = Infinity }, index) => {
      const verdict = verdicts[index]!;
      if (verdict.kind === "accepted") {
        receipts.push({ id, sequence });
        this.#lastAccepted.set(channel, id);
        if (isOwnChannel(channel)) return noteCargo(result.cargo, channel);
        result.accepted++;
        result.expired += Number(ttlMs <= 0);
      } else if (verdict.kind === "rejected") {
        receipts.push({ id, sequence, rejection: { reason: verdict.reason, bundle: this.bundle.id, replays } });
        result.rejected++;
      } else {
        const reason = `${verdict.reason} Import the bundle again once that has passed.`;
        if (!result.held.has(channel)) result.held.set(channel, { messages: 0, reason });
        result.held.get(channel)!.messages++;
      }
    });
    // Nothing passes a message on a forbidden channel, so that one can still come in when the channel is allowed.
    if (receipts.length > 0) await this.route.receipts.owe(receipts, this.#permits(channel));
  }

  #permits(channel: string): boolean {
    return takesChannel(this.#writer, channel, this.route.permits);
  }

  #messagesOf({ entries, writtenAt }: LaneHeader, body: Uint8Array): Message[] {
    const ageMs = this.countAge ? Math.max(0, Math.round(this.route.clock.wallMs()) - writtenAt) : 0;
    let offset = 0;
    return entries.map(({ id, sequence, previous, ttlMs, bytes }) => {
      const content = body.subarray(offset, offset + bytes);
      offset += bytes;
      return { id, sequence, previous, ttlMs: ttlMs === undefined ? undefined : ttlMs - ageMs, content };
    });
  }
}
