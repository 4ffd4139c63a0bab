import type { IncomingMessage } from "node:http";
import { hasFraming, isUpload, lengthRequired } from "./body_source.ts";
import { invalid } from "./responses.ts";

// Of two such headers `node:http` keeps the first, and a proxy in front of it may have gone by the second.
const SINGLE_HEADERS = new Set(["host", "authorization"]);
const HOST = /^[\w.~%!$&'()*+,;=:[\]-]*$/;

/** The part of a `Request` that sending a message needs. Building a real one costs more than storing the message. */
export interface RequestHead {
  readonly url: string;
  readonly headers: Pick<Headers, "get"> & Iterable<[string, string]>;
}

/** Whether this is the value of a `Host` header, as RFC 9110 has it. */
export function isHost(value: string): boolean {
  return HOST.test(value);
}

/** Refuses what `node:http` lets through although it leaves a request's meaning in doubt (RFC 9112, 3.2 and 6.1). */
export function checkHead(message: IncomingMessage): void {
  const { headers, rawHeaders, httpVersion } = message;
  const coding = headers["transfer-encoding"];
  if (coding !== undefined && (coding.toLowerCase() !== "chunked" || httpVersion !== "1.1")) {
    throw invalid("The only Transfer-Encoding is chunked, in HTTP/1.1. Send the body as it is, with Content-Length.");
  }
  if (httpVersion !== "1.1" && isUpload(message) && !hasFraming(message) && "content-type" in headers) {
    throw lengthRequired();
  }
  if (headers.host === undefined ? httpVersion === "1.1" : !isHost(headers.host)) throw invalidHead();
  const seen: string[] = [];
  for (let index = 0; index < rawHeaders.length; index += 2) {
    const name = rawHeaders[index]!.toLowerCase();
    if (seen.includes(name)) throw invalid(`The request has two ${name} headers. Send one.`);
    if (SINGLE_HEADERS.has(name)) seen.push(name);
  }
}

/** The head of a request, at almost no cost. */
export function lightHead(message: IncomingMessage): RequestHead {
  const fields = message.headers as Record<string, string>;
  return {
    url: targetOf(message),
    headers: { get: (name) => fields[name] ?? null, [Symbol.iterator]: () => Object.entries(fields).values() },
  };
}

/** The head of a request as the router takes it. It has no body: that is `Caller.body`. */
export function toRequest(message: IncomingMessage, scheme: string, signal: AbortSignal): Request {
  const { method, rawHeaders } = message;
  const target = targetOf(message);
  try {
    const headers = new Headers();
    for (let index = 0; index < rawHeaders.length; index += 2) {
      headers.append(rawHeaders[index]!, rawHeaders[index + 1]!);
    }
    const { origin } = new URL(`${scheme}://${headers.get("host") || "localhost"}`);
    return new Request(target.startsWith("/") ? origin + target : target, { method, headers, signal });
  } catch {
    throw invalidHead();
  }
}

/** The URL as it was sent. Bytes beyond ASCII, which arrive as Latin-1, become the escapes that they should have been. */
function targetOf({ url = "" }: IncomingMessage): string {
  return url.replace(/[\x80-\xff]/g, (byte) => `%${byte.charCodeAt(0).toString(16)}`);
}

function invalidHead(): Error {
  return invalid("The request's method, URL or Host header is not valid.");
}
