import assert from "node:assert/strict";
import { assertWhole, fill } from "../../support/filled_store.ts";
import { Site } from "../../support/stores.ts";
import { Lab } from "../../support/lab.ts";
import { TestProcess } from "../../support/process.ts";

Deno.test("without room, a rotation, a backup and a restore each say so, and leave the store whole", async () => {
  await using lab = new Lab();
  using site = new Site();
  const { dir } = site.paths;
  Deno.mkdirSync(dir);
  const mounted = await new TestProcess(["mount", "-t", "tmpfs", "-o", "size=32m", "tmpfs", dir]).exited;
  assert.equal(mounted.code, 0, `This test needs root, to mount a tmpfs: ${mounted.stderr}`);
  await using _mount = { [Symbol.asyncDispose]: async () => void await new TestProcess(["umount", "-l", dir]).exited };
  const contents = await fill(site, 2000);
  assert.equal((await site.spawn(lab, ["backup", "b"]).exited).code, 0);
  const hog = `${dir}/hog`;
  assert.throws(() => Deno.writeFileSync(hog, new Uint8Array(2 ** 25)), /No space left/);
  Deno.truncateSync(hog, Deno.statSync(hog).size - 500_000);

  for (const args of [["key", "rotate"], ["backup", "data/b"], ["restore", "b"]]) {
    const { code, stderr } = await site.spawn(lab, [...args, "--json"]).exited;
    assert.deepEqual([code, stderr.includes('"code":"store_full"')], [1, true], stderr);
  }
  Deno.removeSync(hog);
  assert.equal(await assertWhole(site, contents), 1);
  assert.equal((await site.spawn(lab, ["key", "rotate"]).exited).code, 0);
  assert.equal(await assertWhole(site, contents), 2);
});
