import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { join } from "node:path";
import { Lab } from "../../support/lab.ts";
import { until } from "../../support/wait.ts";
import { add, fillStore, makeFolder, namesIn, untilInboxEmpty, untilState } from "../../integrations/support.ts";

const utf8 = (text: string) => new TextEncoder().encode(text);

Deno.test("folder source", async (t) => {
  await using lab = new Lab();
  const { hub, agent } = await lab.pair({}, { storage: { max_bytes: "16MiB" }, limits: { max_message_bytes: "3MB" } });
  const [folder, archive] = [makeFolder(lab, "in"), join(lab.dir, "archive")];
  const drop = (name: string, content: string | Uint8Array = name) =>
    Deno.writeFileSync(join(folder, name), typeof content === "string" ? utf8(content) : content);
  const received = async (count: number) =>
    (await hub.api.receive(count, { channel: "default" })).map(({ metadata, text }) => [metadata.filename, text]);
  const untilEmpty = () => until("the folder is empty", () => namesIn(folder).length === 0);
  await add(agent, "in", "folder-source", { path: folder, archive, settle: "1s" });

  await t.step("takes odd names and large files, and leaves what is not a finished file", async () => {
    const left = [".hidden", "scan.pdf.part", "x.TMP", "~$report.docx"];
    for (const name of left) drop(name);
    Deno.symlinkSync(agent.config, join(folder, "link"));
    Deno.mkdirSync(join(folder, "sub"));
    const odd = ["-rf", "Befund März 😀.txt", "line\nbreak", "x".repeat(255), "100% a&b'c\"\\"];
    for (const name of odd) drop(name);
    const large = randomBytes(2_500_000);
    drop("empty", "");
    drop("large.PDF", large);
    const byName = new Map((await hub.api.receive(7)).map((message) => [message.metadata.filename, message]));
    assert.deepEqual([...odd, "empty"].map((name) => byName.get(name).text), [...odd, ""]);
    assert(large.equals(byName.get("large.PDF").payload));
    assert.equal(byName.get("large.PDF").content_type, "application/pdf");
    await until("all are archived", () => namesIn(archive).length === 7);
    assert.deepEqual(namesIn(folder), [...left, "link", "sub"].sort());
    for (const name of namesIn(folder)) Deno.removeSync(join(folder, name));
  });

  await t.step("waits for a writer that stalls for longer than a file takes to settle", async () => {
    const slow = Deno.openSync(join(folder, "slow"), { write: true, createNew: true });
    for (const part of ["one ", "two"]) {
      // A later file's arrival shows that the stall was long enough.
      drop(`before ${part}`, "");
      assert.deepEqual(await received(1), [[`before ${part}`, ""]]);
      slow.writeSync(utf8(part));
    }
    slow.close();
    Deno.chmodSync(join(folder, "slow"), 0o644);
    assert.deepEqual(await received(1), [["slow", "one two"]]);
  });

  await t.step("the same file, dropped again, is a new message and overwrites no archived one", async () => {
    for (const _ of [1, 2]) {
      Deno.writeTextFileSync(join(lab.dir, "daily.csv"), "a;b");
      Deno.utimeSync(join(lab.dir, "daily.csv"), 1000, 1000);
      Deno.renameSync(join(lab.dir, "daily.csv"), join(folder, "daily.csv"));
      assert.deepEqual(await received(1), [["daily.csv", "a;b"]]);
      await untilEmpty();
    }
    assert.equal(namesIn(archive).filter((name) => name.startsWith("daily")).length, 2);
  });

  await t.step("a file that is too large stays and shows, and holds up no other", async () => {
    drop("Mustermann.tif", new Uint8Array(3_000_001));
    await untilState(agent, "in", "failing", /max_message_bytes/);
    drop("small");
    assert.deepEqual(await received(1), [["small", "small"]]);
    Deno.removeSync(join(folder, "Mustermann.tif"));
    await untilState(agent, "in", "running");
  });

  await t.step("a SIGKILL between the commit and the archiving makes no second message", async () => {
    Deno.removeSync(archive, { recursive: true });
    Deno.writeTextFileSync(archive, "not a folder");
    drop("Mustermann.txt");
    await untilState(agent, "in", "failing", /Cannot clear a sent file/);
    await agent.kill();
    Deno.removeSync(archive);
    await agent.start();
    await untilEmpty();
    drop("after");
    assert.deepEqual((await received(2)).map(([name]) => name), ["Mustermann.txt", "after"]);
  });

  await t.step("files wait while the store is full", async () => {
    await hub.stop();
    await fillStore(agent);
    drop("waits", "x".repeat(100_000));
    await untilState(agent, "in", "failing", /full/);
    assert.deepEqual(namesIn(folder), ["waits"]);
    await hub.start();
    assert.equal((await received(1))[0]![0], "waits");
    await untilState(agent, "in", "running");
  });
  assert.doesNotMatch(agent.log, /Mustermann/);
});

