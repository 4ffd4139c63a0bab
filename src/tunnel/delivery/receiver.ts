import { createHash } from "node:crypto";
import { MIB } from "../../base/bytes/bytes.ts";
import { hasCode, messageOf } from "../../base/errors.ts";
import type { Log } from "../../base/log.ts";
import {
  type InboxWriter,
  MAX_INLINE_BYTES,
  type Message,
  type MessageLabel,
  type PayloadDigest,
  type Transfer,
  type Verdict,
} from "../../base/message/delivery.ts";
import { quote } from "../../base/text/text.ts";
import { takesChannel } from "../../base/message/own_channels.ts";
import { MAX_CHANNELS } from "../../channels/channel.ts";
import { FULL, rejected, UNAVAILABLE } from "../../messages/inbox/verdicts.ts";
import { type Envelope, fromEnvelope } from "../wire/envelopes.ts";

// Beyond this much that is not on disk yet, the stream is not read.
const MAX_PENDING_BYTES = 16 * MIB;
const PENDING_BYTES_EACH = 512;

/** What a receiver works with. */
export interface ReceiverOptions {
  readonly inbox: InboxWriter;
  readonly log: Log;
  permits(channel: string): boolean;
  answer(messages: readonly MessageLabel[], verdicts: readonly Verdict[]): void;
  progress(id: string, offset: number): void;
  setPaused(paused: boolean): void;
}

interface Download {
  readonly id: string;
  readonly channel: string;
  readonly size: number;
  readonly transfer: Transfer;
}

/** Puts what arrives on one stream into the inbox, and answers each message once it is on disk. */
export class Receiver {
  /** By channel: a lane has one large message at a time. */
  readonly #downloads = new Map<string, Download>();
  /** By channel: the file work that must end before the channel's next frame is handled. */
  readonly #turns = new Map<string, Promise<void>>();
  readonly #pending = new Set<Promise<void>>();
  /** By channel: the highest `liveFrom` on this stream. */
  readonly #liveFrom = new Map<string, number>();
  #pendingBytes = 0;
  #paused = false;
  #isSuperseded = false;

  constructor(private readonly options: ReceiverOptions) {}

  get paused(): boolean {
    return this.#paused;
  }

  /** Whether something has arrived that is not answered yet. */
  get isUnderWay(): boolean {
    return this.#pending.size > 0;
  }

  /** Notes that the sender has opened a newer stream, whose frames may overtake those still on this one. */
  supersede(): void {
    this.#isSuperseded = true;
  }

