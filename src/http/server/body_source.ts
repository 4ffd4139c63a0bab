// Where the bytes of a body come from: the short cut has them all, and `node:http` has them as they arrive.
import type { IncomingMessage, ServerResponse } from "node:http";
import { noteBuffered } from "../../base/bytes/garbage.ts";
import { StowlineError } from "../../base/errors.ts";
import type { Clock } from "../../base/time/clock.ts";
import { invalid } from "./responses.ts";

/** The bytes of one body, with no limits applied. */
export interface BodySource {
  /** The whole body, if it came with the head. */
  readonly arrived?: Uint8Array;
  /** Whether the sender has sent it all. */
  readonly isComplete: boolean;
  /** Tells a sender that waits for `100 Continue` to go on. */
  invite(): void;
  /** What has come since the last call. Throws if the rest will never come. */
  read(): Uint8Array | "waiting" | "ended";
  /** Calls the listener once `read` may have something new to say. */
  onceChanged(listener: () => void): void;
}

/** A body that came whole with its head. */
export class ArrivedBody implements BodySource {
  readonly isComplete = true;
  #wasRead = false;

  constructor(readonly arrived: Uint8Array) {}

  invite(): void {}

  read(): Uint8Array | "ended" {
    if (this.#wasRead) return "ended";
    this.#wasRead = true;
    return this.arrived;
  }

  onceChanged(listener: () => void): void {
    listener();
  }
}

/** A body as `node:http` receives it. The socket is read only as fast as this is. */
export class ArrivingBody implements BodySource {
  #listener: (() => void) | undefined;
  #isListening = false;
  #failure: Error | undefined;
  /** Set for a request without a length, until it is clear that no stray body came behind its head. */
  #isInDoubt: boolean;

  constructor(
    private readonly message: IncomingMessage,
    private readonly response: ServerResponse,
    private expectsContinue: boolean,
    private readonly clock: Clock,
  ) {
    this.#isInDoubt = !hasFraming(message);
  }

  get isComplete(): boolean {
    return this.message.complete;
  }

  /** Whether the rest of the body will never come. */
  get hasFailed(): boolean {
    return this.#failure !== undefined || this.message.socket.destroyed;
  }

  invite(): void {
    if (this.expectsContinue) this.response.writeContinue();
    this.expectsContinue = false;
  }

  read(): Uint8Array | "waiting" | "ended" {
    if (this.#isInDoubt) return "waiting";
    const chunk: Uint8Array | null = this.message.read();
    if (chunk) return new Uint8Array(chunk.buffer, chunk.byteOffset, chunk.length);
    if (this.#failure) throw this.#failure;
    // Nobody would get the answer, so the sender has to send it again in any case.
    if (this.message.socket.destroyed) throw cutOff();
    return this.message.complete ? "ended" : "waiting";
  }

  onceChanged(listener: () => void): void {
    this.#listener = listener;
    if (this.#isInDoubt) {
      this.clock.soon(() => {
        this.#isInDoubt = false;
        this.#notify();
      });
    } else if (!this.#isListening) {
      this.#isListening = true;
      this.message.on("readable", this.#notify).on("close", this.#notify);
    }
  }

  /** Takes note that the next bytes on the connection are not HTTP. Returns whether that is this request's fault. */
  failIfAtFault(hasEnded: boolean): boolean {
    if (!this.message.complete) this.#failure = hasEnded ? cutOff() : badChunks();
    else if (!hasEnded && this.#isInDoubt && isUpload(this.message)) this.#failure = lengthRequired();
    this.#notify();
    return this.#failure !== undefined;
  }

  /** Throws the rest away as it comes, so that its sender can finish. */
  discard(onData: () => void): void {
    this.#failure ??= cutOff();
    this.#notify();
    this.message.off("readable", this.#notify).on("data", (chunk: Uint8Array) => {
      noteBuffered(chunk.length);
      onData();
    }).resume();
  }

  readonly #notify = (): void => {
    const listener = this.#listener;
    this.#listener = undefined;
    listener?.();
  };
}

/** Whether the head says where its body ends. */
export function hasFraming({ headers }: IncomingMessage): boolean {
  return "content-length" in headers || "transfer-encoding" in headers;
}

/** Whether the method is one that has a body. */
export function isUpload({ method }: IncomingMessage): boolean {
  return method === "POST" || method === "PUT";
}

/** The refusal of a body whose end cannot be told. */
export function lengthRequired(): StowlineError {
  return invalid("The request does not say how long its body is, and nothing was stored. Send Content-Length.");
}

function badChunks(): StowlineError {
  return invalid(
    "The body is not in valid chunks, and nothing was stored. Send Content-Length, or correct the chunks.",
  );
}

/** The refusal of a body that ends early. A sender that is still there to read it should retry. */
export function cutOff(): StowlineError {
  return new StowlineError("unavailable", "The body was cut off, and nothing was stored. Send it again.");
}
