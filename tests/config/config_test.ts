import assert from "node:assert/strict";
import fc from "fast-check";
import { decodeText } from "../../src/base/text/text.ts";
import { resolveConfig } from "../../src/config/load.ts";
import { PEER, SECTIONS } from "../../src/config/schema.ts";
import { CHANNEL_ENTRY, INTEGRATION_ENTRY } from "../../src/setup/schema.ts";
import { anySaving, anyText, orRefused, SEEDED } from "../support/properties.ts";

const AGENT = '[tunnel]\nurl = "https://hub.example.org"\n';
const load = (text: string) => resolveConfig(text, "/etc/s/s.toml", (name) => ({ HOME: "/home/u" })[name]);
const KEYS = Object.entries({ ...SECTIONS, peers: PEER }).filter(([name]) => name !== "cluster")
  .flatMap(([name, { entries }]) => Object.keys(entries).map((key) => `${name}.${key}`));
const SCHEMAS = { ...SECTIONS, peers: PEER, channels: CHANNEL_ENTRY, integrations: INTEGRATION_ENTRY };
const SETUP_KEYS = (["channels", "integrations"] as const).flatMap((name) =>
  Object.keys(SCHEMAS[name].entries).map((key) => `${name}.${key}`)
);
const CLUSTER_KEYS = Object.keys(SECTIONS.cluster.entries).map((key) => `cluster.${key}`);

Deno.test("a config reads the same however it was saved, and an unknown key names its line", () => {
  fc.assert(
    fc.property(anySaving, fc.nat(5), fc.integer({ min: 1 }), (save, blanks, count) => {
      const read = (key: string) =>
        load(
          decodeText(save(`${AGENT}${"\n".repeat(blanks)}[outbox] # a\n ${key} = ${count} \n`), "s", "invalid_config"),
        );
      assert.equal(read("max_attempts").outbox.max_attempts, count);
      assert.throws(
        () => read("max_atempts"),
        new RegExp(`line ${blanks + 4}: .*nearest known one is outbox.max_attempts`),
      );
    }),
    SEEDED,
  );
});

Deno.test("any value for any key, and any text, is taken or refused with an error for users", () => {
  const value = fc.oneof(fc.constantFrom("nan", "inf", "-1", "{}", "[[]]", "2026-01-01", '""'), fc.json());
  fc.assert(
    fc.property(fc.constantFrom(...KEYS), value, anyText, (key, value, text) => {
      for (const file of [`${key} = ${value}\ntunnel.url = "https://h"`, AGENT + text]) orRefused(() => load(file));
    }),
    { ...SEEDED, numRuns: 1000 },
  );
});

Deno.test("a mistake in the config is never passed over", () => {
  const cases = [
    [`${AGENT}[[storage]]\ndir = "/mnt"`, /line 3: storage must be one section/],
    [`${AGENT}max_bytes = 1`, /line 3: .*storage\.max_bytes/],
    [`${AGENT}heartbeat = "often"`, /line 3: tunnel\.heartbeat must be a duration/],
    [`${AGENT}proxy = “http://u:secret@p”`, /line 3: (?!.*secret)/],
    [`${AGENT}[api]\nlisten = "0.0.0.0:1"`, /line 4: off loopback/],
    [`${AGENT}listen = ":1"\nplaintext = true\ncert_file = "c"\nkey_file = "k"`, /line 4: .*unused/],
    [`${AGENT}heartbeat\u00a0= 1`, /line 3: .*no-break/],
    ["", /needs `url`/],
  ] as const;
  for (const [text, error] of cases) assert.throws(() => load(text), error);
});

Deno.test("paths are relative to the config, and the default folder is for state", () => {
  const dirOf = (line: string) => load(`${AGENT}[storage]\n${line}`).storage.dir;
  assert.deepEqual([dirOf('dir = "../d"'), dirOf('dir = "~/d"')], ["/etc/d", "/home/u/d"]);
  assert.match(dirOf(""), /^\/home\/u\/(\.local\/state|Library\/Application Support)\/stowline$/);
});

Deno.test("docs/reference/configuration.md lists exactly the schema's keys, each with its default", () => {
  const manual = Deno.readTextFileSync(new URL("../../docs/reference/configuration.md", import.meta.url));
  const rows = [...manual.matchAll(/^\| `([a-z]+\.[a-z_]+)` +\| ([^|]*?) *\|/gm)];
  assert.deepEqual(rows.map(([, key]) => key).sort(), [...KEYS, ...CLUSTER_KEYS, ...SETUP_KEYS].sort());
  for (const [, name, shown] of rows) {
    const [section, key] = name!.split(".");
    const { default: value } = (SCHEMAS as never)[section!]["entries"][key!] as {
      default: unknown;
    };
    if (value !== undefined) assert.equal(shown, `\`${JSON.stringify(value)}\``, name);
  }
});
