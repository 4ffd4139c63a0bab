// What the server needs from the routes that it serves, and what it gives them.
import type { Log } from "../../base/log.ts";
import type { Clock } from "../../base/time/clock.ts";
import type { Config } from "../../config/schema.ts";
import type { Incoming } from "./incoming.ts";
import type { PlainResponse } from "./responses.ts";

/** What the server, the API and the console all take from the node. */
export interface HttpDeps {
  readonly limits: Config["limits"];
  readonly clock: Clock;
  readonly log: Log;
}

/** Where a request came from. */
export interface Caller {
  readonly address: string;
}

/** What Hono's handlers get beside the request. */
export interface HttpEnv {
  Bindings: Caller;
}

/** Answers the server's requests. Each method throws when there are too many requests at once. */
export interface RequestHandler {
  handle(request: Request, caller: Caller): Promise<Response>;
  /** `POST /v1/messages`, without the cost of a `Request`. It throws whenever it refuses. */
  sendMessage(request: Incoming, caller: Caller): Promise<PlainResponse>;
  /** The same for a batch. */
  sendBatch(request: Incoming, caller: Caller): Promise<PlainResponse>;
}
