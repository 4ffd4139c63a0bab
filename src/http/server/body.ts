import { collect, KIB } from "../../base/bytes/bytes.ts";
import { StowlineError } from "../../base/errors.ts";
import { formatSize } from "../../base/text/units.ts";
import type { HttpDeps } from "./handler.ts";
import type { Incoming } from "./incoming.ts";
import { invalid } from "./responses.ts";

/** Up to this, a body is read in one call, which is much cheaper than a stream. */
export const SMALL_BODY_BYTES = 128 * KIB;
// Each byte buys a sender this much time, so one that trickles below 1 KB/s runs out as one that stalls does.
const CREDIT_MS_PER_BYTE = 1;

type BodyDeps = Pick<HttpDeps, "clock" | "limits">;

export interface BodyLimit {
  readonly maxBytes: number;
  /** Ends the sentence "The body is larger than N …". */
  readonly advice: string;
}

export function declaredSize(request: Incoming): number | undefined {
  const length = request.headers.get("content-length");
  return length === null ? undefined : Number(length);
}

export function readBody(request: Incoming, deps: BodyDeps, limit: BodyLimit): Promise<Uint8Array> {
  const size = declaredSize(request) ?? Infinity;
  if (size > Math.min(SMALL_BODY_BYTES, limit.maxBytes)) return collect(streamBody(request, deps, limit));
  checkEncoding(request);
  return request.arrived ? request.bytes() : within(deps, deps.limits.body_timeout, request.bytes());
}

/** Refuses a body that is too large before reading it if its length is declared, and one that comes too slowly. */
export async function* streamBody(request: Incoming, deps: BodyDeps, limit: BodyLimit): AsyncGenerator<Uint8Array> {
  const { clock, limits } = deps;
  const checkSize = (size: number): void => {
    if (size <= limit.maxBytes) return;
    throw new StowlineError("too_large", `The body is larger than ${formatSize(limit.maxBytes)} ${limit.advice}`);
  };
  checkEncoding(request);
  checkSize(declaredSize(request) ?? 0);
  const reader = request.body?.getReader();
  using _rest = { [Symbol.dispose]: (): void => void reader?.cancel().catch(() => {}) };
  for (let size = 0, creditMs = limits.body_timeout; reader;) {
    // Only time spent waiting for the sender counts, not time spent storing what it sent.
    const waitingSinceMs = clock.monotonicMs();
    const { done, value } = await within(deps, creditMs, reader.read());
    if (done) return;
    checkSize(size += value.length);
    creditMs = Math.min(
      limits.body_timeout,
      creditMs - (clock.monotonicMs() - waitingSinceMs) + value.length * CREDIT_MS_PER_BYTE,
    );
    yield value;
  }
}

// Stored as it came, it would reach its consumer compressed, and with nothing to say so.
function checkEncoding(request: Incoming): void {
  const encoding = request.headers.get("content-encoding");
  if (encoding && encoding !== "identity") throw invalid("Content-Encoding is not supported. Send the body as it is.");
}

function within<T>({ clock }: BodyDeps, timeoutMs: number, reading: Promise<T>): Promise<T> {
  return new Promise((resolve, reject) => {
    const cancel = clock.after(Math.max(0, timeoutMs), () => {
      reject(
        new StowlineError("timeout", "The body stalled (limits.body_timeout), and nothing was stored. Send it again."),
      );
    });
    reading.then((value) => {
      cancel();
      resolve(value);
    }, () => {
      cancel();
      // A sender that is still there to read this was cut off by the node, and should retry.
      reject(new StowlineError("unavailable", "The body was cut off, and nothing was stored. Send it again."));
    });
  });
}
