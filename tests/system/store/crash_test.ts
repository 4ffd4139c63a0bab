// strace kills the process as it enters its Nth call of one kind, for every N that it reaches.
import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { isDeepStrictEqual } from "node:util";
import { generateMasterKey } from "../../../src/crypto/master_key.ts";
import { assertWhole, contentsOf, filesWith, fill } from "../../support/filled_store.ts";
import { Site } from "../../support/stores.ts";
import { Lab } from "../../support/lab.ts";

/** Repeats `attempt` with a later kill each time, until one runs to its end. */
async function killAtEach(calls: string, step: number, attempt: (wrapper: string[]) => Promise<string | null>) {
  for (let when = 1;; when += step) {
    const inject = `inject=${calls}:signal=KILL:when=${when}`;
    if (await attempt(["strace", "-o", "/dev/null", "-e", `trace=${calls}`, "-e", inject]) === "SIGKILL") continue;
    return assert(when > 1, `No ${calls} was killed.`);
  }
}

const RENAMES = "/^rename";

Deno.test("SIGKILL at each sync, rename and truncation of a rotation leaves a store that opens whole", async () => {
  await using lab = new Lab();
  await lab.run(["--version"]);
  using site = new Site();
  const contents = await fill(site);
  const [outcomes, state] = [new Set<number>(), { version: 1 }];
  for (const [calls, step] of [["fsync", 1], [RENAMES, 1], ["ftruncate", 1], ["pwrite64", 12]] as const) {
    await killAtEach(calls, step, async (wrapper) => {
      const { signal } = await site.spawn(lab, ["key", "rotate"], { wrapper }).exited;
      const version = await assertWhole(site, contents);
      if (signal) outcomes.add(version - state.version);
      state.version = version;
      return signal;
    });
  }
  assert.deepEqual([...outcomes].sort(), [0, 1]);
});

Deno.test("a node that is killed at each sync of its rotation starts again, whole and without the old salt", async () => {
  await using lab = new Lab();
  await lab.run(["--version"]);
  const hub = await lab.hub();
  // So that `run` ends by itself, just after it has rotated.
  const takePort = () => Deno.listen({ hostname: "127.0.0.1", port: hub.tunnelPort });
  await killAtEach("fsync", 1, async (wrapper) => {
    const [{ salt, version }] = hub.sql("SELECT * FROM keyring");
    const env = { CA_MASTER_KEY_OLD: Deno.readTextFileSync(`${hub.dir}/master.key`) };
    Deno.writeTextFileSync(`${hub.dir}/master.key`, generateMasterKey());
    const port = takePort();
    const { signal } = await hub.try(["run"], { env, wrapper }).finally(() => port.close());
    await hub.start({ env });
    assert.deepEqual(filesWith(hub.dir, Buffer.from(salt as Uint8Array)), []);
    assert.deepEqual(hub.sql("SELECT version FROM keyring"), [{ version: Number(version) + 1 }]);
    await hub.stop();
    return signal;
  });
  await hub.run(["check"]);
});

Deno.test("SIGKILL at each rename of a restore leaves the old store or the restored one, whole", async () => {
  await using lab = new Lab();
  using site = new Site();
  const backedUp = await fill(site);
  assert.equal((await site.spawn(lab, ["backup", "b"]).exited).code, 0);
  const outcomes = new Set<boolean>();
  await killAtEach(RENAMES, 1, async (wrapper) => {
    const later = await fill(site);
    const { signal } = await site.spawn(lab, ["restore", "b"], { wrapper }).exited;
    const services = await site.open();
    const restored = isDeepStrictEqual(await contentsOf(services), backedUp);
    await services[Symbol.asyncDispose]();
    await assertWhole(site, restored ? backedUp : later);
    if (signal) outcomes.add(restored);
    return signal;
  });
  assert.equal(outcomes.size, 2);
});
