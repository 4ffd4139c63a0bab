import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { X509Certificate } from "node:crypto";
import { rootCertificates } from "node:tls";
import fc from "fast-check";
import { hasCode } from "../../../src/base/errors.ts";
import { normalizeFingerprint } from "../../../src/base/text/fingerprint.ts";
import { checkKeyPair, describeCertificate } from "../../../src/net/tls/certificate_info.ts";
import { MalformedError } from "../../../src/net/x509/der.ts";
import { type Certificate, parseCertificate, parseTrustAnchor } from "../../../src/net/x509/certificate.ts";
import { decodePem } from "../../../src/net/x509/pem.ts";
import { checkSignature } from "../../../src/net/x509/signature.ts";
import { der, extension, makeCa, makeCertificate, makeLeaf, makeV1Certificate } from "../../support/certificates.ts";
import { FUZZED } from "../../support/properties.ts";
import { mutationsOf } from "./mutations.ts";

const root = makeCa();
const leaf = makeLeaf(root, { expiresAt: Date.UTC(2060, 1, 29) });

function parseOrRefuse(bytes: Buffer): Certificate | undefined {
  try {
    return parseCertificate(bytes);
  } catch (error) {
    assert.ok(error instanceof MalformedError, String(error));
    return undefined;
  }
}

function replaceLast(bytes: Buffer, oldHex: string, newHex: string): Buffer {
  const copy = Buffer.from(bytes);
  copy.write(newHex, bytes.lastIndexOf(Buffer.from(oldHex, "hex")), "hex");
  return copy;
}

Deno.test("each departure from well-formed v3 is named", () => {
  const having = (...extensions: Buffer[]): Buffer => makeCertificate({ extensions }).der;
  for (
    const [bytes, reason] of [
      [makeV1Certificate().der, /X\.509 v1/],
      [replaceLast(leaf.der, "a003020102", "a003020101"), /X\.509 v2/],
      [Buffer.concat([leaf.der, der(0x05)]), /trailing bytes/],
      [leaf.der.subarray(0, -1), /cut short/],
      [Buffer.concat([Buffer.from("308300", "hex"), leaf.der.subarray(2)]), /length is not DER/],
      [replaceLast(leaf.der, "2a8648ce3d040302", "2a8648ce3d040303"), /signature algorithms differ/],
      [replaceLast(leaf.der, "03420004", "03420104"), /unused bits/],
      [replaceLast(leaf.der, Buffer.from("20600229").toString("hex"), "32303631"), /date is invalid/],
      [having(extension("2a0304", der(0x05), true)), /unknown critical extension/],
      [having(extension("551d11", der(0x30))), /extension is repeated/],
      [having(extension("551d13", der(0x30, "010101"))), /boolean is not DER/],
      [having(extension("551d1f", der(0x31))), /wrong type/],
    ] as const
  ) assert.throws(() => parseCertificate(bytes), reason);
});

Deno.test("a mutant is refused, or else has neither the original's fingerprint nor its CA's signature", () => {
  const issuer = parseCertificate(root.der);
  assert.equal(checkSignature(parseCertificate(leaf.der), issuer), "valid");
  let parsed = 0;
  const property = fc.property(mutationsOf(leaf.der), (bytes) => {
    const mutant = parseOrRefuse(bytes);
    if (!mutant) return;
    parsed++;
    assert.notEqual(mutant.fingerprint, leaf.fingerprint);
    assert.notEqual(checkSignature(mutant, issuer), "valid");
  });
  fc.assert(property, { ...FUZZED, numRuns: Math.max(2000, FUZZED.numRuns) });
  assert.ok(parsed > 50);
});

Deno.test("random bytes are refused", () => {
  const property = fc.property(
    fc.uint8Array({ maxLength: 300 }),
    (bytes) => !parseOrRefuse(der(0x30, Buffer.from(bytes))),
  );
  fc.assert(property, FUZZED);
});

Deno.test("every root that the runtime ships is read as the runtime reads it", () => {
  assert.ok(rootCertificates.length > 100);
  for (const bytes of rootCertificates.flatMap(decodePem)) {
    const [ours, theirs] = [parseTrustAnchor(bytes), new X509Certificate(bytes)];
    assert.equal(ours.fingerprint, normalizeFingerprint(theirs.fingerprint256));
    assert.equal(ours.expiresAt, Date.parse(theirs.validTo));
    assert.ok(ours.isCa);
  }
});

Deno.test("a PEM file is described by its first certificate, whatever surrounds it", () => {
  const pem = `\uFEFFBag Attributes\n${leaf.keyPem}${leaf.certPem}${root.certPem}`.replaceAll("\n", "\r\n");
  const expected = { fingerprint: leaf.fingerprint, expiresAt: Date.UTC(2060, 1, 29), subject: "CN=localhost" };
  assert.deepEqual(describeCertificate(pem), expected);
  checkKeyPair(pem, pem);
  assert.throws(() => describeCertificate(makeV1Certificate().certPem), /X\.509 v1/);
  assert.throws(() => describeCertificate(leaf.keyPem), /no BEGIN CERTIFICATE/);
  assert.throws(() => checkKeyPair(pem, root.keyPem), /does not belong/);
  assert.throws(() => checkKeyPair(pem, leaf.certPem), /cannot be read/);
});

Deno.test("a fingerprint is taken as tools print it, and nothing else is", () => {
  const hex = leaf.fingerprint;
  const colons = hex.toUpperCase().replace(/..(?!$)/g, "$&:");
  for (
    const text of [hex, colons, `sha256 Fingerprint=${colons}\n`, `SHA256 Fingerprint=${colons}`, ` sha256:${hex}`]
  ) {
    assert.equal(normalizeFingerprint(text), hex);
  }
  for (const text of ["", hex.slice(2), `${hex}00`, `g${hex.slice(1)}`, `sha1 Fingerprint=${colons}`]) {
    assert.throws(() => normalizeFingerprint(text), (error) => hasCode(error, "invalid_request"));
  }
});
