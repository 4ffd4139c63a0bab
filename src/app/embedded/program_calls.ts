import { StowlineError } from "../../base/errors.ts";
import { ClientError } from "../../client/errors.ts";

/** The name under which an embedding program is audited, and owns its idempotency keys. */
export const PROGRAM = "program";

/** The node's own error as the client would report it. Any other is left as it is. */
export function asClientError(error: unknown): unknown {
  return error instanceof StowlineError ? new ClientError(error.code, error.message, { cause: error }) : error;
}

/** The way from a program into its node. It turns errors into the client's, and lets calls end before the node does. */
export class ProgramCalls {
  readonly #underWay = new Set<Promise<unknown>>();
  #isClosed = false;

  /** Makes a synchronous call. */
  now<T>(call: () => T): T {
    if (this.#isClosed) throw new ClientError("unavailable", "This node has been stopped. Start it again.");
    try {
      return call();
    } catch (error) {
      throw asClientError(error);
    }
  }

  /** Makes an asynchronous call, which `close` waits for. */
  async run<T>(call: () => Promise<T>): Promise<T> {
    const result = this.now(call);
    this.#underWay.add(result);
    try {
      return await result;
    } catch (error) {
      throw asClientError(error);
    } finally {
      this.#underWay.delete(result);
    }
  }

  /** Goes through a list that is read from the store step by step. */
  *each<T>(list: () => Iterator<T>): Generator<T> {
    const items = this.now(list);
    for (let next = this.now(() => items.next()); !next.done; next = this.now(() => items.next())) yield next.value;
  }

  /** Refuses later calls, and waits for those under way. */
  async close(): Promise<void> {
    this.#isClosed = true;
    await Promise.allSettled(this.#underWay);
  }
}
