// Needs root, an x86-64 machine, and the Debian packages that .ci/run installs.
import assert from "node:assert/strict";
import { cpSync, readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import manifest from "../../../package.json" with { type: "json" };
import { entryFiles, ROOT, withTempDir } from "../../../scripts/build/project.ts";
import { launch, type Outcome, run, writeSmallFile } from "../../scripts/build/support.ts";
import { EXECUTABLE } from "../../support/executable.ts";

const X64 = `stowline-${manifest.version}-linux-x64`;
const ARM64 = `stowline-${manifest.version}-linux-arm64`;
const STARTED: Outcome = { code: 0, stdout: `stowline ${manifest.version}\n`, stderr: "" };
const SOURCES = ["src", "migrations", "proto", "scripts", "deno.json", "package.json", "package-lock.json"];

function assertRefused({ code, stdout, stderr }: Outcome, message: RegExp): void {
  assert.match(stderr, message);
  assert.deepEqual([code, stdout, stderr.trimEnd().split("\n").length], [1, "", 1], stderr);
}

async function release(cwd: string, out: string, prelude: string = ""): Promise<void> {
  const { code, stderr } = await run("sh", ["-c", `${prelude} npm run release -- --out "$0"`, out], { cwd });
  assert.equal(code, 0, stderr);
}

Deno.test("a release", (t) =>
  withTempDir(async (dir) => {
    const out = join(dir, "first");
    const read = (name: string): string => readFileSync(join(out, name), "utf8");
    await release(ROOT, out);

    await t.step("has both files, each with an SBOM, and checksums for everything", async () => {
      const names = ["THIRD_PARTY_LICENSES.txt", X64, `${X64}.cdx.json`, ARM64, `${ARM64}.cdx.json`];
      assert.deepEqual(readdirSync(out).sort(), ["SHA256SUMS", ...names].sort());
      const { stdout } = await run("sha256sum", ["--check", "SHA256SUMS"], { cwd: out, env: { LC_ALL: "C" } });
      assert.equal(stdout, names.map((name) => `${name}: OK\n`).join(""));
    });

    await t.step("lists what is shipped, with its licence, and no build tool", () => {
      const components: { name: string; version: string }[] = JSON.parse(read(`${ARM64}.cdx.json`)).components;
      const [runtime, ...libraries] = components.map(({ name }) => name);
      assert.equal(runtime, "@deno/linux-arm64-glibc");
      for (const name of ["hono", "@noble/ciphers", "@bufbuild/protobuf"]) assert.ok(libraries.includes(name), name);
      for (const name of ["esbuild", "@grpc/grpc-js", "fast-check"]) assert.ok(!libraries.includes(name), name);
      const licenses = read("THIRD_PARTY_LICENSES.txt");
      for (const { name, version } of components.slice(1)) assert.ok(licenses.includes(`\n${name} ${version} (`), name);
      for (const text of [/the Deno authors/, /Apache License/, /Copyright 2008 Google/]) assert.match(licenses, text);
    });

    await t.step("is identical from a fresh copy with another path, time zone and umask", async () => {
      const copy = join(dir, "another checkout");
      for (const path of [...SOURCES, ...entryFiles(ROOT)]) {
        cpSync(join(ROOT, path), join(copy, path), { recursive: true });
      }
      await release(copy, join(dir, "second"), "umask 077; TZ=Asia/Tokyo");
      assert.equal(read("../second/SHA256SUMS"), read("SHA256SUMS"));
    });

    await t.step("runs on x86-64, and on ARM64 under an emulator", async () => {
      const env = { STOWLINE_RUNTIME_DIR: join(dir, "store") };
      assert.deepEqual(await launch(join(out, X64), env), STARTED);
      const emulated = { ...env, STOWLINE_EMULATOR: "qemu-aarch64-static -L /usr/aarch64-linux-gnu" };
      assert.deepEqual(await launch(join(out, ARM64), emulated), STARTED);
    });

    await t.step("names the right file on the wrong architecture", async () => {
      const env = { STOWLINE_RUNTIME_DIR: join(dir, "store") };
      assertRefused(
        await launch(join(out, ARM64), env),
        /for Linux aarch64.* is Linux x86_64\. Use the linux-x64 file/,
      );
      assertRefused(await run("setarch", ["i686", join(out, X64)], { env }), /is Linux i686\. Use a machine with/);
    });
  }));

// A real program, edited to ask for what this system lacks, gets the real loader's real complaint.
const LOADER_FAILURES: [string, RegExp, string, RegExp][] = [
  ["an old glibc", /GLIBC_2\.3/g, "GLIBC_9.3", /glibc is too old \(glibc 2\.\d+\).* 2\.27 or later\. Upgrade/],
  ["no glibc", /ld-linux-/g, "ld-other-", /no 64-bit glibc: musl .* not supported/],
];
for (const [name, from, to, message] of LOADER_FAILURES) {
  Deno.test(`${name} is explained`, () =>
    withTempDir(async (dir) => {
      const runtime = Uint8Array.from(readFileSync("/bin/true", "latin1").replace(from, to), (c) => c.charCodeAt(0));
      const file = await writeSmallFile(join(dir, "stowline"), { runtime });
      assertRefused(await launch(file, { STOWLINE_RUNTIME_DIR: join(dir, "store") }), message);
    }));
}

/** Starts the executable with a tmpfs of its own as the unpack directory, after `prelude`. */
function launchOnMount(options: string, prelude: string = ":"): Promise<Outcome> {
  const script = `mount -t tmpfs -o mode=700,${options} none "$STOWLINE_RUNTIME_DIR" && ${prelude} && "$0" --version`;
  return withTempDir((dir) =>
    run("unshare", ["--mount", "sh", "-c", script, EXECUTABLE], { env: { STOWLINE_RUNTIME_DIR: dir } })
  );
}

Deno.test("a read-only, noexec or full unpack directory is explained", async () => {
  assertRefused(await launchOnMount("ro"), /Cannot write to .*Read-only file system.*Set STOWLINE_RUNTIME_DIR/);
  assertRefused(await launchOnMount("noexec"), /mounted noexec\. Set STOWLINE_RUNTIME_DIR/);
  assertRefused(await launchOnMount("size=8m"), /No space left on device.*110 MB\. Set STOWLINE_RUNTIME_DIR/);
});

Deno.test("once unpacked, the directory may become read-only, but not noexec", async () => {
  const remount = (option: string): string =>
    `"$0" --version >/dev/null && mount -o remount,${option} "$STOWLINE_RUNTIME_DIR"`;
  assert.deepEqual(await launchOnMount("rw", remount("ro")), STARTED);
  assertRefused(await launchOnMount("rw", remount("noexec")), /mounted noexec/);
});

Deno.test("another user's directory, or link, is refused", () =>
  withTempDir(async (dir) => {
    await Deno.mkdir(join(dir, "theirs"), { mode: 0o700 });
    await Deno.symlink(dir, join(dir, "link"));
    for (const name of ["theirs", "link"]) {
      assert.equal((await run("chown", ["--no-dereference", "65534", join(dir, name)])).code, 0);
      assertRefused(await launch(EXECUTABLE, { STOWLINE_RUNTIME_DIR: `${dir}/${name}/` }), /belongs to another user/);
    }
  }));

Deno.test("it runs with only busybox and glibc: not as root, with no home and no network", () =>
  withTempDir(async (root) => {
    const script = `set -e
      mkdir bin proc dev; mkdir -m 1777 tmp; chmod 755 .
      cp "$0" stowline; cp "$(command -v busybox)" bin/
      for applet in $(busybox --list); do [ -e "bin/$applet" ] || ln -s busybox "bin/$applet"; done
      cp --parents $(ldd "$1" bin/busybox | grep -o '/lib[^ ]*' | sort -u) .
      mount -t proc none proc
      for device in null urandom; do touch dev/$device; mount --bind /dev/$device dev/$device; done
      exec env -i "$(command -v chroot)" --userspec=65534:65534 . /stowline --version`;
    const args = ["--mount", "--net", "sh", "-c", script, EXECUTABLE, Deno.execPath()];
    assert.deepEqual(await run("unshare", args, { cwd: root }), STARTED);
  }));
