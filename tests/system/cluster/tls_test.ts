import assert from "node:assert/strict";
import { join } from "node:path";
import {
  makeCa,
  makeClientCertificate,
  makeLeaf,
  makeV1Certificate,
  type TestCertificate,
} from "../../support/certificates.ts";
import { openHub } from "../../support/in_process.ts";
import { NatsLab } from "../../support/nats.ts";

const CA = makeCa();

/** Tries to log in with a password. The server's trace shows whether one was sent. */
async function login(served: TestCertificate | undefined, settings: object = {}, verifyClients = false) {
  const client = makeClientCertificate("hub", CA);
  await using nats = await NatsLab.start(1, ({ dir }) => {
    const files = {
      "ca.pem": CA.certPem,
      "cert.pem": served?.certPem,
      "key.pem": served?.keyPem,
      "hub.pem": client.certPem,
      "hub.key": client.keyPem,
      password: "open sesame\r\n",
    };
    for (const [name, text = ""] of Object.entries(files)) Deno.writeTextFileSync(join(dir, name), text);
    const tls =
      `tls { cert_file: "${dir}/cert.pem", key_file: "${dir}/key.pem", ca_file: "${dir}/ca.pem", verify: ${verifyClients}, timeout: 30 }`;
    return `trace: true\nauthorization { user: hub, password: "open sesame", timeout: 30 }\n${served ? tls : ""}`;
  });
  const file = (name: string) => join(nats.dir, name);
  await using hub = await openHub(nats.settings({
    servers: [`tls://127.0.0.1:${nats.servers[0]!.port}`],
    user: "hub",
    password_file: file("password"),
    ca_file: file("ca.pem"),
    ...verifyClients ? { tls_cert_file: file("hub.pem"), tls_key_file: file("hub.key") } : {},
    ...settings,
  }));
  const problem = await hub.subject.peers.addPeer({ peer_id: "ward" }, "test").then(() => "", (error) => error.message);
  const { stderr } = await nats.servers[0]!.process.kill("SIGTERM");
  return { problem, sentLogin: stderr.includes("[CONNECT") };
}

Deno.test("a hub logs in to NATS over TLS, with a password and a client certificate", async () => {
  assert.deepEqual(await login(makeLeaf(CA), {}, true), { problem: "", sentLogin: true });
  assert.match((await login(makeLeaf(CA), { user: "stranger" })).problem, /Authorization Violation/);
});

Deno.test("no password goes to a server that fails the certificate guard, or offers no TLS", async () => {
  const impostors: [TestCertificate | undefined, RegExp][] = [
    [makeLeaf(makeCa("Another CA")), /cluster\.ca_file/],
    [makeLeaf(CA, { names: ["elsewhere.example"] }), /elsewhere\.example/],
    [makeV1Certificate(makeCa()), /certificate of 127\.0\.0\.1/],
    [undefined, /tls/],
  ];
  for (const [served, reason] of impostors) {
    const { problem, sentLogin } = await login(served);
    assert.match(problem, reason);
    assert.equal(sentLogin, false);
  }
});
