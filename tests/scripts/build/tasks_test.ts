import assert from "node:assert/strict";
import { cpSync, existsSync } from "node:fs";
import { join } from "node:path";
import { ROOT, withTempDir } from "../../../scripts/build/project.ts";
import { closingLine } from "../../../scripts/build/test_summary.ts";
import { type Outcome, run, writeTree } from "./support.ts";

/** A project with the real scripts and `files` for its source. */
function withProject(files: Record<string, string>, body: (dir: string) => Promise<void>): Promise<void> {
  return withTempDir(async (dir) => {
    for (const path of ["scripts", "src/base/version.ts", "proto", "deno.json", "package.json", "package-lock.json"]) {
      cpSync(join(ROOT, path), join(dir, path), { recursive: true });
    }
    await Deno.symlink(join(ROOT, "node_modules"), join(dir, "node_modules"));
    await writeTree(dir, files);
    await body(dir);
  });
}

function script(dir: string, name: string, ...args: string[]): Promise<Outcome> {
  return run(Deno.execPath(), ["run", "-A", `scripts/${name}.ts`, ...args], { cwd: dir });
}

Deno.test("tasks: a failed SQL check fails the build and writes nothing", () =>
  withProject({ "main.ts": "export {};", "scripts/check_sql.ts": "Deno.exit(1);" }, async (dir) => {
    const { code, stderr } = await script(dir, "build");
    assert.equal(code, 1);
    assert.match(stderr, /The SQL check failed/);
    assert.ok(!existsSync(join(dir, "dist")));
  }));

Deno.test("tasks: generated code is stale once the proto changes, and a reference page once the code does", () =>
  withProject({}, async (dir) => {
    for (const path of ["src", "migrations", "docs"]) cpSync(join(ROOT, path), join(dir, path), { recursive: true });
    assert.equal((await script(dir, "generate")).code, 0);
    assert.equal((await script(dir, "generate", "--check")).code, 0);
    const schema = join(dir, "src/config/schema.ts");
    await Deno.writeTextFile(schema, Deno.readTextFileSync(schema).replace('"stowline")', '"another")'));
    assert.match((await script(dir, "generate", "--check")).stderr, /configuration.md does not match.*run generate/);
    await Deno.writeTextFile(join(dir, "proto/tunnel.proto"), "message Added {}\n", { append: true });
    const { code, stderr } = await script(dir, "generate", "--check");
    assert.equal(code, 1);
    assert.match(stderr, /tunnel_pb.ts does not match.*npm run generate/);
  }));

Deno.test("tasks: one that differs, or is in only one file, is named", () =>
  withTempDir(async (dir) => {
    await writeTree(dir, {
      "deno.json": JSON.stringify({ tasks: { same: "a", changed: "b", denoOnly: "c" } }),
      "package.json": JSON.stringify({ scripts: { same: "exec a", changed: "exec x", npmOnly: "exec d" } }),
    });
    const { code, stderr } = await script(ROOT, "check_tasks", dir);
    assert.equal(code, 1);
    assert.match(stderr, /disagree on: changed, denoOnly, npmOnly\./);
  }));

const SERVER = `
  const server = Deno.serve({ hostname: "127.0.0.1", port: 0, onListen() {} }, () => new Response());
  Deno.addSignalListener("SIGTERM", () => server.shutdown().then(() => Deno.exit(42)));
  console.log(Deno.args.join(" "));`;

Deno.test("tasks: SIGTERM to npm start reaches the program", () =>
  withProject({ "main.ts": SERVER }, async (cwd) => {
    await using npm = new Deno.Command("npm", { args: ["start", "--silent"], cwd, stdout: "piped" }).spawn();
    for await (const line of npm.stdout.pipeThrough(new TextDecoderStream())) {
      assert.equal(line.trim(), "dev");
      break;
    }
    npm.kill("SIGTERM");
    assert.equal((await npm.status).code, 42);
  }));

Deno.test("tasks: the closing line counts failures, skips and files that do not load", () =>
  withTempDir(async (cwd) => {
    await writeTree(cwd, {
      "a_test.ts": `
        Deno.test("passes", (t) => t.step("step", () => console.log("ok | 99 passed | 0 failed")));
        Deno.test("fails", () => { throw new Error("expected"); });
        Deno.test.ignore("skipped", () => {});`,
      "b_test.ts": 'throw new Error("expected");',
    });
    const { code, stdout } = await run(Deno.execPath(), ["test", "--no-check"], { cwd });
    assert.equal(closingLine(stdout, code === 0), "1 passed, 2 failed, 1 skipped");
    assert.equal(closingLine("ok | 3 passed (2 steps) | 0 failed (1s)\n", true), "3 passed, 0 failed");
    assert.equal(closingLine("Segmentation fault\n", false), "0 passed, 1 failed");
  }));
