import { ClientError } from "./errors.ts";
import type { ClientOptions } from "./types.ts";

// 502 and 504 come from a proxy whose node is restarting.
const PASSING_STATUSES = new Set([408, 429, 502, 503, 504, 507]);
const FIRST_PAUSE_MS = 100;
const MAX_PAUSE_MS = 5000;
const MAX_TIMER_MS = 2 ** 31 - 1;

/** One request to the API, and the rules for repeating it. */
export interface ApiCall {
  readonly path: string;
  /** The default is POST with a body, and GET without. */
  readonly method?: "PUT" | "DELETE";
  /** A stream can be read once, so a call with one must not be repeated. */
  readonly body?: string | Blob | ReadableStream<Uint8Array>;
  readonly headers?: Readonly<Record<string, string>>;
  /** Added to the timeout. */
  readonly slowMs?: number;
  readonly retryForMs?: number;
  /** Ends the call at once. */
  readonly signal?: AbortSignal;
  /** Lets the try under way finish, and allows no other. */
  readonly lastTry?: AbortSignal;
  readonly onRetry?: (error: ClientError) => void;
}

type Outcome<T> = { value: T } | { error: ClientError; retryAfterMs?: number };

/** Repeats calls that failed for a passing reason. Every call that it is given must be safe to repeat. */
export class RetryingHttp {
  /** How long a call goes on trying, unless it says otherwise. */
  readonly retryForMs: number;
  readonly #url: string;
  readonly #authorization: string;
  readonly #timeoutMs: number;

  constructor({ url, token, retryForMs = 60_000, timeoutMs = 30_000 }: ClientOptions) {
    if (!URL.canParse(url) || !/^https?:\/\/[^@?#]+$/i.test(url)) {
      throw new TypeError("url must be the node's API, such as http://127.0.0.1:7400.");
    }
    if (typeof token !== "string" || !/^[!-~]+$/.test(token.trim())) {
      throw new TypeError("token must be one from `stowline peer add`.");
    }
    this.#url = url.replace(/\/+$/, "");
    this.#authorization = `Bearer ${token.trim()}`;
    this.retryForMs = retryForMs;
    this.#timeoutMs = timeoutMs;
  }

  /** Makes the call, and parses its answer as JSON. */
  json<T>(call: ApiCall): Promise<T> {
    return this.call(call, (response) => response.json() as Promise<T>);
  }

  /**
   * Makes the call, and gives a good answer to `read`. That is part of the try, so an answer that is cut off is asked
   * for again.
   */
  async call<T>(call: ApiCall, read: (response: Response) => Promise<T>): Promise<T> {
    const deadlineMs = performance.now() + (call.retryForMs ?? this.retryForMs);
    for (let pauseMs = FIRST_PAUSE_MS;; pauseMs = Math.min(2 * pauseMs, MAX_PAUSE_MS)) {
      call.signal?.throwIfAborted();
      const outcome = await this.#try(call, read);
      if ("value" in outcome) return outcome.value;
      call.signal?.throwIfAborted();
      const { error, retryAfterMs = 0 } = outcome;
      const waitMs = Math.max(retryAfterMs, pauseMs * (0.5 + Math.random() / 2));
      if (!isPassing(error) || call.lastTry?.aborted || performance.now() + waitMs > deadlineMs) throw error;
      call.onRetry?.(error);
      await pause(waitMs, call.signal ?? call.lastTry);
    }
  }

  /** The error for a connection that could not be made, or broke. */
  noAnswer(cause?: unknown): ClientError {
    const message = `The node at ${this.#url} did not answer. Check that it runs, and api.listen in its config.`;
    return new ClientError("network", message, { cause });
  }

  async #try<T>(
    { path, method, body, headers, slowMs = 0, signal }: ApiCall,
    read: (response: Response) => Promise<T>,
  ): Promise<Outcome<T>> {
    const ended = new AbortController();
    const end = (): void => ended.abort(new Error("no answer in time"));
    const timer = setTimeout(end, Math.min(this.#timeoutMs + slowMs, MAX_TIMER_MS));
    signal?.addEventListener("abort", end);
    try {
      const response = await fetch(this.#url + path, {
        method: method ?? (body === undefined ? "GET" : "POST"),
        // Node takes a stream only with this.
        ...{ duplex: "half" },
        headers: { ...headers, authorization: this.#authorization },
        body,
        // A redirect would turn a POST into a GET.
        redirect: "error",
        signal: ended.signal,
      });
      if (response.ok) return { value: await read(response) };
      return { error: await refusal(response), retryAfterMs: retryAfterOf(response) };
    } catch (cause) {
      return { error: this.noAnswer(cause) };
    } finally {
      clearTimeout(timer);
      signal?.removeEventListener("abort", end);
    }
  }
}

/** Whether the same call may succeed later. */
export function isPassing({ code, status }: ClientError): boolean {
  return code === "network" || PASSING_STATUSES.has(status!);
}

async function refusal(response: Response): Promise<ClientError> {
  const { status } = response;
  const problem = await response.json().catch(() => null) as { code?: string; detail?: string } | null;
  const detail = problem?.detail ?? `HTTP ${status} came from something other than a node. Check the url.`;
  return new ClientError(problem?.code ?? "http", detail, { status });
}

function retryAfterOf({ headers }: Response): number | undefined {
  const text = headers.get("retry-after") ?? "";
  return (/^\d+$/.test(text) ? Number(text) * 1000 : Date.parse(text) - Date.now()) || undefined;
}

/** Waits for the duration. Ends early, without an error, when the signal aborts. */
export function pause(durationMs: number, signal?: AbortSignal): Promise<void> {
  return new Promise((resolve) => {
    if (signal?.aborted) return resolve();
    const end = (): void => {
      clearTimeout(timer);
      signal?.removeEventListener("abort", end);
      resolve();
    };
    const timer = setTimeout(end, Math.min(durationMs, MAX_TIMER_MS));
    signal?.addEventListener("abort", end);
  });
}
