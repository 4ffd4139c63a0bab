import assert from "node:assert/strict";
import { join } from "node:path";
import { add, makeFolder, namesIn, untilInboxEmpty, untilState } from "../../integrations/support.ts";
import { Lab, type TestNode } from "../../support/lab.ts";
import { TestProcess } from "../../support/process.ts";
import { until } from "../../support/wait.ts";

async function shell(cwd: string, script: string) {
  const { code, stdout, stderr } = await new TestProcess(["sh", "-ec", script], { cwd }).exited;
  assert.equal(code, 0, stderr);
  return stdout;
}

async function peakBytes({ process: { pid }, dir }: TestNode) {
  return 1024 * Number(/VmHWM:\s*(\d+)/.exec(await shell(dir, `cat /proc/${pid}/status`))![1]);
}

Deno.test("folders on real file systems", async (t) => {
  await using lab = new Lab();
  const { hub, agent } = await lab.pair();
  const [from, to, disk] = [makeFolder(lab, "from"), makeFolder(lab, "to"), makeFolder(lab, "disk")];
  await shell(lab.dir, "mount -t tmpfs -o size=1m tmpfs disk");
  await using _mount = { [Symbol.asyncDispose]: async () => void await shell(lab.dir, "umount -l disk") };
  await add(agent, "in", "folder-source", { path: from, settle: "1s" });
  await add(hub, "out", "folder-sink", { path: to, channel: "default" });

  await t.step("a large file streams", async () => {
    const size = 160_000_000;
    const before = await Promise.all([agent, hub].map(peakBytes));
    const sum = await shell(from, `head -c ${size} /dev/urandom | tee large | cksum`);
    await until("it has arrived", () => namesIn(to).join() === "large", 180_000);
    assert.equal(await shell(to, "cksum < large; rm large"), sum);
    for (const [at, node] of [agent, hub].entries()) {
      const grown = await peakBytes(node) - before[at]!;
      assert(grown < size * 0.75, `A node grew by ${grown} bytes.`);
    }
  });

  await t.step("a name that is not UTF-8 shows until it is changed", async () => {
    await shell(from, `echo x > "$(printf 'M\\344rz')"`);
    await untilState(agent, "in", "failing", /not UTF-8/);
    assert.deepEqual((await agent.json(["integration", "show", "in"])).left_out, { bad_name: 1 });
    assert.match((await agent.run(["status"])).stdout, /in +folder-source .* 1 bad_name/);
    assert.match(await (await agent.api.fetch("/metrics")).text(), /left_out_total\{.*cause="bad_name"\} 1/);
    await shell(from, "mv M*rz März");
    await until("it has arrived", () => namesIn(to).join() === "März");
    await untilState(agent, "in", "running");
  });

  await t.step("the archive may be on another file system", async () => {
    await agent.run(["integration", "update", "in", "--set", `archive=${disk}`]);
    await shell(from, "echo kept > note");
    await until("it is archived", () => namesIn(disk).join() === "note" && namesIn(from).length === 0);
    assert.equal(Deno.readTextFileSync(join(disk, "note")), "kept\n");
  });

  await t.step("a full disk shows no part of a file, and the message waits", async () => {
    await shell(disk, "head -c 900000 /dev/zero > note");
    await add(hub, "small", "folder-sink", { path: disk, channel: "small" });
    await agent.api.send(new Uint8Array(500_000), { channel: "small" }, { "stowline-meta-filename": "scan" });
    await untilState(hub, "small", "failing", /ENOSPC/);
    assert(!namesIn(disk).includes("scan"));
    Deno.removeSync(join(disk, "note"));
    await untilInboxEmpty(hub);
    assert.equal(Deno.statSync(join(disk, "scan")).size, 500_000);
  });

  await t.step("nothing is written under the mount point of a file system that is gone", async () => {
    await shell(lab.dir, "umount -l disk");
    await agent.api.send("later", { channel: "small" }, { "stowline-meta-filename": "later" });
    try {
      await untilState(hub, "small", "failing", /no longer mounted/);
      assert.deepEqual(namesIn(disk), []);
    } finally {
      await shell(lab.dir, "mount -t tmpfs -o size=1m tmpfs disk");
    }
    await until("it is on the new mount", () => namesIn(disk).join() === "later");
  });
});