  /** Takes a plain envelope. */
  envelope(envelope: Envelope): void {
    const { payload } = envelope;
    const isLarge = payload.length > MAX_INLINE_BYTES;
    const { channel, after, message } = fromEnvelope(envelope, isLarge);
    if (!isLarge) return this.messages(channel, after, [message]);
    const digest = { size: payload.length, sha256: createHash("sha256").update(payload).digest() };
    this.#inTurn(channel, message.id, payload.length, async () => {
      const download = await this.#begin(channel, message, digest);
      if (download) await this.#append(download, 0, payload);
    });
  }

  /** Takes small messages of one channel. */
  messages(channel: string, after: string | undefined, arrived: readonly Message[]): void {
    const messages = this.#unlessOvertaken(channel, arrived);
    const store = async (): Promise<void> => {
      const refusal = this.#refusal(channel);
      const verdicts = refusal
        ? messages.map(() => refusal)
        : await this.options.inbox.accept(channel, after, messages);
      this.options.answer(messages, verdicts);
    };
    const bytes = messages.reduce((sum, { content }) => sum + content.length + PENDING_BYTES_EACH, 0);
    this.#track(
      bytes,
      (this.#turns.get(channel)?.then(store) ?? store()).catch((error) => this.#failed(messages, error)),
    );
  }

  /** Starts or resumes a large message. */
  offer(channel: string, message: Message, digest: PayloadDigest): void {
    this.#inTurn(channel, message.id, message.content.length, async () => {
      const download = await this.#begin(channel, message, digest);
      if (download) await this.#append(download, download.transfer.offset, new Uint8Array(0));
    });
  }

  /** Takes a part of a large message. */
  chunk(id: string, offset: number, data: Uint8Array): void {
    const channel = [...this.#downloads.values()].find((download) => download.id === id)?.channel;
    if (channel === undefined) return;
    this.#inTurn(channel, id, data.length, async () => {
      const download = this.#downloads.get(channel);
      // A chunk beyond a gap is dropped. Its sender times out, and resumes.
      if (download?.id === id && offset <= download.transfer.offset) await this.#append(download, offset, data);
    });
  }

  /** Resolves once all that has arrived is answered. Unfinished large messages stay on disk. */
  async stop(): Promise<void> {
    while (this.#pending.size > 0) await Promise.all(this.#pending);
    for (const channel of [...this.#downloads.keys()]) await this.#suspend(channel);
  }

  /** Undefined if the message has been answered already. */
  async #begin(channel: string, message: Message, digest: PayloadDigest): Promise<Download | undefined> {
    // Offered again after a timeout: starting over would read the whole file again, and time out again.
    const current = this.#downloads.get(channel);
    if (current?.id === message.id) return current;
    await this.#suspend(channel);
    const transfer = this.#refusal(channel) ??
      await this.options.inbox.begin(channel, this.#unlessOvertaken(channel, [message])[0]!, digest);
    if ("kind" in transfer) {
      this.options.answer([message], [transfer]);
      return undefined;
    }
    this.#downloads.set(channel, { id: message.id, channel, size: digest.size, transfer });
    return this.#downloads.get(channel);
  }

  async #append({ id, channel, size, transfer }: Download, offset: number, data: Uint8Array): Promise<void> {
    await transfer.write(data.subarray(transfer.offset - offset, size - offset));
    if (transfer.offset < size) return this.options.progress(id, transfer.offset);
    this.#downloads.delete(channel);
    this.options.answer([{ id, sequence: 0 }], [await transfer.finish()]);
  }

  async #suspend(channel: string): Promise<void> {
    const download = this.#downloads.get(channel);
    this.#downloads.delete(channel);
    await download?.transfer.suspend();
  }

  /** A frame that a later one has overtaken is an old one, and not from a copy of its sender. */
  #unlessOvertaken(channel: string, messages: readonly Message[]): readonly Message[] {
    const liveFrom = messages.at(-1)?.liveFrom;
    if (liveFrom === undefined) return messages;
    const mayBeOld = this.#isSuperseded || liveFrom < (this.#liveFrom.get(channel) ?? 0);
    if (mayBeOld) return messages.map((one) => ({ ...one, liveFrom: undefined }));
    if (this.#liveFrom.size <= MAX_CHANNELS) this.#liveFrom.set(channel, liveFrom);
    return messages;
  }

  #refusal(channel: string): Verdict | undefined {
    if (takesChannel(this.options.inbox, channel, this.options.permits)) return undefined;
    return rejected(`The sender may not use channel ${quote(channel)}. Add it to the peer's resources, and retry.`);
  }

  #inTurn(channel: string, id: string, bytes: number, work: () => Promise<void>): void {
    const turn = (this.#turns.get(channel) ?? Promise.resolve()).then(work).catch(async (error) => {
      await this.#suspend(channel).catch(() => {});
      this.#failed([{ id, sequence: 0 }], error);
    }).then(() => {
      if (this.#turns.get(channel) === turn) this.#turns.delete(channel);
    });
    this.#turns.set(channel, turn);
    this.#track(bytes + PENDING_BYTES_EACH, turn);
  }

  /** The receiver's trouble is never the message's fault. */
  #failed(messages: readonly MessageLabel[], error: unknown): void {
    const isFull = hasCode(error, "store_full");
    if (!isFull) this.options.log.error("could not store incoming messages", { error: messageOf(error) });
    this.options.answer(messages, messages.map(() => isFull ? FULL : UNAVAILABLE));
  }

  #track(bytes: number, work: Promise<void>): void {
    const tracked = work.then(() => {
      this.#pending.delete(tracked);
      this.#addPending(-bytes);
    });
    this.#pending.add(tracked);
    this.#addPending(bytes);
  }

  #addPending(bytes: number): void {
    this.#pendingBytes += bytes;
    if (this.#paused === this.#pendingBytes > MAX_PENDING_BYTES) return;
    this.#paused = !this.#paused;
    this.options.setPaused(this.#paused);
  }
}
