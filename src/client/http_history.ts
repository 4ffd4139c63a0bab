import { bytesIfFound, ifFound } from "./answers.ts";
import type { HistoryCalls, HistoryEntry, HistorySelection, HistoryTrail } from "./history_types.ts";
import { pathSegment } from "./http_namespace.ts";
import type { RetryingHttp } from "./transport.ts";
import type { CallOptions } from "./types.ts";

type Change = Parameters<HistoryCalls["replay"]>[0];

// The node answers a replay or a purge only when it has done all of it.
const CHANGE_MS = 3_600_000;

/** A node's history, through the HTTP API. Unknown fields are passed on for the node to refuse, and so widen no filter. */
export class HttpHistory implements HistoryCalls {
  constructor(private readonly transport: RetryingHttp) {}

  async *list(filter: HistorySelection = {}, { signal }: CallOptions = {}): AsyncGenerator<HistoryEntry> {
    const { metadata = {}, ...fields } = filter;
    const query = new URLSearchParams(JSON.parse(toApiJson(fields)));
    for (const [key, value] of Object.entries(metadata)) query.append("meta", `${key}=${value}`);
    for (;;) {
      const page = await this.transport.json<{ messages: object[]; next: string | null }>({
        path: `/v1/history?${query}`,
        signal,
      });
      yield* page.messages.map((message) => fromApiNames<HistoryEntry>(message));
      if (!page.next) return;
      query.set("cursor", page.next);
    }
  }

  async get(id: string, { signal }: CallOptions = {}): Promise<HistoryTrail | undefined> {
    const message = await ifFound(this.transport.json<object>({ path: pathOf(id), signal }));
    return message && fromApiNames<HistoryTrail>(message);
  }

  async payload(id: string, { signal }: CallOptions = {}): Promise<Uint8Array | undefined> {
    return await bytesIfFound(this.transport, { path: `${pathOf(id)}/payload`, signal });
  }

  async replay(selection: Change, { signal }: CallOptions = {}): ReturnType<HistoryCalls["replay"]> {
    // A second try would replay the messages a second time.
    const call = { path: "/v1/history/replay", body: toApiJson(selection), retryForMs: 0 };
    const { matched, replayed } = await this.transport.json<Record<"matched" | "replayed", number>>({
      ...call,
      slowMs: CHANGE_MS,
      signal,
    });
    return { matched, replayed };
  }

  async purge(selection: Omit<Change, "consumer">, { signal }: CallOptions = {}): ReturnType<HistoryCalls["purge"]> {
    const call = { path: "/v1/history/purge", body: toApiJson(selection), slowMs: CHANGE_MS, signal };
    const { matched, purged } = await this.transport.json<Record<"matched" | "purged", number>>(call);
    return { matched, purged };
  }
}

function pathOf(id: string): string {
  return `/v1/history/${pathSegment("message id", id)}`;
}

/** The fields under the API's names. A date becomes its text in ISO 8601. */
export function toApiJson(fields: object): string {
  const body = renamed(fields, (name) => name.replace(/[A-Z]/g, (letter) => `_${letter.toLowerCase()}`));
  // A metadata value that is undefined must not vanish from the filter.
  return JSON.stringify(body, function (this: object, _name, value: unknown): unknown {
    return this === body ? value ?? undefined : value ?? null;
  });
}

/** The fields of an answer under the client's names. */
export function fromApiNames<T>(fields: object): T {
  const camel = (name: string): string => name.replace(/_(.)/g, (_, letter: string) => letter.toUpperCase());
  return renamed(fields, (name) => name === "message_id" ? "id" : camel(name)) as T;
}

function renamed(fields: object, rename: (name: string) => string): object {
  return Object.fromEntries(Object.entries(fields).map(([name, value]) => [rename(name), value]));
}
