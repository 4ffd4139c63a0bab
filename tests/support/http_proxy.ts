import { Buffer } from "node:buffer";
import { once } from "node:events";
import net, { type AddressInfo, type Socket } from "node:net";
import tls from "node:tls";
import { makeLeaf, type TestCertificate } from "./certificates.ts";

export interface ProxyOptions {
  /** Answers 407 to anything else. */
  auth?: { user: string; password: string };
  /** Ends each tunnel's TLS with a certificate from this CA, as an inspecting proxy does. */
  resignWith?: TestCertificate;
  /** Makes it an https:// proxy. */
  certificate?: TestCertificate;
}

export interface HttpProxy extends AsyncDisposable {
  /** With the credentials, if it asks for any. */
  url: URL;
  /** The `host:port` of each tunnel that was granted. */
  tunnels: string[];
  /** How many of the clients' bytes re-signing has let it read. */
  readonly decryptedBytes: number;
  close(): Promise<void>;
}

/** A CONNECT proxy. Whatever host is asked for, it connects to that port on loopback, so any name will do. */
export async function startHttpProxy({ auth, resignWith, certificate }: ProxyOptions = {}): Promise<HttpProxy> {
  const expected = auth && `Basic ${Buffer.from(`${auth.user}:${auth.password}`).toString("base64")}`;
  const sockets = new Set<Socket>();
  const tunnels: string[] = [];
  let decryptedBytes = 0;

  function track<S extends Socket>(socket: S): S {
    sockets.add(socket);
    return socket.on("error", () => socket.destroy()).on("close", () => sockets.delete(socket));
  }

  function accept(client: Socket): void {
    let request = "";
    track(client).on("data", function read(chunk: Buffer): void {
      request += chunk.toString("latin1");
      if (!request.includes("\r\n\r\n")) return;
      client.off("data", read);
      answer(client, request);
    });
  }

  function answer(client: Socket, request: string): void {
    const [, host, port] = /^CONNECT (\S+):(\d+) HTTP\/1\.1\r\n/.exec(request) ?? [];
    if (host === undefined) return void client.end("HTTP/1.1 400 Bad Request\r\n\r\n");
    if (expected && /^proxy-authorization: (.*)/im.exec(request)?.[1] !== expected) {
      return void client.end('HTTP/1.1 407 Who are you\r\nProxy-Authenticate: Basic realm="test"\r\n\r\n');
    }
    const unreachable = (): void => void client.end("HTTP/1.1 502 Bad Gateway\r\n\r\n");
    const server = track(net.connect(Number(port), "127.0.0.1")).once("error", unreachable);
    client.on("close", () => server.destroy());
    server.once("connect", () => {
      server.off("error", unreachable).on("close", () => client.end());
      tunnels.push(`${host}:${port}`);
      client.write("HTTP/1.1 200 Connection established\r\n\r\n");
      if (resignWith) resign(client, server, makeLeaf(resignWith, { names: [host.replace(/[[\]]/g, "")] }));
      else client.pipe(server).pipe(client);
    });
  }

  function resign(client: Socket, server: Socket, leaf: TestCertificate): void {
    const secureContext = tls.createSecureContext({ cert: leaf.certPem, key: leaf.keyPem });
    const ALPNProtocols = ["h2"];
    const front = track(new tls.TLSSocket(client, { isServer: true, secureContext, ALPNProtocols }));
    const back = track(
      tls.connect({ socket: server, servername: "localhost", rejectUnauthorized: false, ALPNProtocols }),
    );
    front.on("data", (chunk: Buffer) => decryptedBytes += chunk.length);
    front.pipe(back).pipe(front);
  }

  const listener = certificate
    ? tls.createServer({ cert: certificate.certPem, key: certificate.keyPem }, accept).on("connection", track)
    : net.createServer(accept);
  await once(listener.listen(0, "127.0.0.1"), "listening");
  const user = auth ? `${encodeURIComponent(auth.user)}:${encodeURIComponent(auth.password)}@` : "";
  const close = async (): Promise<void> => {
    for (const socket of sockets) socket.destroy();
    await new Promise((resolve) => listener.close(resolve));
  };
  return {
    url: new URL(`${certificate ? "https" : "http"}://${user}127.0.0.1:${(listener.address() as AddressInfo).port}`),
    tunnels,
    get decryptedBytes(): number {
      return decryptedBytes;
    },
    close,
    [Symbol.asyncDispose]: close,
  };
}
