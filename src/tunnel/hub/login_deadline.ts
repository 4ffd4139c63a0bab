import type { Socket } from "node:net";
import type { Cancel, Clock } from "../../base/time/clock.ts";

/** How long a connection may stay without a logged-in stream, whatever it is sending. */
export const LOGIN_TIMEOUT_MS = 10_000;

/** Closes a connection that has carried no tunnel for `LOGIN_TIMEOUT_MS`. */
export class LoginDeadline {
  #streams = 0;
  #cancel: Cancel | undefined;

  constructor(private readonly socket: Socket, private readonly clock: Clock) {
    socket.once("close", () => this.#cancel?.());
    this.#restart();
  }

  streamOpened(): void {
    this.#streams++;
    this.#restart();
  }

  streamClosed(): void {
    this.#streams--;
    this.#restart();
  }

  #restart(): void {
    this.#cancel?.();
    if (this.#streams > 0 || this.socket.destroyed) return;
    this.#cancel = this.clock.after(LOGIN_TIMEOUT_MS, () => this.socket.destroy());
  }
}
