import assert from "node:assert/strict";
import { Ajv } from "ajv";
import fc from "fast-check";
import { parse } from "smol-toml";
import { resolveConfig } from "../../src/config/load.ts";
import { applyConfig, reviewConfig } from "../../src/setup/config_setup.ts";
import { exportTables, exportText } from "../../src/setup/export.ts";
import { configJsonSchema } from "../../src/setup/json_schema.ts";
import { NO_SETUP, readStoredSetup } from "../../src/setup/stored_setup.ts";
import { orRefused, SEEDED } from "../support/properties.ts";
import { utf8 } from "../support/stores.ts";
import { channels, HOOK, openSite } from "./site.ts";

Deno.test("a check finds every mistake, each at its line, and repeats no secret", async () => {
  await using node = await openSite();
  const lines: [string, RegExp?][] = [
    ["[outbox]"],
    ["windo = 1", /outbox\.window/],
    ["max_attempts = 0", /whole number/],
    ["[credentials]"],
    ['a = "hunter2"', /The secret itself does not go here/],
    ['b = { env = "UNSET" }', /UNSET is not set/],
    ["[[channels]]"],
    ['name = "a"'],
    ['ttl = "1M"', /ambiguous/],
    ["[[channels]]"],
    ['name = "a"', /twice/],
    ["drop-oldest = true", /channels\.drop_oldest/],
    ["[[channels]]", /name is missing/],
    ["[[integrations]]"],
    ['name = "i"'],
    ['type = "mqtt-sauce"', /Did you mean mqtt-source/],
    ["[[integrations]]"],
    ['name = "j"'],
    ['type = "mqtt-source"'],
    ["[integrations.settings]", /needs the setting topic/],
    ['url = "mqtt://b"'],
    ['password = "hunter2"', /name of a credential/],
    ['keepalive = "5M"', /ambiguous/],
    ["[[integrations]]"],
    ['name = "k"'],
    ['type = "folder-source"'],
    ["settings = {"],
    ['  path = "in",'],
    ['  patern = "*",', /Did you mean pattern/],
    ["}"],
    ["[[integrations]]"],
    ['name = "l"'],
    ['type = "mllp-source"'],
    ['settings = { to = "ward" }', /for a hub only/],
    ["[[peers]]", /scope/],
    ['peer_id = "p"'],
    ['scopes = ["messages:snd"]'],
    ["[api]"],
    ['cert_file = "none.pem"', /none\.pem/],
    ['key_file = "none.key"'],
  ];
  const { ok, errors } = await node.check(lines.map(([line]) => line).join("\n"));
  const expected = lines.flatMap(([, error], index) => error ? { line: index + 5, error } : []);
  assert.deepEqual(
    [ok, errors.map(({ line }) => line)],
    [false, expected.map(({ line }) => line)],
    JSON.stringify(errors),
  );
  for (const [index, { error }] of expected.entries()) assert.match(errors[index]!.message, error);
  assert.doesNotMatch(JSON.stringify(errors), /hunter2/);
});

Deno.test("a check shows the changes and makes none, and a released config's 5M is still minutes", async () => {
  await using node = await openSite();
  const sections = `[outbox]\nretry_max = "5M"\n${channels("a")}`;
  const { changes, warnings } = await node.check(sections);
  assert.deepEqual(changes, [{ kind: "channel", name: "a", action: "add", keys: [] }]);
  assert.deepEqual(node.services.channels.list(), []);
  assert.match(warnings[0]!.message, /line 6: outbox.retry_max is read as minutes/);
  assert.equal(node.configOf(sections).outbox.retry_max, 300_000);
});

Deno.test("any value in a set-up is taken or refused with an error for users", async () => {
  await using node = await openSite();
  const places = [
    "[credentials]\na = ",
    "[credentials.a]\nfile = ",
    "[channels]\nname = ",
    ...["name", "ttl", "max_bytes", "adopt"].map((key) => `[[channels]]\n${key} = `),
    ...["type", "settings"].map((key) => `[[integrations]]\nname = "a"\n${key} = `),
    ...["path", "settle", "constructor"].map((key) =>
      `[[integrations]]\nname = "a"\ntype = "folder-source"\nsettings.${key} = `
    ),
  ];
  const value = fc.oneof(
    fc.constantFrom("nan", "-1", "{}", "[[]]", "[{}]", "2026-01-01", '""', '"toString"'),
    fc.json(),
  );
  fc.assert(
    fc.property(fc.constantFrom(...places), value, (place, value) => {
      orRefused(() => reviewConfig(node.configOf(place + value), NO_SETUP, {}, node.site.runtime));
    }),
    { ...SEEDED, numRuns: 1000 },
  );
});

Deno.test("an export holds no secret, fits the schema, and takes over what commands added without changing it", async () => {
  await using node = await openSite();
  const { services: { channels: list, vault, local, self }, site } = node;
  node.write("ehr.secret", "hunter2");
  await node.apply(HOOK + channels("a"));
  await list.add("b", { ttl_ms: 90_001, max_bytes: 3 * 1024, drop_oldest: true }, "test", "first");
  await vault.put("own", utf8("hunter2"), "test");
  const settings = { path: `${site.dir}/in` };
  await local.integrations.add({ name: "in", type: "folder-source", enabled: false, settings }, "test");

  const stored = readStoredSetup(local, local.store.db.reader);
  const config = { ...node.configOf(HOOK) };
  config.tunnel = { ...config.tunnel, proxy: "http://user:hunter2@proxy:3128" };
  const exported = exportText(exportTables(config, stored, self.get()));
  assert.doesNotMatch(exported, /hunter2/);
  const fits = new Ajv({ strict: false }).compile(configJsonSchema() as object);
  assert(fits(parse(exported)), JSON.stringify(fits.errors));
  for (const [right, wrong] of [["ttl", "tll"], ["batch", "bach"], ["folder-source", "folder"], ["dir", "dri"]]) {
    assert(!fits(parse(exported.replace(right!, wrong!))), wrong);
  }

  const { changes } = await applyConfig(resolveConfig(exported, config.path, () => undefined), local, site.runtime);
  assert.deepEqual(changes.map(({ action, name, keys }) => [action, name, ...keys].join(" ")), [
    "adopt own file",
    "adopt b",
    "adopt in",
  ]);
  assert.deepEqual(list.list().map(({ name }) => name), ["b", "a"]);
});
