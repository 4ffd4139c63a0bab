// What the server needs from the routes that it serves, and what it gives them.
import type { Log } from "../../base/log.ts";
import type { Clock } from "../../base/time/clock.ts";
import type { Config } from "../../config/schema.ts";
import type { RequestBody } from "./body.ts";
import type { RequestHead } from "./head.ts";
import type { MemoryShare } from "./memory_budget.ts";
import type { PlainResponse } from "./responses.ts";

/** What the server, the API and the console all take from the node. */
export interface HttpDeps {
  readonly limits: Config["limits"];
  readonly clock: Clock;
  readonly log: Log;
}

/** What a handler gets beside the head of a request. */
export interface Caller {
  /** Where the request came from. */
  readonly address: string;
  readonly body: RequestBody;
  /** Its body is counted here as it is read. A route adds whatever else is large, such as its answer. */
  readonly memory: MemoryShare;
}

/** What Hono's handlers get beside the request. */
export interface HttpEnv {
  Bindings: Caller;
}

/** Answers the server's requests. Each method throws when there are too many requests at once. */
export interface RequestHandler {
  handle(request: Request, caller: Caller): Promise<Response>;
  /** `POST /v1/messages`, without the cost of a `Request`. It throws whenever it refuses. */
  sendMessage(request: RequestHead, caller: Caller): Promise<PlainResponse>;
  /** The same for a batch. */
  sendBatch(request: RequestHead, caller: Caller): Promise<PlainResponse>;
}
