import assert from "node:assert/strict";
import { once } from "node:events";
import { connect, createServer } from "node:net";
import tls from "node:tls";
import { acceptTls } from "../../../src/net/tls/accept.ts";
import {
  der,
  extension,
  makeCa,
  makeClientCertificate,
  makeExpiredLeaf,
  makeLeaf,
  makeV1Certificate,
} from "../../support/certificates.ts";
import { failure, type Identity, listen } from "../servers.ts";

const root = makeCa("Devices");
const server = makeLeaf(root);

/** What the listener reads from a client that presents `client`. */
async function hear(client: Identity | undefined, caPem: string | undefined) {
  await using listening = await listen(createServer());
  const options = { cert: client?.certPem, key: client?.keyPem, rejectUnauthorized: false };
  const socket = tls.connect({ host: "127.0.0.1", port: listening.port, ...options }).on("error", () => {});
  socket.write("hello");
  try {
    const [raw] = await once(listening.server, "connection");
    const accepted = await acceptTls(raw, { ...server, caPem, timeoutMs: 20_000 });
    const [data] = await once(accepted, "data");
    accepted.destroy();
    return String(data);
  } finally {
    socket.destroy();
  }
}

Deno.test("a listener without a CA asks for nothing, and with one it takes that CA's clients", async () => {
  assert.equal(await hear(undefined, undefined), "hello");
  assert.equal(await hear(makeClientCertificate("pump", root), root.certPem), "hello");
  assert.equal(await hear(makeClientCertificate("pump", makeCa("Ward", { issuer: root })), root.certPem), "hello");
});

Deno.test("any other client is refused, with the cause", async () => {
  const serverOnly = extension("551d25", der(0x30, der(0x06, "2b06010505070301")));
  for (
    const [client, cause] of [
      [undefined, /presented no certificate.*`ca_file`/],
      [
        makeClientCertificate("pump", makeCa("Other")),
        /client "CN=pump" was issued by "CN=Other".*add it to `ca_file`/,
      ],
      [makeClientCertificate("pump", makeCa("Devices")), /did not sign it/],
      [makeExpiredLeaf(root), /expired/],
      [makeV1Certificate(root), /X\.509 v1/],
      [makeLeaf(root, { extensions: [serverOnly] }), /not meant for a TLS client.*clientAuth/],
    ] as const
  ) await failure(hear(client, root.certPem), "tls", cause);
});

Deno.test("a client that speaks no TLS, or says nothing, is dropped", async () => {
  await using listening = await listen(createServer());
  for (const [text, timeoutMs, cause] of [["MSH|^~\\&|A|B\r", 20_000, /uses TLS/], ["", 20, /took over/]] as const) {
    const socket = connect(listening.port, "127.0.0.1").on("error", () => {}).resume();
    const closed = new Promise((resolve) => socket.once("close", resolve));
    socket.write(text);
    const [raw] = await once(listening.server, "connection");
    await failure(acceptTls(raw, { ...server, timeoutMs }), "tls", cause);
    await closed;
  }
});
