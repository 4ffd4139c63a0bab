// The real bundler, launcher and runtime around a small program that reports what it sees.
import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { readdirSync } from "node:fs";
import { join } from "node:path";
import manifest from "../../../package.json" with { type: "json" };
import { bundle } from "../../../scripts/build/bundle.ts";
import { withTempDir } from "../../../scripts/build/project.ts";
import { compressedRuntime, findTarget } from "../../../scripts/build/runtime.ts";
import { writeSingleFile } from "../../../scripts/build/single_file.ts";
import { EXECUTABLE } from "../../support/executable.ts";
import { launch, run, writeTree } from "../../scripts/build/support.ts";

const PROGRAM: Record<string, string> = {
  "main.ts": `
    const [command, ...rest] = Deno.args;
    if (command === "query") (await import("./query.ts")).query();
    if (command === "throw") (await import("./query.ts")).throwFromHere();
    if (command === "serve") {
      const server = Deno.serve({ hostname: "127.0.0.1", port: 0, onListen() {} }, () => new Response());
      Deno.addSignalListener("SIGTERM", () => server.shutdown().then(() => Deno.exit(42)));
      console.log(Deno.pid);
    }
    if (command === "shell") {
      const may = (command) => Deno.permissions.querySync({ name: "run", command }).state === "granted";
      console.log(may("/bin/sh"), may("/bin/cat"));
    }
    if (command === "report") {
      const granted = ["read", "write", "net", "env", "sys", "run", "ffi"]
        .filter((name) => Deno.permissions.querySync({ name }).state === "granted");
      const [executable, fromDotEnv] = [Deno.env.get("STOWLINE_EXECUTABLE"), Deno.env.get("FROM_DOT_ENV")];
      console.log(JSON.stringify({ rest, granted, executable, fromDotEnv }));
    }`,
  "query.ts": `
    import { DatabaseSync } from "node:sqlite";
    import legacy from "legacy";
    import sql from "./query.sql" with { type: "text" };
    export function query() { console.log(new DatabaseSync(":memory:").prepare(sql).get().answer, legacy.joined); }
    export function throwFromHere() { throw new Error("thrown"); }`,
  "query.sql": "SELECT 6 * 7 AS answer",
  "node_modules/legacy/index.js": `exports.joined = require("path").join("a", "b");`,
};

Deno.test("the single file", (t) =>
  withTempDir(async (dir) => {
    const [file, store, home] = [join(dir, "stowline"), join(dir, "store"), join(dir, "home")];
    const env = { STOWLINE_RUNTIME_DIR: store };
    await writeTree(join(dir, "project"), PROGRAM);
    const built = await bundle(join(dir, "project"));
    await writeSingleFile(file, built, findTarget(), await compressedRuntime(findTarget()));

    await t.step("starts four times at once on a machine where it never ran", async () => {
      const outcomes = await Promise.all([1, 2, 3, 4].map(() => launch(file, env, ["query"])));
      for (const outcome of outcomes) assert.deepEqual(outcome, { code: 0, stdout: "42 a/b\n", stderr: "" });
      assert.deepEqual(readdirSync(store).map((name) => name.split("-")[0]).sort(), ["app", "deno"]);
    });

    await t.step("has only its own arguments, permissions and settings, and writes nowhere else", async () => {
      const clutter = { ".env": "FROM_DOT_ENV=1", "deno.json": "{broken", "package.json": "{broken" };
      await writeTree(home, clutter);
      await writeTree(store, clutter);
      const rest = ["--allow-all", "two words", "", "*"];
      const { stdout, stderr } = await run("/bin/sh", ["../stowline", "report", ...rest], {
        cwd: home,
        clearEnv: true,
        env: { ...env, HOME: home, TMPDIR: home, PATH: "/absent", NODE_OPTIONS: "--require ./absent.js" },
      });
      assert.equal(stderr, "");
      const executable = await Deno.realPath(file);
      assert.deepEqual(JSON.parse(stdout), { rest, granted: ["read", "write", "net", "env", "sys"], executable });
      assert.deepEqual(readdirSync(home).sort(), Object.keys(clutter));
    });

    await t.step("may start the shell, for an upgrade, and no other program", async () => {
      assert.equal((await launch(file, env, ["shell"])).stdout, "true false\n");
    });

    await t.step("is the program's own process, for signals and the exit code", async () => {
      await using child = new Deno.Command(file, { args: ["serve"], env, clearEnv: true, stdout: "piped" }).spawn();
      for await (const line of child.stdout.pipeThrough(new TextDecoderStream())) {
        assert.equal(line.trim(), String(child.pid));
        break;
      }
      child.kill("SIGTERM");
      assert.equal((await child.status).code, 42);
    });

    await t.step("keeps function names, and no path of the build machine", async () => {
      assert.match((await launch(file, { ...env, NO_COLOR: "1" }, ["throw"])).stderr, /at .*throwFromHere /);
      for (const { contents } of built.files) assert.ok(!Buffer.from(contents).includes(dir));
    });

    await t.step("does not read a dynamically imported module until it is used", async () => {
      const app = join(store, readdirSync(store).find((name) => name.startsWith("app-"))!);
      const chunk = join(app, built.files.find(({ name }) => name.startsWith("query-"))!.name);
      await Deno.writeTextFile(chunk, 'import "./tripwire.mjs";');
      // Opening a pipe that has no writer blocks, so a start that followed the import would never end.
      assert.equal((await run("mkfifo", [join(app, "tripwire.mjs")])).code, 0);
      const { code } = await run(file, ["report"], { env, clearEnv: true, signal: AbortSignal.timeout(60_000) });
      assert.equal(code, 0);
    });

    await t.step("the built Stowline, copied alone, prints the package's version", async () => {
      await Deno.copyFile(EXECUTABLE, file);
      assert.deepEqual(await launch(file, env), { code: 0, stdout: `stowline ${manifest.version}\n`, stderr: "" });
    });
  }));
