import assert from "node:assert/strict";
import type { Sink, Source } from "../../../src/integrations/contract.ts";
import { INTEGRATION_TYPES } from "../../../src/integrations/settings/catalog.ts";
import { reservePort } from "../../support/ports.ts";
import { startReceiver, startTcp } from "../support.ts";
import { limitedSite, sinkMessage } from "./site.ts";

const { signal } = new AbortController();

Deno.test("an address is judged however it is spelt", async () => {
  await using site = await limitedSite('hosts = ["127.0.0.2", "127.1.0.0/16", "0.0.0.0"]');
  const refusal = (host: string) => site.refusal("mllp-sink", { url: `mllp://${host}:1` });
  for (const host of ["127.0.0.2", "0x7f.2", "2130706434", "[::ffff:7f00:2]", "127.1.2.3"]) {
    assert.equal(await refusal(host), "", host);
  }
  for (const host of ["127.0.0.1", "127.1", "0177.0.0.1", "2130706433", "[::ffff:127.0.0.1]", "127.0.0.1."]) {
    assert.match(await refusal(host), /hosts = \["127.0.0.2", "127.1.0.0\/16", "0.0.0.0", "127.0.0.1"\]$/, host);
  }
  assert.match(await refusal("127.0.0.2.example.test"), /outside remote.hosts/);
  for (const host of ["0.0.0.0", "0", "[::]"]) assert.match(await refusal(host), /no address to dial/, host);
});

Deno.test("a listener needs its own address, which is also true of the default and of every interface", async () => {
  await using site = await limitedSite('hosts = ["127.0.0.2"]');
  assert.match(await site.refusal("mllp-source", {}), /^127.0.0.1 is outside/);
  assert.equal(await site.refusal("mllp-source", { url: "mllp://127.0.0.2:1" }), "");
  for (const listen of [":2575", "0.0.0.0:2575", "0:2575", "[::]:2575", "[0:0::0]:2575", "[::ffff:0:0]:2575"]) {
    assert.match(await site.refusal("mllp-source", { listen }), /^(0.0.0.0|::) is outside/, listen);
  }
  site.dns["ward.test"] = ["127.0.0.3", "127.0.0.2"];
  const source = await site.load<Source>("mllp-source", { listen: `ward.test:${await reservePort()}` });
  assert.match(await source.test(signal, false), /is free/);
  site.dns["ward.test"] = ["127.0.0.3"];
  await assert.rejects(source.test(signal, false), /outside remote.hosts/);
});

Deno.test("a name is dialled at the address that was checked, and is checked at each dial", async () => {
  await using receiver = startReceiver();
  await using site = await limitedSite('hosts = ["127.0.0.1", "listed.test"]');
  site.dns["ehr.test"] = ["127.0.0.2", "127.0.0.1"];
  const sink = await site.load<Sink>("webhook-sink", { url: `http://ehr.test:${receiver.port}/` });
  assert.equal((await sink.deliver(sinkMessage("one"), signal)).kind, "taken");
  assert.equal(receiver.hits[0]!.headers.host, `ehr.test:${receiver.port}`);
  site.dns["ehr.test"] = ["127.0.0.2"];
  await assert.rejects(sink.test(signal, true), /ehr.test is outside remote.hosts/);
  sink.close!();

  const listed = () => site.refusal("webhook-sink", { url: "http://Listed.test./" });
  assert.equal(await listed(), "", "a failed lookup of a listed name is an outage");
  site.dns["listed.test"] = ["192.0.2.1"];
  assert.equal(await listed(), "");
  site.dns["listed.test"] = ["127.0.0.2"];
  assert.match(await listed(), /leads to 127.0.0.2, which is outside/);
});

