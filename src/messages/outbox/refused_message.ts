import { type ErrorCode, StowlineError } from "../../base/errors.ts";
import type { NewMessage } from "./outbox.ts";

/** A send failed because of one of its messages, which a batch can then name by its line. */
export class RefusedMessageError extends StowlineError {
  // Not a plain field, so that no log of the error can show the payload.
  readonly #refused: NewMessage;

  constructor(code: ErrorCode, text: string, refused: NewMessage) {
    super(code, text);
    this.#refused = refused;
  }

  get refused(): NewMessage {
    return this.#refused;
  }
}
