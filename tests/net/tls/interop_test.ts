import assert from "node:assert/strict";
import { hasCode } from "../../../src/base/errors.ts";
import { normalizeFingerprint } from "../../../src/base/text/fingerprint.ts";
import { issueCertificate } from "../../../src/crypto/certificates.ts";
import { checkKeyPair } from "../../../src/net/tls/certificate_info.ts";
import { makeCertificate } from "../../support/certificates.ts";
import { run, temporaryFolder } from "../commands.ts";
import { askHub, assertAccepted, assertRefused, ca, dialLocal, pin, startHub } from "../servers.ts";

const NAMES = ["localhost", "127.0.0.1", "[::1]"];

/** Serves and dials with grpc-js, trusting the certificate as a CA file. */
const GRPC_ROUND_TRIP = `
  const grpc = require("@grpc/grpc-js");
  const [cert_chain, private_key] = JSON.parse(process.argv[1]).map((pem) => Buffer.from(pem));
  const credentials = grpc.ServerCredentials.createSsl(null, [{ cert_chain, private_key }]);
  new grpc.Server().bindAsync("127.0.0.1:0", credentials, (_, port) => {
    const options = { "grpc.enable_http_proxy": 0, "grpc.ssl_target_name_override": "localhost" };
    new grpc.Client("127.0.0.1:" + port, grpc.credentials.createSsl(cert_chain), options)
      .waitForReady(Date.now() + 5000, (error) => { console.log(error?.message ?? "ready"); process.exit(); });
  });`;

Deno.test("an issued certificate and its successor satisfy OpenSSL, curl and grpc-js", async () => {
  using folder = temporaryFolder();
  const first = await issueCertificate([...NAMES, "::ffff:1.2.3.4", "bücher.test"]);
  const second = await issueCertificate(NAMES, first);
  Deno.writeTextFileSync(`${folder.path}/first.pem`, first.certPem);
  Deno.writeTextFileSync(`${folder.path}/second.pem`, second.certPem);
  const openssl = (args: string): Promise<string> => run("openssl", args.split(" "), folder.path);

  assert.equal(
    normalizeFingerprint(await openssl("x509 -in first.pem -noout -fingerprint -sha256")),
    first.fingerprint,
  );
  const text = await openssl("x509 -in first.pem -noout -dates -ext subjectAltName");
  assert.match(text, /Jan +1 00:00:00 1970 GMT\n.*Dec 31 23:59:59 9999 GMT/);
  assert.match(text, /Address:0:0:0:0:0:0:0:1, IP Address:0:0:0:0:0:FFFF:102:304, DNS:xn--bcher-kva\.test/);
  await openssl("verify -x509_strict -purpose sslserver -attime 1 -CAfile first.pem first.pem second.pem");
  for (const issued of [first, second]) {
    await using hub = await startHub(issued);
    const args = ["-sS", "--noproxy", "*", "--cacert", "first.pem", `https://127.0.0.1:${hub.port}/`];
    assert.equal((await run("curl", args, folder.path)).trim(), "none");
    const pair = JSON.stringify([issued.certPem, issued.keyPem]);
    assert.equal(await run("node", ["-e", GRPC_ROUND_TRIP, pair], import.meta.dirname), "ready\n");
  }
});

Deno.test("a running hub changes its certificate, and an agent that missed two changes still connects", async () => {
  const first = await issueCertificate(NAMES);
  const third = await issueCertificate(["renamed.test"], await issueCertificate(NAMES, first));
  await using hub = await startHub(first);
  const tls = { trust: pin(first), alpn: ["h2"] };
  const before = await dialLocal(hub.port, { tls });
  hub.server.setSecureContext({ cert: third.certPem, key: third.keyPem });
  const after = await dialLocal(hub.port, { tls });
  assert.deepEqual([before, after].map((each) => each.certificate?.fingerprint), [
    first.fingerprint,
    third.fingerprint,
  ]);
  assert.equal(after.certificate?.pinned, true);
  assert.deepEqual([await askHub(before), await askHub(after)], ["none", "none"]);
  await assertRefused(first, pin(third), /not the pinned one/);
});

