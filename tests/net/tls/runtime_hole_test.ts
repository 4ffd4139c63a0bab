import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { createHash } from "node:crypto";
import { once } from "node:events";
import tls from "node:tls";
import fc from "fast-check";
import { der, extension, makeCa, makeLeaf, makeV1Certificate, toPem } from "../../support/certificates.ts";
import { startKeylessServer } from "../keyless_server.ts";
import { mutationsOf } from "../x509/mutations.ts";
import { assertAccepted, assertRefused, ca, dialLocal, failure, listen, pin } from "../servers.ts";

const root = makeCa();
const leaf = makeLeaf(root, { extensions: [extension("551d13", der(0x30), true)] });
const NOT_V3 = /not well-formed X\.509 v3: it is X\.509 v1\. Reissue it/;

function pinOf(bytes: Buffer): ReturnType<typeof pin> {
  return pin({ fingerprint: createHash("sha256").update(bytes).digest("hex") });
}

Deno.test("a v1 certificate that only borrows the CA's name fools the runtime, but not the guard", async () => {
  const forged = makeV1Certificate(makeCa(root.commonName));
  await using server = await listen(tls.createServer({ cert: forged.certPem, key: forged.keyPem }));
  const unguarded = tls.connect({ host: "127.0.0.1", servername: "localhost", port: server.port, ca: root.certPem });
  // When this fails, a newer runtime has closed the hole.
  await once(unguarded, "secureConnect");
  assert.equal(unguarded.authorized, true);
  unguarded.destroy();

  await assertRefused(forged, ca(root), NOT_V3);
});

Deno.test("a pinned v1 certificate is refused, since a server without its key gets through the handshake", async () => {
  const old = makeV1Certificate();
  await using server = await startKeylessServer();
  const visit = server.present([old.der]);
  await failure(dialLocal(server.port, { tls: { trust: pin(old) } }), "tls", NOT_V3);
  assert.deepEqual(await visit, { finished: true, applicationBytes: 0 });
});

Deno.test("a copy of a good certificate is useless without its key", async () => {
  await using server = await startKeylessServer();
  const visit = server.present([leaf.der]);
  await failure(dialLocal(server.port, { tls: { trust: [pin(leaf), ca(root)] } }), "tls", /handshake .* failed/);
  assert.deepEqual(await visit, { finished: false, applicationBytes: 0 });
});

for (
  const [disguise, bytes] of [
    ["with a trailing byte", Buffer.concat([leaf.der, Buffer.from([0])])],
    ["as PEM text", Buffer.from(leaf.certPem)],
  ] as const
) {
  Deno.test(`a good certificate sent ${disguise} does not pass as itself`, async () => {
    await using server = await startKeylessServer();
    const visit = server.present([bytes]);
    await failure(dialLocal(server.port, { tls: { trust: [pin(leaf), ca(root)] } }), "tls", /not well-formed/);
    assert.deepEqual(await visit, { finished: true, applicationBytes: 0 });
  });
}

Deno.test("junk in a chain does not end the process", async () => {
  // The runtime stumbles only over chains that it trusts.
  const roots = tls.getCACertificates("default");
  tls.setDefaultCACertificates([root.certPem]);
  try {
    const junk = toPem(Buffer.from("junk"));
    const forged = makeV1Certificate(makeCa(root.commonName));
    await assertRefused({ ...forged, certPem: forged.certPem + junk }, ca(root), NOT_V3);
    await assertAccepted({ ...leaf, certPem: leaf.certPem + junk }, ca(root));
  } finally {
    tls.setDefaultCACertificates(roots);
  }
});

Deno.test("whatever damage makes the runtime skip the signature, the guard refuses it, even when pinned", async () => {
  await using server = await startKeylessServer();
  let skipped = 0;
  const property = fc.asyncProperty(mutationsOf(leaf.der), async (mutant) => {
    const visit = server.present([mutant]);
    await failure(dialLocal(server.port, { tls: { trust: pinOf(mutant) } }), "tls", /not well-formed|handshake/);
    const { finished, applicationBytes } = await visit;
    assert.equal(applicationBytes, 0);
    if (finished) skipped++;
  });
  await fc.assert(property, { seed: 509, numRuns: Number(Deno.env.get("MUTATION_RUNS") ?? 300) });
  assert.ok(skipped > 50, `the runtime skipped only ${skipped} signatures`);
});
