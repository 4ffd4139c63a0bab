import assert from "node:assert/strict";
import { join } from "node:path";
import { ROOT, withTempDir } from "../../../scripts/build/project.ts";
import { importProblems } from "../../../scripts/imports/rules.ts";
import { run, writeTree } from "./support.ts";

const SOUND: Record<string, string> = {
  "main.ts": 'await import("./src/cli/run.ts");',
  "src/cli/run.ts": 'import "../http/routes.ts"; import "../store/sqlite.ts";',
  "src/http/routes.ts": 'import "hono"; import "../messages/outbox.ts"; import "../net/dial.ts"; Deno.serve(() => {});',
  "src/messages/outbox.ts": `import "../store/sqlite.ts"; import "../channels/name.ts";
    // Neither fetch() nor import "node:net" counts in a comment, a string or a local name.
    export function load(fetch: () => string, source: Source) { return fetch() + source.fetch() + "Deno.serve"; }
    Deno.readFile("x");`,
  "src/channels/name.ts": "export type Name = string;",
  "src/net/dial.ts": 'import "node:tls";',
  "src/crypto/seal.ts": "export {};",
  "src/store/sqlite.ts": 'import "node:sqlite"; import sql from "../../migrations/1.sql" with { type: "text" };',
  "src/http/api/a.ts": "export {};",
  "tests/http/a_test.ts": "export {};",
  "migrations/1.sql": "SELECT 1;",
};

function problemsWith(changes: Record<string, string>): Promise<string[]> {
  return withTempDir(async (dir) => {
    await writeTree(dir, { ...SOUND, ...changes });
    return await importProblems(dir);
  });
}

const BREACHES: [string, Record<string, string>, RegExp][] = [
  ["an upward import", { "src/base/a.ts": 'import "../channels/name.ts";' }, /ground is below domain/],
  ["an upward type", { "src/kv/a.ts": 'import type { T } from "../http/routes.ts";' }, /domain is below edges/],
  ["an upward inline type", { "src/kv/a.ts": 'type T = import("../http/routes.ts").T;' }, /domain is below edges/],
  ["an upward dynamic import", { "src/tunnel/a.ts": 'await import("../cli/run.ts");' }, /edges is below entry/],
  ["an upward re-export", { "src/base/a.ts": 'export * from "../cli/run.ts";' }, /ground is below entry/],
  ["an import of main.ts", { "src/app/a.ts": 'import "../../main.ts";' }, /nothing imports an entry point/],
  ["an import of a script", { "src/app/a.ts": 'import "../../scripts/a.ts";' }, /not part of the product/],
  [
    "a file cycle",
    { "src/kv/a.ts": 'import "./b.ts";', "src/kv/b.ts": 'import type { A } from "./a.ts";' },
    /File cycle: src\/kv\/a.ts -> src\/kv\/b.ts -> src\/kv\/a.ts/,
  ],
  ["a folder cycle", { "src/channels/a.ts": 'import "../messages/outbox.ts";' }, /Folder cycle: .*channels/],
  ["src/net in the domain", { "src/kv/a.ts": 'import "../net/dial.ts";' }, /knows no network/],
  ["the store in an edge", { "src/http/a.ts": 'import "../store/sqlite.ts";' }, /no SQL and no keys/],
  ["crypto in an edge", { "src/tunnel/a.ts": 'import "../crypto/seal.ts";' }, /no SQL and no keys/],
  ["a second node:sqlite", { "src/kv/a.ts": 'import "node:sqlite";' }, /Found: src\/kv\/a.ts, src\/store\/sqlite.ts/],
  ["no node:sqlite", { "src/store/sqlite.ts": "export {};" }, /Found: none/],
  ["the API in the console", { "src/http/console/a.ts": 'import "../api/a.ts";' }, /share to http\/server/],
  ["the API in the server", { "src/http/server/a.ts": 'import "../api/a.ts";' }, /server\/ must not know http\/api/],
  ["tests that mirror nothing", { "tests/field/a_test.ts": "export {};" }, /tests\/field\/ mirrors no folder/],
  ["an unknown folder", { "src/utils/a.ts": "export {};" }, /src\/utils\/ is on no floor/],
  ["a file outside any folder", { "src/a.ts": "export {};" }, /src\/a.ts is on no floor/],
];

const NETWORK_USES: string[] = [
  ...["node:net", "node:tls", "node:http", "node:http2", "https"].map((name) => `import "${name}";`),
  ...["Deno.connect", "Deno.listenTls", 'Deno["serve"]', "fetch", "globalThis.fetch"].map((name) => `${name}(x);`),
  "const { connect } = Deno;",
];

Deno.test("imports: a sound project has no problems", async () => {
  assert.deepEqual(await problemsWith({}), []);
});

for (const [name, changes, expected] of BREACHES) {
  Deno.test(`imports: refuses ${name}`, async () => {
    const problems = await problemsWith(changes);
    assert.equal(problems.length, 1, problems.join("\n"));
    assert.match(problems[0]!, expected);
  });
}

Deno.test("imports: refuses each way for the domain to reach the network", async () => {
  const files = Object.fromEntries(NETWORK_USES.map((source, index) => [`src/kv/use${index}.ts`, source]));
  const problems = await problemsWith(files);
  assert.deepEqual(problems.map((problem) => problem.split(" ")[0]).sort(), Object.keys(files).sort());
  for (const problem of problems) assert.match(problem, /knows no network/);
});

Deno.test("imports: the script exits 1 and names the file", () =>
  withTempDir(async (dir) => {
    await writeTree(dir, { ...SOUND, "src/base/a.ts": 'import "../channels/name.ts";' });
    const { code, stderr } = await run(Deno.execPath(), ["run", "-A", join(ROOT, "scripts/check_imports.ts"), dir]);
    assert.equal(code, 1);
    assert.match(stderr, /^src\/base\/a.ts imports src\/channels\/name.ts/);
  }));
