import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import fc from "fast-check";
import { checkKeyPair } from "../../../src/net/tls/certificate_info.ts";
import { certificatesAsPem, keyAsPem } from "../../../src/net/x509/saved_forms.ts";
import { makeCa, makeLeaf } from "../../support/certificates.ts";
import { anySaving, FUZZED, orRefused } from "../../support/properties.ts";
import { run, temporaryFolder } from "../commands.ts";
import { mutationsOf } from "./mutations.ts";

const root = makeCa();
const leaf = makeLeaf(root);
const chain = leaf.certPem + root.certPem;

/** A folder with the pair in it, in which to run OpenSSL. */
function workshop() {
  const folder = temporaryFolder();
  Deno.writeTextFileSync(`${folder.path}/chain`, chain);
  Deno.writeTextFileSync(`${folder.path}/key`, leaf.keyPem);
  const read = (name: string) => Deno.readFileSync(`${folder.path}/${name}`);
  const openssl = (args: string) => run("openssl", args.split(" "), folder.path);
  return { ...folder, read, openssl, make: (args: string) => openssl(`${args} -out made`).then(() => read("made")) };
}

Deno.test("PEM is read however it was pasted and saved", () => {
  const anyPasting = fc.constantFrom<(pem: string) => string>(
    (pem) => pem,
    (pem) => pem.replace(/^/gm, "  \t"),
    (pem) => pem.replace(/^/gm, "> "),
    (pem) => pem.replaceAll("\n", " \u00a0\n\n"),
    (pem) => pem.replaceAll("\n", " "),
    (pem) => JSON.stringify({ pem }),
    (pem) => `Bag Attributes\n  friendlyName: Büro\n${pem.trimEnd()}`,
  );
  fc.assert(
    fc.property(anyPasting, anySaving, (paste, save) => {
      const saved = save(paste(leaf.keyPem + chain));
      assert.deepEqual([certificatesAsPem(saved), keyAsPem(saved)], [chain, leaf.keyPem]);
    }),
    FUZZED,
  );
  assert.equal(certificatesAsPem(Buffer.from(`subject=Büro\n${chain}`, "latin1")), chain);
});

Deno.test("DER, bare base64, PKCS #7 and OpenSSL's other forms are read", async () => {
  using shop = workshop();
  for (const saved of [leaf.der, leaf.der.toString("base64"), await shop.make("x509 -in chain -addtrust serverAuth")]) {
    assert.equal(certificatesAsPem(saved), leaf.certPem);
  }
  assert.equal(certificatesAsPem(Buffer.concat([leaf.der, root.der])), chain);
  for (const form of ["pem", "der"]) {
    assert.equal(certificatesAsPem(await shop.make(`crl2pkcs7 -nocrl -certfile chain -outform ${form}`)), chain);
  }
  for (const command of ["ec -outform der", "ec", "pkcs8 -topk8 -nocrypt -outform der"]) {
    assert.equal(checkKeyPair(chain, keyAsPem(await shop.make(`${command} -in key`))).certPem, chain);
  }
});

Deno.test("a PFX file is named, with commands that do convert it", async () => {
  using shop = workshop();
  const pfx = await shop.make("pkcs12 -export -in chain -inkey key -passout pass:x");
  for (const read of [certificatesAsPem, keyAsPem]) {
    const message = await Promise.try(() => read(pfx, "made")).catch((error) => error.message);
    const [, command] = /^made is a PFX.*?`openssl (.*?)`/.exec(message)!;
    await shop.openssl(`${command} -passin pass:x`);
  }
  assert.equal(checkKeyPair(certificatesAsPem(shop.read("cert.pem")), keyAsPem(shop.read("key.pem"))).certPem, chain);
});

Deno.test("any other wrong file is named for what it is", async () => {
  using shop = workshop();
  for (const command of ["pkcs8 -topk8", "pkcs8 -topk8 -outform der", "ec -aes128"]) {
    const saved = await shop.make(`${command} -in key -passout pass:secret`);
    assert.throws(() => keyAsPem(saved, "hub.key"), /has a passphrase.*`openssl pkey -in hub\.key/);
  }
  for (const form of ["pem", "der"]) {
    const saved = await shop.make(`req -new -key key -subj /CN=hub -outform ${form}`);
    assert.throws(() => certificatesAsPem(saved), /request for a certificate/);
  }
  assert.throws(() => certificatesAsPem(chain.slice(0, -40)), /cut short/);
  assert.throws(() => certificatesAsPem(leaf.keyPem), /holds only PRIVATE KEY/);
  assert.throws(() => keyAsPem(leaf.der), /holds only CERTIFICATE/);
  assert.throws(() => certificatesAsPem(Buffer.from("feedfeed00000002", "hex")), /Java keystore.*keytool/);
  assert.throws(() => certificatesAsPem(""), /empty/);
});

Deno.test("a damaged file is read or refused in words, and never crashes", () => {
  fc.assert(
    fc.property(fc.oneof(mutationsOf(leaf.der), fc.uint8Array()), (saved) => {
      orRefused(() => checkKeyPair(certificatesAsPem(saved), leaf.keyPem));
      orRefused(() => keyAsPem(saved));
    }),
    FUZZED,
  );
});
