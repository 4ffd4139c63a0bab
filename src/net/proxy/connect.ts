import { Buffer } from "node:buffer";
import type { Socket } from "node:net";
import { messageOf, StowlineError } from "../../base/errors.ts";
import { waitOn } from "../socket_wait.ts";

const MAX_HEADER_BYTES = 16 * 1024;

/** Asks the proxy at the other end of `socket` for a tunnel to `target` (`host:port`). */
export async function requestTunnel(socket: Socket, proxy: URL, target: string): Promise<void> {
  const authorization = proxy.username || proxy.password ? `Proxy-Authorization: Basic ${credentials(proxy)}\r\n` : "";
  socket.write(`CONNECT ${target} HTTP/1.1\r\nHost: ${target}\r\n${authorization}\r\n`);
  const header = await readHeader(socket).catch((cause: unknown) => {
    throw new StowlineError(
      "proxy",
      `The proxy ${proxy.host} gave no usable answer to CONNECT: ${messageOf(cause)}. ` +
        "Check its port, and whether it is http:// or https://.",
      { cause },
    );
  });
  // Only the number is used. The proxy's own words could repeat the credentials.
  const status = Number(header.split(" ", 2)[1]?.slice(0, 3));
  if (status >= 200 && status < 300) return;
  throw new StowlineError("proxy", `The proxy ${proxy.host} ${explain(status, header, target, authorization !== "")}`);
}

function explain(status: number, header: string, target: string, sentCredentials: boolean): string {
  if (status === 407) {
    if (/^proxy-authenticate:/im.test(header) && !/^proxy-authenticate:(.*,)?\s*basic\b/im.test(header)) {
      return "requires authentication (407), but not Basic, the only kind supported. " +
        "Ask for Basic or an exception, or go through a local relay such as Cntlm.";
    }
    return sentCredentials
      ? "refused the user name and password (407). Check them, and percent-encode any punctuation in the proxy's URL."
      : "requires authentication (407). Write its URL as http://USER:PASSWORD@HOST:PORT.";
  }
  return status >= 500
    ? `could not reach ${target} (${status}). Check that the server is running, and reachable from the proxy.`
    : `refused a tunnel to ${target} (${status}). Ask for CONNECT to be allowed to that host and port.`;
}

function readHeader(socket: Socket): Promise<string> {
  let text = "";
  return waitOn(socket, "readable", () => {
    for (let chunk: Buffer | null = socket.read(); chunk !== null; chunk = socket.read()) {
      text += chunk.toString("latin1");
      if (text.length >= 12 && !/^HTTP\/1\.[01] \d{3}/.test(text)) throw new Error("it is not HTTP");
      const header = /^HTTP.{8}[^]*?\n\r?\n/.exec(text.slice(0, MAX_HEADER_BYTES))?.[0];
      if (header !== undefined) {
        // A server that speaks first can share a packet with the header.
        if (text.length > header.length) socket.unshift(Buffer.from(text.slice(header.length), "latin1"));
        return header;
      }
      if (text.length >= MAX_HEADER_BYTES) throw new Error(`its header is over ${MAX_HEADER_BYTES} bytes`);
    }
    return undefined;
  });
}

/** Decoded byte by byte, since `decodeURIComponent` throws on a bare % and on anything but UTF-8. */
function credentials({ username, password }: URL): string {
  const decode = (_: string, hex: string): string => String.fromCharCode(parseInt(hex, 16));
  return btoa(`${username}:${password}`.replace(/%([0-9a-f]{2})/gi, decode));
}
