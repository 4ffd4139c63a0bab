import assert from "node:assert/strict";
import { proveKeyPair } from "../../../src/net/tls/key_pair.ts";
import { servableFingerprint } from "../../../src/net/tls/certificate_info.ts";
import { makeCa, makeLeaf, toPem } from "../../support/certificates.ts";
import { run } from "../commands.ts";
import { assertAccepted, ca, failure } from "../servers.ts";

async function selfSigned(key: string) {
  const both = await run("openssl", `req -x509 -nodes -subj /CN=hub -keyout - -newkey ${key}`.split(" "));
  return { certPem: both, keyPem: both };
}

const curve = (name: string) => `ec -pkeyopt ec_paramgen_curve:${name}`;

Deno.test("each kind of key that TLS can use is proved", async () => {
  for (const key of ["rsa:2048", curve("P-256"), curve("P-384"), curve("P-521"), "ed25519"]) {
    assert.doesNotMatch((await proveKeyPair(await selfSigned(key))).certPem, /PRIVATE/);
  }
});

Deno.test("any other kind is refused by name, with or without its key", async () => {
  for (
    const [key, name] of [
      ["rsa-pss", "RSA-PSS"],
      ["ed448", "Ed448"],
      ["rsa:1024", "1024-bit RSA"],
      [curve("brainpoolP256r1"), "Brainpool"],
      [curve("secp256k1"), "secp256k1"],
      [`${curve("P-256")} -pkeyopt ec_param_enc:explicit`, "ECDSA with explicit curve parameters"],
    ]
  ) {
    const pair = await selfSigned(key);
    const cause = new RegExp(`is ${name}, which Stowline cannot use for TLS.*openssl genpkey`);
    await failure(proveKeyPair(pair), "tls", cause);
    assert.throws(() => servableFingerprint(pair.certPem), cause);
  }
});

Deno.test("a pair that is indented, and has its root first, is served as it was meant", async () => {
  const root = makeCa("Root");
  const issuing = makeCa("Issuing", { issuer: root });
  const leaf = makeLeaf(issuing);
  const indent = (pem: string) => pem.replace(/^/gm, "    ");
  const certPem = indent([root, issuing, leaf].map(({ der }) => toPem(der)).join(""));
  const proved = await proveKeyPair({ certPem, keyPem: indent(leaf.keyPem) });
  assert.equal((await assertAccepted(proved, ca(root)))?.fingerprint, leaf.fingerprint);
  assert.equal(servableFingerprint(certPem), leaf.fingerprint);
});

Deno.test("the handshake finds what reading the files does not: a chain too long for TLS", async () => {
  const leaf = makeLeaf(makeCa());
  const certPem = leaf.certPem + makeCa("Padding").certPem.repeat(400);
  await failure(proveKeyPair({ ...leaf, certPem }), "tls", /failed a trial handshake/);
});
