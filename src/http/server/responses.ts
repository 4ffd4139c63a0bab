import { STATUS_CODES } from "node:http";
import * as v from "valibot";
import { utf8 } from "../../base/bytes/bytes.ts";
import { type ErrorCode, messageOf, StowlineError } from "../../base/errors.ts";
import type { Log } from "../../base/log.ts";
import { about, COUNT, named, type Shape, TEXT } from "../../base/shapes.ts";

const STATUS_OF: Partial<Record<ErrorCode, number>> = {
  invalid_request: 400,
  unauthorized: 401,
  forbidden: 403,
  not_found: 404,
  method_not_allowed: 405,
  timeout: 408,
  conflict: 409,
  too_large: 413,
  idempotency_conflict: 422,
  too_many_requests: 429,
  unavailable: 503,
  locked: 503,
  store_full: 507,
};
const JSON_HEADERS = { "content-type": "application/json" };
const RETRY_AFTER_SECONDS = new Map([[429, "60"], [503, "1"], [507, "5"]]);

/** The body of an error answer: RFC 9457, with a stable `code`. */
export const PROBLEM = named(
  "Problem",
  v.object({
    title: TEXT,
    status: COUNT,
    code: about("Stable, such as invalid_request, forbidden, idempotency_conflict or store_full.", TEXT),
    detail: about("What failed and what to try, for a person.", TEXT),
  }),
);

/** An error as a caller is told of it. */
export type HttpProblem = Shape<typeof PROBLEM>;

/** A short answer that is not a `Response` yet, since making one costs more than storing a message. */
export interface PlainResponse {
  readonly status: number;
  readonly headers: Readonly<Record<string, string>>;
  readonly text: string;
}

/** An answer whose text is JSON already. */
export function plainJson(
  text: string,
  status: number,
  headers: PlainResponse["headers"] = JSON_HEADERS,
): PlainResponse {
  return { status, headers, text };
}

/** A plain answer in the form that the router returns. */
export function toResponse({ status, headers, text }: PlainResponse): Response {
  const body = utf8(text);
  return new Response(body, { status, headers: { ...headers, "content-length": String(body.length) } });
}

/** An answer with this value as JSON. */
export function json(value: unknown, status = 200, headers: Record<string, string> = {}): Response {
  return toResponse(plainJson(JSON.stringify(value), status, { ...JSON_HEADERS, ...headers }));
}

/** An answer with users' bytes, marked so that no browser takes them for a page. */
export function octets(body: Uint8Array | AsyncIterable<Uint8Array>, size: number): Response {
  const headers = {
    "content-type": "application/octet-stream",
    "content-length": String(size),
    "x-content-type-options": "nosniff",
    "cache-control": "no-store",
  };
  return new Response(body instanceof Uint8Array ? body as Uint8Array<ArrayBuffer> : ReadableStream.from(body), {
    headers,
  });
}

/** What to tell a caller about an error. It logs those that are the node's own fault. */
export function toProblem(error: unknown, log: Log): HttpProblem {
  const known = error instanceof StowlineError ? error : undefined;
  const status = (known && STATUS_OF[known.code]) ?? 500;
  if (status === 500) log.error("a request failed", { error: messageOf(error) });
  const detail = known?.message ?? "The node failed on this request. Its log says why.";
  return { title: STATUS_CODES[status]!, status, code: known?.code ?? "internal", detail };
}

/** The problem for an error, with a status other than its code's usual one. */
export function problemWith(status: number, { code, message }: StowlineError): HttpProblem {
  return { title: STATUS_CODES[status]!, status, code, detail: message };
}

/** `plainProblem`, in the form that the router returns. */
export function problemResponse(problem: HttpProblem, extraHeaders?: Record<string, string>): Response {
  return toResponse(plainProblem(problem, extraHeaders));
}

/** The answer for a problem, with the headers that its status calls for. */
export function plainProblem(problem: HttpProblem, extraHeaders: Record<string, string> = {}): PlainResponse {
  const headers: Record<string, string> = { "content-type": "application/problem+json", ...extraHeaders };
  const retryAfter = RETRY_AFTER_SECONDS.get(problem.status);
  if (retryAfter) headers["retry-after"] = retryAfter;
  if (problem.status === 401) headers["www-authenticate"] = "Bearer";
  return plainJson(JSON.stringify(problem), problem.status, headers);
}

/** The error for a request that its caller has to correct, answered with 400. */
export function invalid(message: string): StowlineError {
  return new StowlineError("invalid_request", message);
}

/** The refusal for a request beyond `limits.max_requests`. */
export function tooManyRequests(): StowlineError {
  return new StowlineError("unavailable", "Too many requests at once (limits.max_requests). Try again.");
}
