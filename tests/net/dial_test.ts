import assert from "node:assert/strict";
import { getEventListeners, once } from "node:events";
import http2 from "node:http2";
import net, { type Socket } from "node:net";
import { explainConnectError } from "../../src/net/connect_errors.ts";
import { makeCa, makeCertificate, makeLeaf } from "../support/certificates.ts";
import { startHttpProxy } from "../support/http_proxy.ts";
import { askHub, ca, dialLocal, failure, listen, pin, startHub } from "./servers.ts";

const certificate = makeCertificate();
const tls = { trust: pin(certificate), alpn: ["h2"] };

async function closedPort(): Promise<number> {
  await using listening = await listen(net.createServer());
  return listening.port;
}

function answering(text: string): ReturnType<typeof listen<net.Server>> {
  return listen(net.createServer((socket) => socket.once("data", () => socket.end(text))));
}

function proxyAt(port: number, user = ""): URL {
  return new URL(`http://${user}127.0.0.1:${port}`);
}

Deno.test("HTTP/2 runs over a dialled socket, with TLS or without", async () => {
  await using hub = await startHub(certificate);
  assert.equal(await askHub(await dialLocal(hub.port, { tls })), "none");

  await using plain = await listen(http2.createServer((_, response) => response.end("plain".padEnd(100_000))));
  await using proxy = await startHttpProxy();
  for (const via of [undefined, proxy.url]) {
    const dialled = await dialLocal(plain.port, { proxy: via });
    assert.equal(dialled.certificate, undefined);
    assert.equal(await askHub(dialled), "plain");
  }
});

Deno.test("an IPv6 literal works with or without brackets", async () => {
  // The mapped form takes the IPv6 path even on a machine whose loopback has no ::1.
  await using hub = await startHub(certificate);
  for (const host of ["::ffff:127.0.0.1", "[::ffff:127.0.0.1]"]) {
    assert.equal(await askHub(await dialLocal(hub.port, { host, tls })), "none");
  }
});

Deno.test("a failed connection says why", async () => {
  const port = await closedPort();
  await failure(dialLocal(port), "network", /localhost:\d+: the connection was refused/);
  await failure(
    dialLocal(1, { proxy: proxyAt(port) }),
    "proxy",
    /the proxy 127\.0\.0\.1:\d+: the connection was refused/,
  );
  await failure(dialLocal(port, { host: "hub\r\nX: y" }), "network", /is not an address/);
  await failure(dialLocal(70_000), "network", /is not an address/);
  await using web = await answering("HTTP/1.1 400 Bad Request\r\n\r\n");
  await failure(dialLocal(web.port, { tls }), "tls", /Check that it serves TLS/);
  await using rude = await answering("");
  await failure(dialLocal(rude.port, { tls }), "network", /closed during the TLS handshake/);
});

Deno.test("failures that loopback cannot produce are told apart by their codes", () => {
  const failed = (code: string): Error => Object.assign(new Error(code), { code });
  assert.match(explainConnectError(failed("ENOTFOUND")), /DNS lookup failed/);
  assert.match(explainConnectError(failed("ENETUNREACH")), /no route/);
  assert.match(explainConnectError(new AggregateError([failed("ENETUNREACH"), failed("ETIMEDOUT")])), /timed out/);
});

Deno.test("a timeout or an abort names its step and closes the socket", async () => {
  await using silent = await listen(net.createServer());
  const closed = (): Promise<unknown> =>
    once(silent.server, "connection").then(([socket]) => once((socket as Socket).resume(), "close"));
  await Promise.all([
    closed(),
    failure(dialLocal(silent.port, { tls, timeoutMs: 300 }), "network", /300 ms .* handshake/),
  ]);
  const viaProxy = { proxy: proxyAt(silent.port), timeoutMs: 300 };
  await Promise.all([closed(), failure(dialLocal(1, viaProxy), "proxy", /Timed out .* proxy .* to reach localhost:1/)]);

  const controller = new AbortController();
  const { signal } = controller;
  silent.server.once("connection", () => controller.abort());
  await Promise.all([closed(), failure(dialLocal(silent.port, { tls, signal }), "network", /cancelled/)]);
  assert.equal(getEventListeners(signal, "abort").length, 0);
  await failure(dialLocal(silent.port, { signal }), "network", /cancelled/);
});

