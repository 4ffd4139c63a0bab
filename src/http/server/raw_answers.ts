// Answers as the bytes that go on a connection, for where `node:http` does not write them.
import { Buffer } from "node:buffer";
import { STATUS_CODES } from "node:http";
import { type HttpProblem, plainProblem, type PlainResponse } from "./responses.ts";

/** The code of the error with which `node:http` gives up waiting for a request's head. */
export const HEAD_TIMEOUT = "ERR_HTTP_REQUEST_TIMEOUT";

const NOT_HTTP = {
  status: 400,
  code: "invalid_request",
  detail: "This is not a valid HTTP/1.1 request. Check its first line, its headers and its Content-Length.",
};
const REFUSALS: Record<string, Omit<HttpProblem, "title">> = {
  [HEAD_TIMEOUT]: {
    status: 408,
    code: "timeout",
    detail: "The request's headers did not come in time (limits.body_timeout). Send it again.",
  },
  HPE_HEADER_OVERFLOW: {
    status: 431,
    code: "too_large",
    detail: "The request's headers are too large (limits.max_metadata_bytes). Put more in the payload.",
  },
};

/** An answer with its status line and headers. Each of `moreHeaders` ends in CRLF. */
export function rawAnswer({ status, headers, text }: PlainResponse, moreHeaders: string): string {
  let head = `HTTP/1.1 ${status} ${STATUS_CODES[status]}\r\n`;
  for (const name in headers) head += `${name}: ${headers[name]}\r\n`;
  return `${head}content-length: ${Buffer.byteLength(text)}\r\n${moreHeaders}\r\n${text}`;
}

/** The answer with which a connection ends when no request can be read from it, by the code of the parser's error. */
export function lastAnswer(errorCode: string | undefined): string {
  const refusal = REFUSALS[errorCode ?? ""] ?? NOT_HTTP;
  return rawAnswer(plainProblem({ title: STATUS_CODES[refusal.status]!, ...refusal }), "connection: close\r\n");
}
