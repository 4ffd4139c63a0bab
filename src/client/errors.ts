/** The node refused a call, or could not be reached in time. */
export class ClientError extends Error {
  override readonly name: string = "ClientError";
  /** The API's stable code, such as `forbidden` or `store_full`; `network` if the node did not answer. */
  readonly code: string;
  /** The HTTP status, if there was an answer. */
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
