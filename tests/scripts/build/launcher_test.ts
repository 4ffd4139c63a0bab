import assert from "node:assert/strict";
import { readdirSync, statSync } from "node:fs";
import { join } from "node:path";
import { filesUnder, withTempDir } from "../../../scripts/build/project.ts";
import { launch, writeSmallFile } from "./support.ts";

const STARTED = { code: 0, stdout: "program\n", stderr: "" };

function test(name: string, body: (file: string, store: string, dir: string) => Promise<void>): void {
  Deno.test(`launcher: ${name}`, () =>
    withTempDir(async (dir) => {
      await body(await writeSmallFile(join(dir, "stow line")), join(dir, "run time"), dir);
    }));
}

function inodes(store: string): Record<string, number> {
  return Object.fromEntries(filesUnder(store, ".").map((name) => [name, statSync(join(store, name)).ino]));
}

test("unpacks once, into a private directory", async (file, store) => {
  assert.deepEqual(await launch(file, { STOWLINE_RUNTIME_DIR: store }), STARTED);
  assert.equal(statSync(store).mode & 0o777, 0o700);
  const first = inodes(store);
  assert.equal(Object.keys(first).length, 3);
  assert.deepEqual(await launch(file, { STOWLINE_RUNTIME_DIR: store }), STARTED);
  assert.deepEqual(inodes(store), first);
});

test("a new program reuses the runtime and leaves the old program in place", async (file, store) => {
  await launch(file, { STOWLINE_RUNTIME_DIR: store });
  const before = inodes(store);
  await writeSmallFile(file, { text: "upgraded" });
  assert.equal((await launch(file, { STOWLINE_RUNTIME_DIR: store })).stdout, "upgraded\n");
  const after = inodes(store);
  assert.equal(Object.keys(after).length, 5);
  assert.deepEqual({ ...after, ...before }, after);
});

test("restores any file that was removed", async (file, store) => {
  await launch(file, { STOWLINE_RUNTIME_DIR: store });
  for (const name of filesUnder(store, ".")) {
    await Deno.remove(join(store, name));
    assert.deepEqual(await launch(file, { STOWLINE_RUNTIME_DIR: store }), STARTED, name);
  }
});

test("chooses the cache directory, then the home directory, then a temporary one", async (file, _store, dir) => {
  const cases: [Record<string, string>, string][] = [
    [{ XDG_CACHE_HOME: dir, HOME: dir }, "stowline"],
    [{ HOME: dir }, ".cache/stowline"],
    [{ HOME: join(dir, "absent") }, `stowline-${Deno.uid()}`],
    [{}, `stowline-${Deno.uid()}`],
    [{ STOWLINE_RUNTIME_DIR: "relative/", HOME: dir }, "relative"],
  ];
  for (const [env, expected] of cases) {
    assert.deepEqual(await launch(file, { TMPDIR: dir, ...env }), STARTED);
    assert.equal(filesUnder(dir, expected).length, 3, expected);
    await Deno.remove(join(dir, expected), { recursive: true });
  }
});

test("refuses a directory that others can write, even once unpacked", async (file, store) => {
  await launch(file, { STOWLINE_RUNTIME_DIR: store });
  for (const mode of [0o770, 0o707, 0o1777]) {
    await Deno.chmod(store, mode);
    const { code, stdout, stderr } = await launch(file, { STOWLINE_RUNTIME_DIR: store });
    assert.deepEqual([code, stdout], [1, ""]);
    assert.match(stderr, /Other users can write to .*run time\. .*STOWLINE_RUNTIME_DIR/);
  }
});

test("refuses a file that is altered or cut short, and keeps no part of the damage", async (file, store) => {
  const intact = await Deno.readFile(file);
  const flipped = (at: number): Uint8Array => intact.with(at, intact.at(at)! ^ 1);
  const cases: [Uint8Array, string[]][] = [
    [flipped(-20), []],
    [intact.subarray(0, -1), []],
    [flipped(intact.indexOf(0x1f) + 20), ["deno"]],
  ];
  for (const [bytes, kept] of cases) {
    await Deno.writeFile(file, bytes);
    const { code, stderr } = await launch(file, { STOWLINE_RUNTIME_DIR: store });
    assert.equal(code, 1);
    assert.match(stderr, /stow line is damaged.*Copy it again/);
    assert.deepEqual(readdirSync(store).map((name) => name.split("-")[0]), kept);
  }
});

test("clears what a killed start left behind, but not a start in progress", async (file, store) => {
  for (const name of ["unpack.old", "unpack.new"]) {
    await Deno.mkdir(join(store, name), { recursive: true, mode: 0o700 });
  }
  await Deno.utime(join(store, "unpack.old"), 0, 0);
  assert.deepEqual(await launch(file, { STOWLINE_RUNTIME_DIR: store }), STARTED);
  assert.deepEqual(readdirSync(store).filter((name) => name.startsWith("unpack.")), ["unpack.new"]);
});
