// Needs root, for namespaces of its own, and faketime, iproute2 and strace.
import assert from "node:assert/strict";
import { join } from "node:path";
import { Lab } from "../../support/lab.ts";
import { until } from "../../support/wait.ts";

const AS_NOBODY = "setpriv --reuid=65534 --regid=65534 --clear-groups";

/** A wrapper that runs a script in new namespaces. The command is its `"$@"`. */
const inside = (namespace: string, script: string) => ["unshare", namespace, "sh", "-ec", script, "sh"];

function homeForNobody(lab: Lab) {
  const home = join(lab.dir, "nobody");
  Deno.chmodSync(lab.dir, 0o755);
  Deno.mkdirSync(home, { mode: 0o700 });
  Deno.chownSync(home, 65534, 65534);
  return {
    HOME: home,
    TMPDIR: home,
    STOWLINE_RUNTIME_DIR: join(home, "runtime"),
    PATH: "/usr/sbin:/usr/bin:/sbin:/bin",
  };
}

Deno.test("a user who is not root", async (t) => {
  await using lab = new Lab();
  const env = homeForNobody(lab);

  await t.step("passes selftest with only loopback", async () => {
    const script = `ip link set lo up; ip -o address show up | cut -d' ' -f2 | sort -u >&2
      ${AS_NOBODY} id -u >&2; exec ${AS_NOBODY} "$@"`;
    const { stdout, stderr } = await lab.run(["selftest"], { env, wrapper: inside("--net", script) });
    assert.equal(stderr, "lo\n65534\n");
    assert.match(stdout, /fsync in .* takes [\d.]+ ms[^]*All 400 messages arrived once, whole and in order\.\nPassed/);
  });

  await t.step("is told by doctor that the store is another user's", async () => {
    const hub = await lab.hub();
    Deno.chownSync(join(hub.dir, "master.key"), 65534, 65534);
    const { code, stderr } = await hub.try(["doctor"], { env, wrapper: AS_NOBODY.split(" ") });
    assert.match(stderr, /database step failed.*cannot be written \(EACCES\)\. Run as the user who owns it/);
    assert.equal(code, 1);
  });
});

Deno.test("selftest fails on a disk that is too small, and says when its folder is in memory", async () => {
  await using lab = new Lab();
  const dir = join(lab.dir, "small");
  Deno.mkdirSync(dir);
  const wrapper = inside("--mount", `mount -t tmpfs -o size=1500k none "${dir}"; exec "$@"`);
  const { code, stdout } = await lab.spawn(["selftest", "--dir", dir], { wrapper }).exited;
  assert.match(stdout, /^warning +disk .*in memory[^]*\nFAILED .*full/);
  assert.equal(code, 1);
});

Deno.test("doctor passes as root on a store that is the service's user's", async () => {
  await using lab = new Lab();
  const hub = await lab.hub();
  const wrapper = ["sh", "-ec", 'chown -R 65534:65534 data; chmod 700 data; exec "$@"', "sh"];
  assert.match((await hub.run(["doctor", "--offline"], { wrapper })).stdout, /ok +database/);
});

Deno.test("doctor names a clock that was never set", async () => {
  await using lab = new Lab();
  const hub = await lab.hub();
  const env = { FAKETIME_DONT_FAKE_MONOTONIC: "1" };
  const { code, stderr } = await hub.try(["doctor"], { env, wrapper: ["faketime", "2000-01-02"] });
  assert.match(stderr, /clock step failed.*2000-01-0.*long past/);
  assert.equal(code, 1);
});

Deno.test("a bundle on real media", async (t) => {
  await using lab = new Lab();
  const hub = await lab.hub();
  const agent = await lab.agent(hub);
  const stick = join(lab.dir, "stick");
  Deno.mkdirSync(stick);
  await agent.run(["send", "--type", "scan"], { stdin: new Uint8Array(2_000_000) });

  await t.step("leaves nothing on a stick that is too small", async () => {
    const script = `mount -t tmpfs -o size=1m none "${stick}"; "$@" || { ls -A "${stick}"; exit 1; }`;
    const { code, stdout, stderr } = await agent.try(["export", `${stick}/b`], { wrapper: inside("--mount", script) });
    assert.match(stderr, /does not fit.*--max-bytes/);
    assert.deepEqual([code, stdout], [1, ""]);
  });

  await t.step("is synced before it gets its name, also where there are no links, as on FAT", async () => {
    const trace = join(lab.dir, "trace");
    const calls = "trace=fsync,link,linkat,rename,renameat,renameat2";
    const wrapper = ["strace", "-fy", "-o", trace, "-e", calls, "-e", "inject=link,linkat:error=EPERM"];
    await agent.run(["export", `${stick}/b`], { wrapper });
    const order = /fsync\(\d+<.*\.partial>[^]*INJECTED[^]*rename.*stick\/b"[^]*fsync\(\d+<.*stick>/;
    assert.match(Deno.readTextFileSync(trace), order);
    assert.deepEqual([...Deno.readDirSync(stick)].map(({ name }) => name), ["b"]);
    assert.equal((await hub.json(["import", `${stick}/b`])).accepted, 1);
  });

  await t.step("takes far less memory than its size", async () => {
    const huge = join(lab.dir, "huge");
    Deno.writeFileSync(huge, new Uint8Array(0));
    Deno.truncateSync(huge, 400 * 2 ** 20);
    await agent.run(["send", "--type", "huge", huge]);
    for (const [node, verb] of [[agent, "export"], [hub, "import"]] as const) {
      const process = lab.spawn([verb, `${stick}/huge`], { cwd: node.dir });
      let peakKib = 0;
      await until(`${verb} has ended`, () => {
        if (process.hasExited) return true;
        peakKib = Number(/VmHWM:\s*(\d+)/.exec(Deno.readTextFileSync(`/proc/${process.pid}/status`))![1]);
      }, 300_000);
      assert.equal((await process.exited).code, 0, process.stderr);
      assert(peakKib > 20_000 && peakKib < 200_000, `${verb} took ${peakKib} KiB`);
    }
  });
});
