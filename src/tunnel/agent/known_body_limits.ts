import type { Log } from "../../base/log.ts";
import { problemText } from "../../health/problem.ts";
import type { RaisedProblems } from "../../health/raised_problems.ts";
import { bodyLimitProblem, findBodyLimit } from "./body_limit.ts";
import type { HubRoute } from "./dial.ts";

// A limit that is known is measured again after this long, so that its problem ends once it has been removed.
const RECHECK_MS = 60_000;

/** The body limit on the way to each hub. A route is measured only once a proxy on it has cut a stream. */
export class KnownBodyLimits {
  readonly #known = new Map<string, { bytes: number; measuredMs: number }>();
  readonly #suspected = new Set<string>();

  constructor(private readonly log: Log, private readonly problems?: Pick<RaisedProblems, "raise" | "clear">) {}

  /** Has the route measured before its next stream. */
  suspect(url: URL): void {
    this.#suspected.add(url.href);
  }

  /** The limit for the next stream, if there is one. Throws if it has to be measured and the hub cannot be dialled. */
  async of(route: HubRoute): Promise<number | undefined> {
    const { url, clock } = route;
    const known = this.#known.get(url.href);
    const isStale = known && clock.monotonicMs() - known.measuredMs > RECHECK_MS;
    if (!isStale && !this.#suspected.has(url.href)) return known?.bytes;
    const bytes = await findBodyLimit(route);
    this.#suspected.delete(url.href);
    const key = `proxy_body_limit ${url.origin}`;
    if (bytes === undefined) {
      this.#known.delete(url.href);
      this.problems?.clear(key);
      return undefined;
    }
    this.#known.set(url.href, { bytes, measuredMs: clock.monotonicMs() });
    if (bytes === known?.bytes) return bytes;
    const problem = bodyLimitProblem(url, bytes);
    this.log.warn("a proxy limits the request body", { problem: problemText(problem) });
    this.problems?.raise(key, problem);
    return bytes;
  }
}