Deno.test("a chain keeps 32 predecessors", async () => {
  const first = await issueCertificate(NAMES);
  let latest = first;
  for (let change = 0; change < 32; change++) latest = await issueCertificate(NAMES, latest);
  await assertAccepted(latest, pin(first));
  await assertRefused(await issueCertificate(NAMES, latest), pin(first), /join again/);
});

Deno.test("issuing refuses what is not a name, and a predecessor that cannot sign", async () => {
  for (const names of [[], [""], ["hub:443"], ["https://hub"], ["a b"]]) {
    await assert.rejects(issueCertificate(names), (error) => hasCode(error, "invalid_request"));
  }
  const other = makeCertificate();
  await assert.rejects(issueCertificate(NAMES, other), /cannot sign a successor/);
  await assert.rejects(
    issueCertificate(NAMES, { ...await issueCertificate(NAMES), keyPem: other.keyPem }),
    /cannot sign/,
  );
});

for (
  const [key, signing, verdict] of [
    ["rsa:2048", "-sha256", "accepted"],
    ["rsa:2048", "-sha384 -sigopt rsa_padding_mode:pss -sigopt rsa_pss_saltlen:digest", "accepted"],
    ["rsa:2048", "-sha256 -sigopt rsa_padding_mode:pss", "accepted"],
    ["ec -pkeyopt ec_paramgen_curve:P-256", "-sha512", "accepted"],
    ["ec -pkeyopt ec_paramgen_curve:P-384", "-sha256", "accepted"],
    ["ec -pkeyopt ec_paramgen_curve:P-384", "-sha384", "accepted"],
    ["ec -pkeyopt ec_paramgen_curve:P-521", "-sha512", "accepted"],
    ["ec -pkeyopt ec_paramgen_curve:P-521", "-sha256", "refused"],
    ["ed25519", "-batch", "accepted"],
    ["ed448", "-batch", "accepted"],
    ["ec -pkeyopt ec_paramgen_curve:brainpoolP256r1", "-sha256", "refused"],
    ["ec -pkeyopt ec_paramgen_curve:P-256", "-sha1", "refused"],
    ["rsa:1024", "-sha256", "refused"],
  ]
) {
  Deno.test(`an OpenSSL CA with ${key} that signs with ${signing} is ${verdict}`, async () => {
    using folder = temporaryFolder();
    const request = (args: string): Promise<string> =>
      run("openssl", `req -x509 -nodes ${args}`.split(" "), folder.path);
    const read = (file: string): string => Deno.readTextFileSync(`${folder.path}/${file}`);
    await request(`-newkey ${key} -subj /CN=CA -keyout ca.key -out ca.pem`);
    const certPem = await request(
      "-newkey ec -pkeyopt ec_paramgen_curve:P-256 -subj /CN=hub -keyout hub.key -CA ca.pem -CAkey ca.key " +
        `-addext subjectAltName=DNS:localhost ${signing}`,
    );
    const [identity, trust] = [{ certPem, keyPem: read("hub.key") }, ca({ certPem: read("ca.pem") })];
    const checkCaPair = () => checkKeyPair(read("ca.pem"), read("ca.key"));
    if (/1024|ed448|brainpool/.test(key)) assert.throws(checkCaPair, /cannot use for TLS/);
    else checkCaPair();
    if (verdict === "accepted") await assertAccepted(identity, trust);
    else await assertRefused(identity, trust, /weak or unsupported algorithm/);
    if (!key.includes("brainpool")) return;
    await assertRefused(identity, trust, /"CN=CA" is Brainpool.*add this very certificate/);
    await assertAccepted(identity, ca(identity));
  });
}
