import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import {
  makeCa,
  makeCertificate,
  makeClientCertificate,
  makeV1Certificate,
  toPem,
} from "../../support/certificates.ts";
import type { TestCertificate } from "../../support/certificates.ts";
import { run } from "../commands.ts";
import { askHub, dialLocal, failure, type Identity, pin, startHub } from "../servers.ts";

const hubCertificate = makeCertificate();
const trust = pin(hubCertificate);

/** Node's client, because `dial` will not present a certificate that is malformed or not its own. */
const NODE_CLIENT = `
  const [port, cert, key, maxVersion] = JSON.parse(process.argv[1]);
  const session = require("http2").connect("https://127.0.0.1:" + port, { cert, key, maxVersion, rejectUnauthorized: false });
  let body = "";
  session.on("error", () => {}).request({ ":path": "/" }).on("error", () => {}).on("data", (chunk) => body += chunk)
    .on("close", () => { console.log(body.trim() || "cut off"); process.exit(); });`;

async function askFromNode(port: number, { certPem, keyPem }: Identity, version: string): Promise<string> {
  return (await run("node", ["-e", NODE_CLIENT, JSON.stringify([port, certPem, keyPem, version])])).trim();
}

/** A key file with the right public point and the wrong secret. OpenSSL compares only the point. */
function withoutSecret(certificate: TestCertificate): Identity {
  const key = Buffer.from(certificate.keyPem.replace(/-----.*-----/g, ""), "base64");
  const secretAt = key.indexOf("0201010420", 0, "hex") + 5;
  return { certPem: certificate.certPem, keyPem: toPem(key.fill(7, secretAt, secretAt + 32), "PRIVATE KEY") };
}

Deno.test("the hub learns a client's fingerprint, and serves a client that has none", async () => {
  await using hub = await startHub(hubCertificate);
  for (const { certPem, keyPem, fingerprint } of [makeClientCertificate(), makeClientCertificate("b", makeCa())]) {
    assert.equal(
      await askHub(await dialLocal(hub.port, { tls: { trust, alpn: ["h2"], certPem, keyPem } })),
      fingerprint,
    );
    assert.equal(await askHub(await dialLocal(hub.port, { tls: { trust, alpn: ["h2"] } })), "none");
  }
});

for (const version of ["TLSv1.2", "TLSv1.3"]) {
  Deno.test(`under ${version}, a client without the private key or with a v1 certificate gets no identity`, async () => {
    await using hub = await startHub(hubCertificate);
    const client = makeClientCertificate();
    const [honest, keyless, old] = await Promise.all(
      [client, withoutSecret(client), makeV1Certificate()].map((each) => askFromNode(hub.port, each, version)),
    );
    assert.equal(honest, client.fingerprint);
    assert.equal(keyless, "cut off");
    assert.match(old ?? "", /^tls: The client's certificate is not well-formed X\.509 v3: it is X\.509 v1/);
  });
}

Deno.test("a client's own mismatched key is reported as such", async () => {
  await using hub = await startHub(hubCertificate);
  const identity = { certPem: makeClientCertificate().certPem, keyPem: makeClientCertificate().keyPem };
  await failure(dialLocal(hub.port, { tls: { trust, ...identity } }), "tls", /key does not belong to .*"CN=agent"/);
});
