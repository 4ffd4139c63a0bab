import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import {
  DAY_MS,
  der,
  extension,
  makeCa,
  makeCertificate,
  makeClientCertificate,
  makeExpiredLeaf,
  makeLeaf,
  toPem,
} from "../../support/certificates.ts";
import { startHttpProxy } from "../../support/http_proxy.ts";
import { assertAccepted, assertRefused, ca, pin } from "../servers.ts";

const root = makeCa("Root");
const leaf = makeLeaf(root);
const IS_CA = extension("551d13", der(0x30, "0101ff"), true);

Deno.test("a pin ignores names and dates", async () => {
  const stale = makeCertificate({ names: ["elsewhere.test"], validFrom: 0, expiresAt: DAY_MS });
  const accepted = await assertAccepted(stale, pin(leaf, stale));
  assert.deepEqual(accepted, { fingerprint: stale.fingerprint, expiresAt: DAY_MS, pinned: true });
});

Deno.test("a wrong pin and an unknown issuer name the issuer, the likely proxy and the setting", async () => {
  const advice = /issued by "CN=Root".*proxy that re-signs TLS.*`tunnel\.ca_file`/;
  await assertRefused(leaf, pin(makeCertificate()), advice);
  await assertRefused(leaf, ca(makeCa("Other")), advice);
  await assertRefused(leaf, { kind: "ca" }, advice);
  await assertRefused(leaf, pin(), /`mqtt\.ca_file`/, { tls: { trust: pin(), caSetting: "mqtt.ca_file" } });
  await assertRefused(leaf, [], /Nothing is trusted/);
});

Deno.test("a pinned certificate that is merely appended to a chain vouches for nothing", async () => {
  const forged = makeLeaf(makeCa("Root"));
  await assertRefused({ ...forged, certPem: forged.certPem + root.certPem }, pin(root), /not the pinned one/);
  const child = makeLeaf(leaf, { commonName: "child" });
  await assertRefused(child, pin(leaf), /"CN=localhost".* is not a CA/);
});

Deno.test("any one trust suffices, and the refusal is that of the closest", async () => {
  assert.equal((await assertAccepted(leaf, [pin(makeCertificate()), ca(root)]))?.pinned, false);
  assert.equal((await assertAccepted(leaf, [ca(root), pin(leaf)]))?.pinned, true);
  await assertRefused(makeExpiredLeaf(root), [pin(leaf), ca(root)], /expired/);
});

Deno.test("a CA is reached through intermediates, in a bundle that has a namesake and a broken entry", async () => {
  const deep = makeLeaf(makeCa("Second", { issuer: makeCa("First", { issuer: root }) }));
  await assertAccepted(deep, ca(makeCa("Root"), { certPem: toPem(Buffer.from("junk")) }, root));
  await assertRefused({ ...deep, certPem: toPem(deep.der) }, ca(root), /"CN=Second".*sends its intermediate/);
});

Deno.test("a self-signed certificate serves as its own CA file, and a v1 root as a CA", async () => {
  for (const own of [makeCertificate(), makeCertificate({ extensions: [IS_CA] }), makeCertificate({ names: [] })]) {
    await assertAccepted(own, ca(own));
  }
  const oldRoot = makeCa("Old", { v1: true });
  await assertAccepted(makeLeaf(oldRoot), ca(oldRoot));
});

Deno.test("each link of the chain is checked", async () => {
  await assertRefused(makeLeaf(makeCa("Root")), ca(root), /that CA's key did not sign it/);
  await assertRefused(makeLeaf(makeCa("Mid", { issuer: makeCa("Root") })), ca(root), /"CN=Mid".*did not sign it/);
  await assertRefused(makeLeaf(makeLeaf(root, { commonName: "Web" })), ca(root), /"CN=Web".*is not a CA/);
  await assertRefused(
    makeLeaf(makeCa("Old", { issuer: root, v1: true })),
    ca(root),
    /"CN=Old", which is not a trusted/,
  );
  const own = makeCertificate({ commonName: "Own" });
  await assertRefused(makeLeaf(own), ca(own), /is not a CA/);
  const signsNothing = makeCa("Idle", { extensions: [IS_CA, extension("551d0f", der(0x03, "0780"))] });
  await assertRefused(makeLeaf(signsNothing), ca(signsNothing), /is not a CA/);
  const last = makeCa("Last", { extensions: [extension("551d13", der(0x30, "0101ff020100"))] });
  await assertAccepted(makeLeaf(last), ca(last));
  await assertRefused(makeLeaf(makeCa("Extra", { issuer: last })), ca(last), /allows fewer CAs/);
});

Deno.test("dates and purposes are checked along the chain", async () => {
  await assertRefused(makeExpiredLeaf(root), ca(root), /of localhost expired at .*Renew it/);
  await assertRefused(makeLeaf(root, { validFrom: Date.now() + DAY_MS }), ca(root), /not valid until .*clock/);
  const lapsed = makeCa("Lapsed", { issuer: root, validFrom: 0, expiresAt: DAY_MS });
  await assertRefused(makeLeaf(lapsed), ca(root), /"CN=Lapsed".* expired at 1970-01-02/);
  await assertRefused(makeClientCertificate("localhost", root), ca(root), /not meant for a TLS server/);
});

Deno.test("the host must be among the certificate's names", async () => {
  await using proxy = await startHttpProxy();
  const named = makeLeaf(root, { names: ["*.plant.test", "Hub.test", "*.test", "2001:db8::1"] });
  for (const host of ["a.plant.test", "HUB.test.", "[2001:DB8:0::1]"]) {
    await assertAccepted(named, ca(root), { host, proxy: proxy.url });
  }
  for (const host of ["localhost", "plant.test", "a.b.plant.test", "127.0.0.1", "2001:db8::2"]) {
    await assertRefused(named, ca(root), /is for \*\.plant\.test, hub\.test, .*2001:db8::1\./, {
      host,
      proxy: proxy.url,
    });
  }
  await assertAccepted(leaf, ca(root), { host: "127.0.0.1" });
});

Deno.test("a CA's name constraints hold", async () => {
  const constrained = (list: number, name: Buffer) =>
    makeCa("Narrow", {
      issuer: root,
      extensions: [IS_CA, extension("551d1e", der(0x30, der(list, der(0x30, name))), true)],
    });
  const byAddress = { host: "127.0.0.1" };
  await assertAccepted(makeLeaf(constrained(0xa0, der(0x82, Buffer.from("localhost")))), ca(root));
  await assertRefused(makeLeaf(constrained(0xa0, der(0x82, Buffer.from("host")))), ca(root), /name constraints/);
  await assertAccepted(makeLeaf(constrained(0xa1, der(0x87, "0a000000ff000000"))), ca(root), byAddress);
  await assertRefused(
    makeLeaf(constrained(0xa1, der(0x87, "7f000000ff000000"))),
    ca(root),
    /name constraints/,
    byAddress,
  );
});

Deno.test("an empty CA file trusts nothing, rather than the system's roots", async () => {
  await assertRefused(leaf, { kind: "ca", caPem: "" }, /`tunnel\.ca_file` holds no usable certificate/);
});

Deno.test("a stranger's names cannot forge a log line", async () => {
  await assertRefused(makeLeaf(makeCa("a\nb\x1b[0m")), ca(root), /"CN=a\?b\?\[0m"/);
});
