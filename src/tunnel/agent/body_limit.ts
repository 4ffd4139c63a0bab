// A tunnel is one endless request, and a proxy such as nginx cuts a request at a set size, by a reset that names no cause.
import { type ClientHttp2Session, constants } from "node:http2";
import { KIB, MIB } from "../../base/bytes/bytes.ts";
import { formatSize } from "../../base/text/units.ts";
import { fault, notice, type Problem } from "../../health/problem.ts";
import { dialHub, type HubRoute, openPath, startHttp2 } from "./dial.ts";

// A limit above this costs a reconnect too seldom to matter.
const MAX_LIMIT_KIB = MIB;
const NGINX_DEFAULT_KIB = KIB;
// Room for a chunk of a large message, and for what goes before it.
const WORKABLE_BYTES = 128 * KIB;
/** The HTTP status with which a proxy refuses a body. */
export const CONTENT_TOO_LARGE = 413;

/**
 * The largest request body that the route lets through, to the KiB, or undefined if it shows no limit. It sends no body
 * and no token: a proxy answers 413 to the mere `content-length`, and a hub answers 415. Throws what `dial` throws.
 */
export async function findBodyLimit(route: HubRoute): Promise<number | undefined> {
  const { url, clock, timeoutMs, signal } = route;
  const { socket } = await dialHub(route, "grpc");
  const hangUp = (): void => {
    socket.destroy();
  };
  signal?.addEventListener("abort", hangUp);
  try {
    const { session } = startHttp2(url, socket);
    return await searchLimit((kib) => {
      const cancel = clock.after(timeoutMs, hangUp);
      return isTooLarge(session, url, kib * KIB).finally(cancel);
    });
  } catch {
    // What does not answer the question may still carry a tunnel.
    return undefined;
  } finally {
    signal?.removeEventListener("abort", hangUp);
    hangUp();
  }
}

/** The limit in words. It is a fault only where some frames cannot pass at all. */
export function bodyLimitProblem(url: URL, limitBytes: number): Problem {
  const cause = `A proxy in front of ${url.origin} has a request body limit of ${formatSize(limitBytes)}.`;
  const nextStep = "Remove the limit. In nginx, set `client_max_body_size 0;` beside grpc_pass.";
  return limitBytes < WORKABLE_BYTES
    ? fault("proxy_body_limit", `${cause} Messages that do not fit below it wait.`, nextStep)
    : notice(
      "proxy_body_limit",
      `${cause} The agent reconnects each time it has sent that much, which is slower.`,
      nextStep,
    );
}

async function searchLimit(isRefused: (kib: number) => Promise<boolean>): Promise<number | undefined> {
  if (!await isRefused(MAX_LIMIT_KIB)) return undefined;
  const guesses = [NGINX_DEFAULT_KIB, NGINX_DEFAULT_KIB + 1];
  let passes = 0;
  let refused = MAX_LIMIT_KIB;
  while (refused - passes > 1) {
    const kib = guesses.find((guess) => guess > passes && guess < refused) ?? Math.floor((passes + refused) / 2);
    if (await isRefused(kib)) refused = kib;
    else passes = kib;
  }
  return passes * KIB;
}

function isTooLarge(session: ClientHttp2Session, url: URL, bytes: number): Promise<boolean> {
  return new Promise((resolve, reject) => {
    const stream = session.request({ ":method": "POST", ":path": openPath(url), "content-length": bytes });
    stream.on("error", reject).once("close", () => reject(new Error("No answer came.")));
    stream.once("response", (headers) => {
      resolve(Number(headers[":status"]) === CONTENT_TOO_LARGE);
      stream.resume().close(constants.NGHTTP2_CANCEL);
    });
  });
}
