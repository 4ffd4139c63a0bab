import assert from "node:assert/strict";
import { checkConfig } from "../../src/operations/config_check.ts";
import { encodeJoinToken } from "../../src/peers/join_token.ts";
import { generateToken } from "../../src/peers/peer.ts";
import { openSite } from "./site.ts";

const integration = (name: string, type: string, settings = "") =>
  `[[integrations]]\nname = "${name}"\ntype = "${type}"\nsettings = { ${settings} }\n`;

Deno.test("a secret in the place of its file's name is refused, and not repeated", async () => {
  await using node = await openSite();
  const key = new Uint8Array(32).fill(171);
  const join = { url: "https://hub", fingerprint: null, peer_id: "a", token: "t", bundle_key: key.toHex() };
  const pem = `-----BEGIN PRIVATE KEY-----\n${key.toBase64()}`;
  const secrets = [encodeJoinToken(join), generateToken(), key.toHex(), key.toBase64(), `whsec_${key.toBase64()}`, pem];
  const places = [
    "[tunnel]\njoin_file = VALUE",
    "[tunnel]\ntoken_file = VALUE",
    "[storage]\nkey_file = VALUE",
    '[api]\ncert_file = "a.pem"\nkey_file = VALUE',
    '[cluster]\nservers = ["tls://nats"]\nkey_file = VALUE',
    "[credentials]\na = { file = VALUE }",
    "[credentials]\na = { env = VALUE }",
    integration("a", "mllp-source", "cert_file = VALUE"),
  ];
  for (const secret of secrets) {
    for (const place of places) {
      const text = place.replace("VALUE", JSON.stringify(secret));
      const verdict = JSON.stringify(await checkConfig({ path: node.site.config.path, text }, node.site.runtime));
      assert.match(verdict, /must be the name of a (file|variable)/, text);
      assert(!verdict.includes(secret.slice(-20)), text);
    }
  }
});

Deno.test("the advice for a slip leads to a config that is valid", async () => {
  await using node = await openSite();
  const slips: [string, RegExp][] = [
    ['[[channel]]\nname = "a"', /is \[\[channels\]\]\./],
    ["[credential]", /is \[credentials\]\./],
    ['[[integrations]]\nname = "a"\ntype = "mllp-source"\nchannel = "lab"', /settings = \{ channel = /],
    ['[backup]\ndir = "C:\\Users"', /single quotes/],
  ];
  for (const [text, advice] of slips) {
    const { errors } = await node.check(text);
    assert.equal(errors.length, 1, text);
    assert.match(errors[0]!.message, advice);
  }
});

Deno.test("a check warns of integrations that would fail, or get in each other's way", async () => {
  await using node = await openSite();
  const watcher = integration("a", "folder-source", 'path = ".", archive = "sent"');
  const cases: [string, RegExp][] = [
    [watcher + integration("b", "mllp-source"), /^$/],
    [integration("a", "folder-source", 'path = "none"'), /line 8: .*none does not exist/],
    [`${integration("a", "folder-source", 'path = "none"')}enabled = false`, /^$/],
    [watcher + integration("b", "folder-sink", 'path = "."'), /a and b use one folder/],
    [integration("a", "mllp-source", 'listen = ":7400", allow = "127.0.0.1"'), /api.listen has that port/],
    [integration("a", "mllp-source") + integration("b", "mllp-source"), /the integration a has that port/],
    [integration("a", "mllp-source") + integration("b", "mllp-source", 'url = "mllp://127.0.0.1:2575"'), /^$/],
  ];
  for (const [text, warning] of cases) {
    const { ok, warnings } = await node.check(text);
    assert(ok, text);
    assert.match(warnings.map(({ message }) => message).join(), warning);
  }
});

Deno.test("a sink that could take nothing is a mistake if the file declares its channel, and else a warning", async () => {
  await using node = await openSite();
  const findings = async (settings: string) => {
    const text = '[tunnel]\nurl = "https://hub"\n[[channels]]\nname = "lab"\nconsumers = ["ehr"]\n' +
      integration("out", "webhook-sink", `url = "https://ehr.example.org", ${settings}`);
    const { errors, warnings } = await checkConfig({ path: node.site.config.path, text }, node.site.runtime);
    return [errors, warnings].map((found) => /the sink out [^,]*/.exec(JSON.stringify(found))?.[0]);
  };
  const unknown = 'the sink out takes the copies of \\"erh\\"';
  assert.deepEqual(await findings('channel = "lab", consumer = "ehr"'), [undefined, undefined]);
  assert.deepEqual(await findings('channel = "lab", consumer = "erh"'), [unknown, undefined]);
  assert.deepEqual(await findings('channel = "lab"'), ["the sink out names no consumer", undefined]);
  assert.deepEqual(await findings('channel = "other", consumer = "erh"'), [undefined, unknown]);
  assert.deepEqual(await findings('consumer = "erh"'), [undefined, unknown]);
});
