import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { inNetwork, isNetwork, unmapped } from "../../../src/net/proxy/networks.ts";
import { parseProxyHeader } from "../../../src/net/proxy/proxy_header.ts";

const v1 = (line: string) => Buffer.from(`PROXY ${line}\r\n`);
function v2(commandAndFamily: string, body: string) {
  const length = (body.length / 2).toString(16).padStart(4, "0");
  return Buffer.from(`0d0a0d0a000d0a515549540a${commandAndFamily}${length}${body}`, "hex");
}
const V6 = "20010db8000000000000000000000007";

Deno.test("a PROXY header is read only once it is whole, and no further than its end", () => {
  const cases: [Buffer, string | undefined][] = [
    [v1("TCP4 192.0.2.7 10.0.0.1 50000 443"), "192.0.2.7"],
    [v1("TCP6 2001:db8::7 ::1 50000 443"), "2001:db8::7"],
    [v1("TCP6 ::ffff:192.0.2.7 ::1 50000 443"), "192.0.2.7"],
    [v1("UNKNOWN"), undefined],
    [v1("UNKNOWN ::1 ::1 1 2"), undefined],
    [v2("2111", "c00002070a000001c35001bb"), "192.0.2.7"],
    [v2("2111", "c00002070a000001c35001bb" + "040003000000"), "192.0.2.7"],
    [v2("2121", `${V6}${V6}c35001bb`), "2001:db8::7"],
    [v2("2000", ""), undefined],
    [v2("2011", "c00002070a000001c35001bb"), undefined],
    [v2("2131", "00".repeat(216)), undefined],
  ];
  for (const [header, host] of cases) {
    for (let cut = 0; cut < header.length; cut++) assert.equal(parseProxyHeader(header.subarray(0, cut)), undefined);
    const parsed = parseProxyHeader(Buffer.concat([header, Buffer.from("GET /\r\n")]))!;
    assert.deepEqual([parsed.bytes, parsed.host], [header.length, host]);
  }
});

Deno.test("what is no PROXY header is refused", () => {
  const cases = [
    Buffer.from([0x16]),
    Buffer.from("PRI * HTTP/2.0"),
    Buffer.from(`PROXY ${"x".repeat(101)}`),
    v1("TCP4 2001:db8::7 10.0.0.1 1 2"),
    v1("TCP4 hub.example.org 10.0.0.1 1 2"),
    v1("TCP6 fe80::1%text ::1 1 2"),
    v1("TCP4 192.0.2.7 10.0.0.1 70000 2"),
    v1("TCP4 192.0.2.7 10.0.0.1"),
    v1("UDP4 192.0.2.7 10.0.0.1 1 2"),
    v2("3111", "c00002070a000001c35001bb"),
    v2("2211", "c00002070a000001c35001bb"),
    v2("2121", "c00002070a000001c35001bb"),
  ];
  for (const bytes of cases) assert.throws(() => parseProxyHeader(bytes), /PROXY header/, bytes.toString("latin1"));
});

Deno.test("a list of load balancers takes addresses and blocks, and no names", () => {
  for (const good of ["10.0.0.5", "10.1.0.0/24", "0.0.0.0/0", "fd00::/8", "[::1]"]) assert(isNetwork(good), good);
  for (const bad of ["", "lb.example.org", "10.0.0.0/33", "10.0.0.0/", "10.0.0.5:80", "*"]) {
    assert(!isNetwork(bad), bad);
  }
  assert(inNetwork(unmapped("::ffff:10.1.0.9"), "10.1.0.0/24"));
});
