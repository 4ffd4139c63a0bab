// The client and the embedded node are bundled apart, each with its own copy of these classes. The marks let
// `instanceof` hold across the two.
const CLIENT_ERROR = Symbol.for("stowline.ClientError");
const DEAD_LETTER = Symbol.for("stowline.DeadLetter");

/** The node refused a call, or could not be reached in time. */
export class ClientError extends Error {
  override readonly name: string = "ClientError";
  /** The API's stable code, such as `forbidden` or `store_full`; `network` if the node did not answer. */
  readonly code: string;
  /** The HTTP status, if there was an answer over HTTP. */
  readonly status: number | undefined;

  constructor(code: string, message: string, options: { status?: number; cause?: unknown } = {}) {
    super(message, options);
    this.code = code;
    this.status = options.status;
  }
}

/** Thrown by a handler for a message that no retry can help. Its text becomes the dead letter's reason. */
export class DeadLetter extends Error {
  override readonly name: string = "DeadLetter";
}

recogniseByMark(ClientError, CLIENT_ERROR);
recogniseByMark(DeadLetter, DEAD_LETTER);

function recogniseByMark(errorClass: { prototype: Error }, mark: symbol): void {
  Object.defineProperty(errorClass.prototype, mark, { value: true });
  Object.defineProperty(errorClass, Symbol.hasInstance, {
    value(this: unknown, value: unknown): boolean {
      // A program's subclass inherits this method, and keeps the usual test.
      if (this !== errorClass) return Function.prototype[Symbol.hasInstance].call(this, value);
      return value instanceof Error && mark in value;
    },
  });
}