Deno.test("a proxy and the host behind it both have to be allowed, and a redirect is not followed", async () => {
  const asked: string[] = [];
  await using proxy = await startTcp((socket) =>
    socket.once("data", (line) => socket.end(void asked.push(`${line}`)!))
  );
  await using site = await limitedSite('hosts = ["127.0.0.1", "listed.test"]');
  site.dns["ehr.test"] = ["127.0.0.1"];
  const refusal = (url: string, proxy: string) => site.refusal("webhook-sink", { url, proxy });
  assert.match(await refusal("http://127.0.0.1/", "user:hunter2@127.0.0.2:3128"), /^127.0.0.2 is outside(?!.*hunter2)/);
  assert.match(await refusal("http://ehr.test/", "127.0.0.1:3128"), /^ehr.test is outside/);
  assert.equal(await refusal("http://listed.test/", "127.0.0.1:3128"), "");
  assert.equal(await refusal("http://ehr.test/", "none"), "");

  site.site.env.HTTPS_PROXY = `http://127.0.0.1:${proxy.port}`;
  await assert.rejects(
    (await site.load<Sink>("webhook-sink", { url: "https://ehr.test/" })).test(signal, false),
    /outside/,
  );
  assert.deepEqual(asked, []);
  await assert.rejects((await site.load<Sink>("webhook-sink", { url: "https://listed.test/" })).test(signal, false));
  assert.match(asked.join(), /^CONNECT listed.test:443/);

  await using elsewhere = startReceiver();
  await using receiver = startReceiver(() => Response.redirect(`http://127.0.0.1:${elsewhere.port}/`, 307));
  const sink = await site.load<Sink>("webhook-sink", { url: `http://127.0.0.1:${receiver.port}/` });
  assert.equal((await sink.deliver(sinkMessage("one"), signal)).kind, "later");
  sink.close!();
  assert.deepEqual([receiver.hits.length, elsewhere.hits.length], [1, 0]);
});

Deno.test("a credential goes only where the site sends it itself, or has listed", async () => {
  const own = `[credentials]\nehr = { env = "A" }\n[[integrations]]\nname = "own"\ntype = "webhook-sink"
    settings = { url = "https://127.0.0.1:81/ours", authorization = "ehr" }\n`;
  const remote = 'hosts = ["127.0.0.1"]\npaths = ["open"]\ncredentials = { lis = ["https://127.0.0.1:82"] }';
  await using site = await limitedSite(remote, own);
  site.site.env.A = "Bearer a";
  await site.apply(own);
  const hook = (url: string, authorization: string, more = {}) =>
    site.refusal("webhook-sink", { url, authorization, ...more });
  assert.equal(await hook("https://127.0.0.1:81/ours", "ehr"), "");
  assert.equal(await hook("https://127.0.0.1:82/any?path", "lis"), "");
  const refusals = await Promise.all([
    hook("https://127.0.0.1:81/theirs", "ehr"),
    hook("http://127.0.0.1:81/ours", "ehr"),
    hook("https://127.0.0.1:81/ours", "lis"),
    hook("https://127.0.0.1:81/ours", "ehr", { proxy: "127.0.0.1:3128" }),
    hook("https://127.0.0.1:81/ours", "ehr", { ca_file: site.at("open/ca.pem") }),
    site.refusal("webhook-sink", { url: "https://127.0.0.1:83/", secret: "ehr" }),
    site.refusal("mqtt-sink", { url: "mqtt://127.0.0.1:81", username: "u", password: "ehr" }),
    site.refusal("mllp-source", { cert_file: site.at("open/cert.pem"), key: "ehr" }),
  ]);
  for (const refusal of refusals) assert.match(refusal, /^The site has not chosen/);
  assert(refusals[0]!.endsWith('credentials = { lis = ["https://127.0.0.1:82"], ehr = ["https://127.0.0.1:81"] }'));
});

Deno.test("a setting that is named like a path, a host or a secret has a kind that is checked", () => {
  const reaching = /path|file|folder|dir|archive|url|host|proxy|listen|address|socket|key|secret|password|token|auth/;
  for (const [type, { settings }] of Object.entries(INTEGRATION_TYPES)) {
    for (const [key, { kind }] of Object.entries(settings)) {
      assert.equal(kind.reach !== "nothing", reaching.test(key), `${type}: ${key}`);
    }
  }
});
