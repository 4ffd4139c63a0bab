import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { once } from "node:events";
import http2, { type Http2SecureServer } from "node:http2";
import type { AddressInfo, Server, Socket } from "node:net";
import tls, { type TLSSocket } from "node:tls";
import { type ErrorCode, messageOf, StowlineError } from "../../src/base/errors.ts";
import { clientFingerprint, type Trust } from "../../src/net/tls/certificate_guard.ts";
import { dial, type Dialled, type DialOptions } from "../../src/net/dial.ts";

export interface Identity {
  certPem: string;
  keyPem: string;
}

export interface Listening<S extends Server = Server> extends AsyncDisposable {
  server: S;
  port: number;
}

export async function listen<S extends Server>(server: S, host = "127.0.0.1"): Promise<Listening<S>> {
  const sockets: Socket[] = [];
  server.on("connection", (socket: Socket) => sockets.push(socket.on("error", () => {})));
  await once(server.listen(0, host), "listening");
  return {
    server,
    port: (server.address() as AddressInfo).port,
    async [Symbol.asyncDispose](): Promise<void> {
      for (const socket of sockets) socket.destroy();
      await new Promise((resolve) => server.close(resolve));
    },
  };
}

export function pin(...certificates: { fingerprint: string }[]): Trust {
  return { kind: "pin", fingerprints: certificates.map(({ fingerprint }) => fingerprint) };
}

export function ca(...certificates: { certPem: string }[]): Trust {
  return { kind: "ca", caPem: certificates.map(({ certPem }) => certPem).join("") };
}

export function dialLocal(port: number, options: Partial<DialOptions> = {}): Promise<Dialled> {
  return dial({ host: "localhost", port, timeoutMs: 5000, ...options });
}

export async function failure(attempt: Promise<unknown>, code: ErrorCode, message: RegExp): Promise<StowlineError> {
  const error = await attempt.then(() => "success", (reason: unknown) => reason);
  assert.ok(error instanceof StowlineError, `expected a ${code} error, got ${messageOf(error)}`);
  assert.match(error.message, message);
  assert.equal(error.code, code);
  return error;
}

/** Dials a server that presents `identity`, sends a token if the dial succeeds, and reports what the server read. */
async function sendToken(
  identity: Identity,
  options: Partial<DialOptions>,
): Promise<{ dialled: Promise<Dialled>; received: string }> {
  await using listening = await listen(tls.createServer({ cert: identity.certPem, key: identity.keyPem }));
  const closed = Promise.withResolvers<void>();
  let received = "";
  listening.server.on("tlsClientError", () => closed.resolve()).on("secureConnection", (socket) => {
    socket.on("data", (chunk) => received += chunk).on("error", () => {}).on("close", () => closed.resolve());
  });
  const dialled = dialLocal(listening.port, options);
  await dialled.then(({ socket }) => socket.end("token").resume(), () => {});
  await closed.promise;
  return { dialled, received };
}

export async function assertAccepted(
  identity: Identity,
  trust: Trust | Trust[],
  options: Partial<DialOptions> = {},
): Promise<Dialled["certificate"]> {
  const { dialled, received } = await sendToken(identity, { tls: { trust }, ...options });
  const { socket, certificate } = await dialled;
  socket.destroy();
  assert.equal(received, "token");
  return certificate;
}

export async function assertRefused(
  identity: Identity,
  trust: Trust | Trust[],
  message: RegExp,
  options: Partial<DialOptions> = {},
): Promise<void> {
  const { dialled, received } = await sendToken(identity, { tls: { trust }, ...options });
  await failure(dialled, "tls", message);
  assert.equal(received, "");
}

/** Set up as a hub is. It answers with the client's fingerprint, `none` or the refusal, padded to 100 kB. */
export function startHub({ certPem, keyPem }: Identity): Promise<Listening<Http2SecureServer>> {
  const server = http2.createSecureServer({ cert: certPem, key: keyPem, requestCert: true, rejectUnauthorized: false });
  server.on("stream", (stream) => {
    let answer: string;
    try {
      answer = clientFingerprint(stream.session?.socket as TLSSocket) ?? "none";
    } catch (error) {
      answer = error instanceof StowlineError ? `${error.code}: ${error.message}` : String(error);
    }
    stream.on("error", () => {}).respond({ ":status": 200 });
    stream.end(answer.padEnd(100_000));
  });
  return listen(server);
}

/** Makes two HTTP/2 requests over the socket, checks that `bytesRead` follows them, and closes it. */
export async function askHub({ socket }: Dialled): Promise<string> {
  const session = http2.connect("https://localhost", { createConnection: () => socket }).on("error", () => {});
  try {
    let body = "";
    for (let round = 0; round < 2; round++) {
      const before = socket.bytesRead;
      body = Buffer.concat(await session.request({ ":path": "/" }).toArray()).toString();
      assert.ok(socket.bytesRead - before >= 100_000);
    }
    return body.trim();
  } finally {
    // Not `session.destroy()`: a GOAWAY after a finished stream can make the runtime read freed memory.
    socket.destroy();
  }
}
