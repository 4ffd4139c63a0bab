import assert from "node:assert/strict";
import fc from "fast-check";
import { hasCode } from "../../../src/base/errors.ts";
import { chooseProxy } from "../../../src/net/proxy/choose.ts";

const SEEDED = { seed: 3128, numRuns: 500 };

function choose(settings: { proxy?: string; noProxy?: string }, env: Record<string, string> = {}): string | undefined {
  return chooseProxy("hub.test", 443, settings, (name) => env[name])?.href;
}

function isExempt(host: string, noProxy: string, port = 443): boolean {
  return chooseProxy(host, port, { proxy: "proxy:3128", noProxy }, () => undefined) === undefined;
}

Deno.test("settings beat the environment, and can turn the proxy off", () => {
  const env = { HTTPS_PROXY: "https://upper" };
  assert.equal(choose({}), undefined);
  assert.equal(choose({}, { ...env, https_proxy: "" }), "https://upper/");
  assert.equal(choose({}, { ...env, https_proxy: "lower:8080" }), "http://lower:8080/");
  assert.equal(choose({ proxy: "me:pw@own:3128" }, env), "http://me:pw@own:3128/");
  assert.equal(choose({ proxy: "" }, env), undefined);
  assert.equal(choose({ proxy: "none" }, env), undefined);
  assert.equal(choose({}, { ...env, NO_PROXY: "test" }), undefined);
  assert.equal(choose({}, { ...env, no_proxy: "test" }), undefined);
  assert.equal(choose({ noProxy: "" }, { ...env, NO_PROXY: "*" }), "https://upper/");
});

Deno.test("an unusable proxy URL is refused without repeating it", () => {
  for (const proxy of ["socks5://me:hunter2@p", "http://me:hunter2@", "me:hunter2#@p", "http://me:12/hunter2@p"]) {
    const isQuiet = (error: unknown): boolean => hasCode(error, "proxy") && !Deno.inspect(error).includes("hunter2");
    assert.throws(() => choose({ proxy }), isQuiet);
  }
});

Deno.test("NO_PROXY takes names, suffixes, ports, addresses and networks", () => {
  for (
    const [host, noProxy, expected] of [
      ["hub.test", "*", true],
      ["hub.test", "a, b ,,HUB.test.", true],
      ["hub.test", "*.test", true],
      ["hub.test", "hub.test:443", true],
      ["hub.test", "hub.test:80", false],
      ["hub.test", ",.,", false],
      ["10.1.2.3", "10.1.2.3:443", true],
      ["10.1.2.3", "2.3", false],
      ["10.1.2.3", "10.0.0.0/33", false],
      ["10.1.2.3", "::/0", false],
      ["[::1]", "0:0::1", true],
      ["::1", "[::1]:443", true],
      ["::1", "[::1]:80", false],
      ["::ffff:1.2.3.4", "::ffff:102:304", true],
      ["fd12::9", "fc00::/7", true],
      ["fe12::9", "fc00::/7", false],
    ] as const
  ) assert.equal(isExempt(host, noProxy), expected, `${host} against ${noProxy}`);
});

Deno.test("a domain exempts itself and what is below it, and nothing that merely ends alike", () => {
  const label = fc.stringMatching(/^[a-z]{1,8}$/);
  const property = fc.property(fc.domain(), label, fc.constantFrom("", "."), (domain, extra, dot) => {
    assert.ok(isExempt(domain, dot + domain.toUpperCase()));
    assert.ok(isExempt(`${extra}.${domain}`, dot + domain));
    assert.ok(!isExempt(extra + domain, dot + domain));
    assert.ok(!isExempt(domain, `${dot}${extra}.${domain}`));
  });
  fc.assert(property, SEEDED);
});

Deno.test("a network exempts exactly the addresses that share its prefix", () => {
  const dotted = (n: number): string => [24, 16, 8, 0].map((shift) => (n >>> shift) & 0xff).join(".");
  const property = fc.property(fc.integer(), fc.nat(31), fc.nat(32), (base, flipped, prefix) => {
    assert.equal(isExempt(dotted(base ^ (1 << (31 - flipped))), `${dotted(base)}/${prefix}`), flipped >= prefix);
  });
  fc.assert(property, SEEDED);
});

Deno.test("an address exempts itself however it is spelt, whatever junk shares the list", () => {
  const junk = fc.oneof(fc.string({ unit: "binary" }), fc.stringMatching(/^[0-9a-f:./[\]*%]{0,20}$/));
  const property = fc.property(fc.ipV6(), junk, (address, other) => {
    assert.ok(isExempt(new URL(`http://[${address}]`).hostname, `${other},${address}`));
    assert.ok(isExempt("hub.test", `${other},test`));
  });
  fc.assert(property, SEEDED);
});
