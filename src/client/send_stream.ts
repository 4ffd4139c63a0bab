import { textChunks } from "./answers.ts";
import { readMessage } from "./arguments.ts";
import { type ReceiptJson, toLine, toReceipt } from "./encoding.ts";
import { ClientError } from "./errors.ts";
import { isPassing, pause, type RetryingHttp } from "./transport.ts";
import type { OutgoingMessage, Receipt } from "./types.ts";

const MAX_UNANSWERED = { lines: 2000, characters: 4 * 1024 * 1024 };
const RECONNECT_PAUSE_MS = 500;

type Messages = Iterable<OutgoingMessage> | AsyncIterable<OutgoingMessage>;
type AnswerJson = ReceiptJson | { readonly code: string; readonly detail: string; readonly status: number };

/** Sends messages over one long request. After a passing failure it connects again, and repeats what has no receipt. */
export class SendStream {
  /** Each has its idempotency key, so a repeat is harmless. */
  readonly #unanswered: string[] = [];
  readonly #ended = new AbortController();
  #characters = 0;
  #answered = 0;
  #isInputDone = false;
  #inputFailure: { error: unknown } | undefined;
  #waiters: (() => void)[] = [];

  constructor(private readonly transport: RetryingHttp) {}

  /** A receipt for each message, in order. If the input throws, that comes after the receipts of all before it. */
  async *run(messages: Messages, signal?: AbortSignal): AsyncGenerator<Receipt> {
    signal?.throwIfAborted();
    const end = (): void => {
      this.#ended.abort();
      this.#wake();
    };
    signal?.addEventListener("abort", end);
    void this.#read(messages);
    try {
      yield* this.#exchangeUntilDone();
    } finally {
      end();
      signal?.removeEventListener("abort", end);
    }
    signal?.throwIfAborted();
    if (this.#inputFailure) throw this.#inputFailure.error;
  }

  async #read(messages: Messages): Promise<void> {
    const hasRoom = (): boolean =>
      this.#unanswered.length < MAX_UNANSWERED.lines && this.#characters < MAX_UNANSWERED.characters;
    try {
      for await (const message of messages) {
        const line = `${await toLine(readMessage(message))}\n`;
        this.#unanswered.push(line);
        this.#characters += line.length;
        this.#wake();
        if (!await this.#until(hasRoom)) return;
      }
    } catch (error) {
      this.#inputFailure = { error };
    }
    this.#isInputDone = true;
    this.#wake();
  }

  async *#exchangeUntilDone(): AsyncGenerator<Receipt> {
    let failingSinceMs: number | undefined;
    while (await this.#until(() => this.#unanswered.length > 0 || this.#isInputDone) && this.#unanswered.length > 0) {
      try {
        for await (const receipt of this.#exchange()) {
          failingSinceMs = undefined;
          yield receipt;
        }
      } catch (error) {
        if (this.#ended.signal.aborted) return;
        if (!(error instanceof ClientError && isPassing(error))) throw error;
        if (this.#unanswered.length === 0) continue;
        failingSinceMs ??= performance.now();
        if (performance.now() + RECONNECT_PAUSE_MS > failingSinceMs + this.transport.retryForMs) throw error;
        await pause(RECONNECT_PAUSE_MS, this.#ended.signal);
      }
    }
  }

  /** One request, from the first line that has no receipt. */
  async *#exchange(): AsyncGenerator<Receipt> {
    const answeredBefore = this.#answered;
    let written = answeredBefore;
    let isOver = false;
    const unwritten = (): number => this.#answered + this.#unanswered.length - written;
    const body = new ReadableStream<Uint8Array>({
      pull: async (controller) => {
        const goesOn = await this.#until(() => isOver || unwritten() > 0 || this.#isInputDone);
        // The node commits a chunk at a time, so lines that are ready go together.
        await pause(0);
        if (!goesOn || isOver || unwritten() === 0) return controller.close();
        const lines = this.#unanswered.slice(written - this.#answered);
        written += lines.length;
        controller.enqueue(new TextEncoder().encode(lines.join("")));
      },
    });
    const call = { path: "/v1/messages/stream", body, retryForMs: 0, signal: this.#ended.signal };
    try {
      let partLine = "";
      for await (const chunk of textChunks(this.transport, call)) {
        const lines = (partLine + chunk).split("\n");
        partLine = lines.pop()!;
        for (const line of lines) yield this.#take(JSON.parse(line), answeredBefore);
      }
      if (this.#unanswered.length > 0) throw this.transport.noAnswer();
    } finally {
      isOver = true;
      this.#wake();
    }
  }

  #take(answer: AnswerJson, answeredBefore: number): Receipt {
    if ("code" in answer) {
      // The node counts the lines of one request, and the program those of all.
      const detail = answer.detail.replace(/^Line (\d+)/, (_, line) => `Line ${answeredBefore + Number(line)}`);
      throw new ClientError(answer.code, detail, { status: answer.status });
    }
    this.#characters -= this.#unanswered.shift()!.length;
    this.#answered++;
    this.#wake();
    return toReceipt(answer);
  }

  /** Waits for the condition. False if the stream has been ended. */
  async #until(condition: () => boolean): Promise<boolean> {
    while (!this.#ended.signal.aborted && !condition()) await new Promise<void>((wake) => this.#waiters.push(wake));
    return !this.#ended.signal.aborted;
  }

  #wake(): void {
    for (const wake of this.#waiters.splice(0)) wake();
  }
}