Deno.test("folder sink", async (t) => {
  await using lab = new Lab();
  const { hub, agent } = await lab.pair();
  const folder = makeFolder(lab, "deep/out");
  await add(hub, "out", "folder-sink", { path: folder, channel: "default", mode: "640" });
  const untilWritten = (count: number) =>
    until(`${count} files, and no hidden one`, () => {
      const names = namesIn(folder);
      return names.length === count && !names.some((name) => name.startsWith(".")) && names;
    });

  await t.step("keeps every name inside the folder, and overwrites nothing", async () => {
    Deno.writeTextFileSync(join(lab.dir, "target"), "kept");
    Deno.writeTextFileSync(join(folder, "taken.txt"), "kept");
    Deno.symlinkSync(join(lab.dir, "target"), join(folder, "link"));
    const names = [
      "../up",
      join(lab.dir, "absolute"),
      "..\\back",
      "..",
      ".profile",
      "a\0b",
      "é".repeat(300),
      "taken.txt",
      "link",
    ];
    await agent.api.sendBatch(names.map((filename) => ({ payload: filename, metadata: { filename } })));
    const { message_id } = await agent.api.send("{}", {}, { "content-type": "application/json" });
    const written = await untilWritten(names.length + 3);
    assert.deepEqual(
      written.map((name) => Deno.readTextFileSync(join(folder, name))).sort(),
      [...names, "{}", "kept", "kept"].sort(),
    );
    assert.equal(Deno.statSync(join(folder, `${message_id}.json`)).mode! & 0o777, 0o640);
    assert.deepEqual(namesIn(join(lab.dir, "deep")), ["out"]);
    for (const name of written) Deno.removeSync(join(folder, name));
  });

  await t.step("a SIGKILL between the move and the ack makes no second copy, even of a file taken away", async () => {
    // The ack fails, so the node stays between the two steps for as long as it takes to kill it.
    hub.sql("CREATE TRIGGER no_ack BEFORE DELETE ON inbox BEGIN SELECT RAISE(ABORT, 'no ack'); END");
    await agent.api.send("once", {}, { "stowline-meta-filename": "once" });
    await untilState(hub, "out", "failing");
    await hub.kill();
    assert.equal(hub.sql("SELECT 1 FROM inbox").length, 1);
    hub.sql("DROP TRIGGER no_ack");
    Deno.removeSync(join(folder, "once"));
    await hub.start();
    await untilInboxEmpty(hub);
    await untilWritten(0);
  });

  await t.step("gives each sender a folder on request", async () => {
    await hub.run(["integration", "update", "out", "--set", "per_sender=true"]);
    await until("it has started again", () => hub.process.stderr.split("integration started").length === 3);
    await agent.api.send("x", {}, { "stowline-meta-filename": "x.txt" });
    await until("the file is there", () => Deno.readTextFileSync(join(folder, "site", "x.txt")) === "x");
  });
});
