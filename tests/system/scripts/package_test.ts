// The npm package, as a user gets it: installed outside the checkout, from a tarball and from git.
import assert from "node:assert/strict";
import { cpSync, existsSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { capture, filesUnder, ROOT, withTempDir } from "../../../scripts/build/project.ts";
import { run, writeTree } from "../../scripts/build/support.ts";
import { Lab } from "../../support/lab.ts";
import { until } from "../../support/wait.ts";

const INSTALL = ["install", "--no-audit", "--no-fund", "--prefer-offline"];
const COMPILER = { strict: true, module: "nodenext", target: "es2022", types: [], skipLibCheck: false };

/** The checkout as it is now, as a repository of its own with nothing built or installed. */
async function snapshot(repo: string) {
  const files = (await capture("git", ["ls-files", "--cached", "--others", "--exclude-standard"])).trim().split("\n");
  for (const file of files) if (existsSync(join(ROOT, file))) cpSync(join(ROOT, file), join(repo, file));
  const git = "git init -q && git add -A && git -c user.name=test -c user.email=test@example.org commit -qm snapshot";
  await capture("sh", ["-c", git], repo);
}

async function project(dir: string, ...installArgs: string[]) {
  await writeTree(dir, { "package.json": '{"type": "module", "private": true}' });
  await capture("npm", [...INSTALL, ...installArgs], dir);
  return join(dir, "node_modules/.bin/stowline");
}

/** A lab that starts `command` through a link, as npm does. */
function labFor(command: string) {
  const lab = new Lab(command);
  Deno.removeSync(lab.executable);
  Deno.symlinkSync(command, lab.executable);
  return lab;
}

async function mainJob(command: string) {
  await using lab = labFor(command);
  const hub = await lab.hub();
  const agent = await (await lab.agent(hub)).start();
  await agent.run(["send", "--type", "order"], { stdin: "through an outage" });
  await agent.kill();
  // It could not take the store if the kill had hit only a wrapper.
  await Promise.all([agent.start(), hub.start()]);
  assert.equal((await hub.api.receive(1))[0].text, "through an outage");
  assert.match(Deno.readLinkSync(`/proc/${hub.process.pid}/exe`), /\/deno$/);
  hub.process.signal("SIGHUP");
  await until("the hub has reloaded", () => hub.log.includes("reloaded the config"));
  await hub.stop();
  assert.equal((await agent.process.kill("SIGINT")).code, 0);
  assert.match(hub.log + agent.log, /node stopped[^]*node stopped/);
}

Deno.test("package", (t) =>
  withTempDir(async (dir) => {
    const [repo, app] = [join(dir, "repo"), join(dir, "app")];
    await snapshot(repo);

    await t.step("from a git URL, it runs the main job and receives signals", async () => {
      await mainJob(await project(join(dir, "from git"), `git+file://${repo}`));
    });

    await t.step("a clone that was never built says what to do", async () => {
      const { code, stderr } = await run(join(repo, "bin/stowline"), ["--version"]);
      assert.equal(code, 1);
      assert.match(stderr, /was not built.*npm pack/);
    });

    await Deno.symlink(join(ROOT, "node_modules"), join(repo, "node_modules"));
    const tarball = join(repo, (await capture("npm", ["pack", "--silent"], repo)).trim());

    await t.step("from the tarball, globally and with install scripts disabled, it does too", async () => {
      await capture("npm", [...INSTALL, "--global", "--prefix", join(dir, "global"), "--ignore-scripts", tarball], dir);
      await mainJob(join(dir, "global/bin/stowline"));
    });

    await t.step("globally from a git URL, it names the way that works, and leaves no command", async () => {
      const args = [...INSTALL, "--global", "--prefix", join(dir, "refused"), `git+file://${repo}`];
      const { code, stderr } = await run("npm", args, { cwd: dir });
      assert.notEqual(code, 0);
      assert.match(stderr, /cannot install Stowline globally from a git URL[^]*npm pack/);
      assert.throws(() => Deno.lstatSync(join(dir, "refused/bin/stowline")), Deno.errors.NotFound);
    });

    const command = await project(app, tarball);
    const examples = ["javascript", "embedding"].flatMap((page) => [
      ...readFileSync(join(ROOT, `docs/guides/${page}.md`), "utf8").matchAll(/^```[jt]s\n\/\/ (\S+)\n([^]*?)^```/gm),
    ]);
    const programs = ["send.mjs", "consume.mjs", "embed.ts", "order.ts", "identities.ts"];
    await writeTree(app, Object.fromEntries(examples.map(([, name, code]) => [name, code])));

    await t.step("the manual's programs compile against the shipped types, and a wrong one does not", async () => {
      assert.deepEqual(examples.map(([, name]) => name), programs);
      const tsc = async (options: object, ...files: string[]) => {
        await writeTree(app, {
          "tsconfig.json": JSON.stringify({ compilerOptions: { ...COMPILER, ...options }, files }),
        });
        const { stdout } = await run("node", [join(ROOT, "node_modules/typescript/bin/tsc")], { cwd: app });
        Deno.removeSync(join(app, "tsconfig.json"));
        return stdout;
      };
      await writeTree(app, {
        "wrong.ts": 'import { Client } from "stowline";\nimport "stowline/embed";\n' +
          'new Client({ url: "", token: "" }).send({ type: "t", payload: 7 });',
      });
      assert.match(await tsc({}, "wrong.ts"), /^wrong.ts\(3,\d+\): error TS2322: Type 'number'.*\n$/);
      const forNode = {
        allowJs: true,
        checkJs: true,
        noEmit: true,
        lib: ["es2022"],
        types: ["node"],
        typeRoots: [join(ROOT, "node_modules/@types")],
        skipLibCheck: true,
      };
      assert.equal(await tsc(forNode, "send.mjs", "consume.mjs"), "");
      // Deno wants a project that imports from node: to have these.
      await Deno.symlink(join(ROOT, "node_modules/@types"), join(app, "node_modules/@types"));
      await capture(Deno.execPath(), ["check", ...programs], app);
      assert.match((await run(Deno.execPath(), ["check", "wrong.ts"], { cwd: app })).stderr, /TS2322/);
    });

    await t.step("it exports no more than it promises", async () => {
      const script =
        'for (const name of ["stowline", "stowline/embed"]) console.log(Object.keys(await import(name)).join());' +
        'await (await import("stowline/embed")).startNode({}).catch((error) => console.log(error.message));';
      const printed = await capture("node", ["--input-type=module", "-e", script], app);
      assert.match(printed, /^Client,ClientError,DeadLetter\nstartNode\nA node can be embedded only in Deno/);
      assert.equal(filesUnder(app, "node_modules/stowline/dist/package/types").length, 6);
    });

    await t.step("the manual's programs run: the client on Node and Deno, and a node inside Deno", async () => {
      await using lab = labFor(command);
      const hub = await (await lab.hub()).start();
      const agent = await lab.agent(hub);
      const start = (program: string[], { url, token }: { url: string; token: string }) => {
        const env = {
          STOWLINE_URL: url,
          STOWLINE_TOKEN: token,
          STOWLINE_CONFIG: agent.config,
          PATH: Deno.env.get("PATH")!,
        };
        // The lab adds its command as a last argument, which the shell keeps from the program.
        const wrapper = ["sh", "-c", `exec ${program.map((word) => `'${word}'`).join(" ")}`];
        return lab.spawn([], { wrapper, cwd: app, env });
      };
      const deno = [
        Deno.execPath(),
        "run",
        "--allow-read",
        "--allow-write",
        "--allow-net",
        "--allow-env",
        "--allow-sys",
      ];
      await writeTree(app, { "scan.dcm": "x".repeat(3_000_000) });

      const embedded = start([...deno, "embed.ts"], agent.api);
      await until("the embedded node has sent", () => embedded.hasExited || embedded.stdout.includes("Sent"));
      for (const program of [["node", "send.mjs"], [...deno, "send.mjs"]]) {
        const { code, stderr } = await start([...program, "scan.dcm"], agent.api).exited;
        assert.equal(code, 0, stderr + embedded.stderr);
      }
      const consumer = start(["node", "consume.mjs"], hub.api);
      await until("all five are handled", () => consumer.hasExited || consumer.stdout.match(/^site /gm)?.length === 5);
      // All must end by themselves, with no timer or socket left.
      const consumed = await consumer.kill("SIGTERM");
      assert.match((await start([...deno, "order.ts"], agent.api).exited).stdout, /^Order 1 is on disk.*kv:orders/);
      assert.match((await start([...deno, "identities.ts"], agent.api).exited).stdout, /relay:connect/);
      // The two imports are bundled apart, and must still agree on their error classes.
      await writeTree(app, {
        "errors.ts": 'import { ClientError } from "stowline";\nimport { startNode } from "stowline/embed";\n' +
          'await startNode({ config: "missing.toml" }).catch((error) => console.log(error instanceof ClientError));',
      });
      assert.match((await start([...deno, "errors.ts"], agent.api).exited).stdout, /true/);
      for (const { code, stderr } of [consumed, await embedded.kill("SIGTERM")]) {
        assert.equal(code, 0, stderr);
      }
      assert.deepEqual(
        consumer.stdout.match(/^site \S+/gm)!.map((line) => line.slice(5)),
        ["started", "lab.result", "scan", "lab.result", "scan"],
      );
      const saved = filesUnder(app, ".").filter((name) => name.endsWith(".scan"));
      assert.deepEqual(
        saved.map((name) => Deno.statSync(join(app, name)).size),
        [3_000_000, 3_000_000],
      );
    });
  }));