Deno.test("an http:// or https:// proxy carries HTTP/2, with a password full of punctuation", async () => {
  const root = makeCa();
  await using hub = await startHub(certificate);
  for (const own of [undefined, makeLeaf(root)]) {
    await using proxy = await startHttpProxy({ auth: { user: "plant\\me", password: "p@s:s/é%#" }, certificate: own });
    const options = { host: "hub.test", proxy: proxy.url, tls: { ...tls, trust: [tls.trust, ca(root)] } };
    assert.equal(await askHub(await dialLocal(hub.port, options)), "none");
    assert.deepEqual(proxy.tunnels, [`hub.test:${hub.port}`]);
  }
});

Deno.test("an https:// proxy that is not trusted is asked for nothing", async () => {
  await using hub = await startHub(certificate);
  await using proxy = await startHttpProxy({ certificate: makeLeaf(makeCa("Proxy CA")) });
  await failure(dialLocal(hub.port, { tls, proxy: proxy.url }), "tls", /"CN=Proxy CA", which is not a trusted CA/);
  assert.deepEqual(proxy.tunnels, []);
});

Deno.test("a re-signing proxy reads nothing until its CA is configured", async () => {
  const inspector = makeCa("Inspector");
  await using hub = await startHub(certificate);
  await using proxy = await startHttpProxy({ resignWith: inspector });
  await failure(dialLocal(hub.port, { tls, proxy: proxy.url }), "tls", /"CN=Inspector".*re-signs TLS/);
  assert.equal(proxy.decryptedBytes, 0);
  const dialled = await dialLocal(hub.port, { proxy: proxy.url, tls: { ...tls, trust: [tls.trust, ca(inspector)] } });
  assert.equal(dialled.certificate?.pinned, false);
  assert.equal(await askHub(dialled), "none");
  assert.ok(proxy.decryptedBytes > 0);
});

Deno.test("a proxy's refusal is explained, never with the password", async () => {
  await using proxy = await startHttpProxy({ auth: { user: "me", password: "right" } });
  const port = Number(proxy.url.port);
  await failure(dialLocal(1, { proxy: proxyAt(port) }), "proxy", /requires authentication \(407\)/);
  await failure(dialLocal(1, { proxy: proxyAt(port, "me:wrong%@") }), "proxy", /refused the user name and password/);
  await failure(dialLocal(await closedPort(), { proxy: proxy.url }), "proxy", /could not reach .*\(502\)/);
  for (
    const [answer, message] of [
      ["HTTP/1.1 403 not you, me:hunter2\r\n\r\n", /refused a tunnel to localhost:1 \(403\)/],
      ["HTTP/1.1 407 No\r\nProxy-Authenticate: NTLM\r\n\r\n", /but not Basic/],
      ["SSH-2.0-OpenSSH_9.2\r\n", /it is not HTTP/],
      [`HTTP/1.1 200 OK\r\n${"X: y\r\n".repeat(5000)}\r\n`, /header is over 16384 bytes/],
      ["HTTP/1.1 200 OK\r\n", /closed/],
    ] as const
  ) {
    await using odd = await answering(answer);
    const error = await failure(dialLocal(1, { proxy: proxyAt(odd.port, "me:hunter2@") }), "proxy", message);
    assert.doesNotMatch(Deno.inspect(error), new RegExp(`hunter2|${btoa("me:hunter2")}`));
  }
});

Deno.test("bytes that follow the proxy's header reach the caller", async () => {
  await using eager = await answering("HTTP/1.0 200 OK\n\nhello");
  const { socket } = await dialLocal(1, { proxy: proxyAt(eager.port) });
  let received = "";
  await once(socket.on("data", (chunk) => received += chunk), "close");
  assert.equal(received, "hello");
});
