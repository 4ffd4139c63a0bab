import type { Socket } from "node:net";
import { Duplex } from "node:stream";
import pg from "pg";
import { serialize } from "pg-protocol";
import { errnoOf, messageOf, StowlineError } from "../../../base/errors.ts";
import { type Address, formatAddress, isLoopback } from "../../../base/text/address.ts";
import { readTextFile } from "../../../base/text/text.ts";
import { canonicalHost } from "../../../net/address.ts";
import { dial } from "../../../net/dial.ts";
import { readCaFile, readCertificateFile, readKeyFile } from "../../../net/tls/certificate_files.ts";
import { awaitHandshake, startTls, type TlsOptions } from "../../../net/tls/handshake.ts";
import type { PostgresSettings } from "./protocol.ts";

const DIAL_TIMEOUT_MS = 3000;
const LOGIN_TIMEOUT_MS = 10_000;
// The server knows no such role or database, or has refused the login.
const REFUSED = /^(28...|3D000)$/;

/** A connection that has logged in. */
export interface PostgresLogin {
  readonly client: pg.Client;
  readonly socket: Socket;
  /** Takes the socket from the client, which must be idle and is of no use afterwards. */
  detach(): void;
  close(): void;
}

/** Connects to one host. With TLS, nothing of the login is sent until the certificate guard has passed. */
export async function logIn(address: Address, settings: PostgresSettings, name: string): Promise<PostgresLogin> {
  const label = `PostgreSQL at ${formatAddress(address)}`;
  const tls = tlsFor(address, settings);
  const password = settings.passwordFile &&
    readTextFile(settings.passwordFile, "invalid_config", "Put it there, or correct cluster.password_file.").trim();
  const { socket: raw } = await dial({ ...address, timeoutMs: DIAL_TIMEOUT_MS });
  const late = Promise.withResolvers<never>();
  const timer = setTimeout(() => late.reject(new Error(`${label} does not answer a login.`)), LOGIN_TIMEOUT_MS);
  try {
    const socket = tls ? await Promise.race([secure(raw, address, label, tls), late.promise]) : raw;
    const { stream, detach } = streamOver(socket);
    const { user, database } = settings.url;
    const client = new pg.Client({
      stream: () => stream,
      host: address.host,
      user,
      database,
      password: () => password || lacksPassword(label),
      ssl: false,
      application_name: name,
    });
    await Promise.race([client.on("error", () => {}).connect(), late.promise]);
    const close = (): void => {
      // The goodbye keeps a complaint out of the server's log.
      if (socket.writable) socket.write(serialize.end());
      socket.destroy();
      raw.destroy();
    };
    return { client, socket, detach, close };
  } catch (cause) {
    raw.destroy();
    if (cause instanceof StowlineError) throw cause;
    if (!REFUSED.test(errnoOf(cause) ?? "")) throw new StowlineError("unavailable", `${label}: ${messageOf(cause)}`);
    const advice = "Check cluster.url, cluster.password_file and the server's pg_hba.conf.";
    throw new StowlineError("invalid_config", `${label} refused the login: ${messageOf(cause)}. ${advice}`);
  } finally {
    clearTimeout(timer);
  }
}

function tlsFor({ host }: Address, { url, caFile, certFile, keyFile, plaintext }: PostgresSettings): TlsOptions | null {
  if (!url.asksForTls && !caFile && !certFile && (plaintext || isLoopback(host))) return null;
  return {
    trust: { kind: "ca", caPem: caFile && readCaFile(caFile, "cluster.ca_file") },
    caSetting: "cluster.ca_file",
    certPem: certFile && readCertificateFile(certFile, "cluster.tls_cert_file"),
    keyPem: keyFile && readKeyFile(keyFile, "cluster.tls_key_file"),
  };
}

async function secure(raw: Socket, address: Address, label: string, tls: TlsOptions): Promise<Socket> {
  raw.write(serialize.requestSsl());
  const answer = await new Promise<Uint8Array>((resolve, reject) => {
    raw.once("data", resolve).once("close", () => reject(new Error("it closed the connection")));
  });
  // Anything behind the one letter would pass for a part of the encrypted stream.
  if (String.fromCharCode(...answer.subarray(0, 2)) !== "S") {
    const advice = "Set `ssl = on` there, or on a network you trust set cluster.plaintext = true.";
    throw new StowlineError("tls", `${label} offers no TLS. ${advice}`);
  }
  const host = canonicalHost(address.host);
  const socket = startTls(raw, host, tls).on("error", () => {});
  await awaitHandshake(socket, host, label, tls);
  return socket;
}

/** The client wants to open its own socket. This stands in for one. */
function streamOver(socket: Socket): { stream: Duplex; detach(): void } {
  const stream = new Duplex({ read(): void {}, write: (chunk, _encoding, done) => void socket.write(chunk, done) });
  const pass = (chunk: Uint8Array): void => void stream.push(chunk);
  socket.on("data", pass).once("close", () => setTimeout(() => stream.destroy()));
  Object.assign(stream, { setNoDelay: () => {}, connect: () => queueMicrotask(() => stream.emit("connect")) });
  return { stream, detach: () => void socket.off("data", pass) };
}

function lacksPassword(label: string): never {
  throw new StowlineError("invalid_config", `${label} asks for a password. Set cluster.password_file.`);
}
