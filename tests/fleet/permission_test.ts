import assert from "node:assert/strict";
import { resolveConfig } from "../../src/config/load.ts";
import { keysThatNeedRestart, withLiveKeys } from "../../src/config/reload.ts";
import { refusalOf } from "../../src/fleet/permission.ts";

const load = (remote = "") =>
  resolveConfig(`[tunnel]\nurl = "https://hub.example.org"\n${remote}`, "/etc/s/s.toml", () => undefined);

Deno.test("a site allows only what [remote] lists, and the line in its refusal allows the act", () => {
  assert.equal(refusalOf(load(), "logs")?.code, "forbidden");
  const config = load('[remote]\nallow = ["logs"]');
  assert.equal(refusalOf(config, "logs"), undefined);
  const [, line] = /under \[remote\] in \/etc\/s\/s\.toml: (.*)$/.exec(refusalOf(config, "messages")!.message)!;
  assert.deepEqual(load(`[remote]\n${line}`).remote.allow, ["logs", "messages"]);
});

Deno.test("[remote] changes without a restart, and its paths start at the config", () => {
  const next = load('[remote]\nallow = ["config"]\npaths = ["in", "/srv/x/"]\nhosts = ["ehr", "10.0.0.0/8", "::1"]');
  assert.deepEqual(keysThatNeedRestart(load(), next), []);
  assert.deepEqual(withLiveKeys(load(), next).remote.paths, ["/etc/s/in", "/srv/x"]);
});

Deno.test("to allow upgrades needs a restart, and to forbid them does not", () => {
  const allowing = load('[remote]\nallow = ["upgrade"]');
  assert.deepEqual(keysThatNeedRestart(load(), allowing), ["remote.allow"]);
  assert.deepEqual(keysThatNeedRestart(allowing, load()), []);
});

Deno.test("a mistake in [remote] names its line", () => {
  for (const line of ['allow = ["log"]', 'allow = "logs"', 'paths = [""]', 'hosts = ["ehr:80"]', 'hosts = ["*"]']) {
    assert.throws(() => load(`[remote]\n${line}`), /line 4: remote\.\w+.* must be a list/, line);
  }
});
