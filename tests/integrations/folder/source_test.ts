import assert from "node:assert/strict";
import { join } from "node:path";
import { systemClock } from "../../../src/base/time/clock.ts";
import { StowlineError } from "../../../src/base/errors.ts";
import type { IntegrationHost, SourceMessage } from "../../../src/integrations/contract.ts";
import { listOldest } from "../../../src/integrations/folder/listing.ts";
import { OpenFileTracker } from "../../../src/integrations/folder/open_files.ts";
import { create } from "../../../src/integrations/folder/source.ts";
import { WaitingFiles } from "../../../src/integrations/folder/waiting_files.ts";
import { setupOf } from "../../../src/integrations/running/load.ts";
import { until } from "../../support/wait.ts";
import { namesIn } from "../support.ts";

/** A folder, and a tracker on it whose clock can be put forward. */
function watched() {
  const root = Deno.makeTempDirSync({ prefix: "stowline-test-" });
  const folder = join(root, "in");
  Deno.mkdirSync(folder);
  let aheadMs = 0;
  const clock = { ...systemClock, monotonicMs: () => aheadMs, wallMs: () => Date.now() + aheadMs };
  const writers = new OpenFileTracker(folder, clock);
  return {
    folder,
    clock,
    writers,
    skip: (ms: number) => aheadMs += ms,
    state: (name: string) => writers.stateOf(name, Date.now()),
    write(name: string, atSeconds?: number) {
      Deno.writeTextFileSync(join(folder, name), name);
      if (atSeconds) Deno.utimeSync(join(folder, name), atSeconds, atSeconds);
    },
    begin(name: string) {
      const file = Deno.openSync(join(folder, name), { write: true, createNew: true });
      file.writeSync(Uint8Array.of(1));
      return file;
    },
    [Symbol.dispose]() {
      writers[Symbol.dispose]();
      Deno.removeSync(root, { recursive: true });
    },
  };
}

Deno.test("a listing keeps the oldest files at any count, and numbers in order", async () => {
  using site = watched();
  for (let at = 0; at < 500; at++) site.write(`scan${at}`, 2000 - Math.floor(at / 20));
  const names = (await listOldest(site.folder, () => true, 30)).map(({ name }) => name);
  const run = (from: number, length: number) => Array.from({ length }, (_, at) => `scan${from + at}`);
  assert.deepEqual(names, [...run(480, 20), ...run(460, 10)]);
  assert.deepEqual((await listOldest(site.folder, () => true)).slice(-20).map(({ name }) => name), run(0, 20));
});

Deno.test("a name that is not UTF-8 does not end the watch", async () => {
  using site = watched();
  await site.writers.watch("folder");
  await new Deno.Command("sh", { args: ["-c", `echo x > "$(printf 'M\\344rz')"; rm M*rz`], cwd: site.folder }).output();
  {
    using _slow = site.begin("slow");
    await until("it is seen to be open", () => site.state("slow") === "open");
  }
  await until("it is seen to be closed", () => site.state("slow") === "closed");
});

Deno.test("a replaced folder is watched anew, and what is in it is not taken on a guess", async () => {
  using site = watched();
  using neighbour = new OpenFileTracker(site.folder, site.clock);
  await neighbour.watch("first");
  await site.writers.watch("first");
  site.skip(60_000);
  Deno.renameSync(site.folder, `${site.folder}.old`);
  Deno.mkdirSync(site.folder);
  using slow = site.begin("slow");
  await site.writers.watch("second");
  assert.equal(site.writers.stateOf("slow", site.clock.wallMs()), "unknown");
  site.writers.note("slow", 1);
  slow.writeSync(Uint8Array.of(2));
  await until("its next write is heard", () => site.state("slow") === "open");
});

Deno.test("after an overflow a slow writer's file stays open, and no finished file does", async () => {
  using site = watched();
  await site.writers.watch("folder");
  using _slow = site.begin("slow");
  await until("it is seen to be open", () => site.state("slow") === "open");
  site.skip(60_000);
  // Nothing reads the events during these loops.
  for (let at = 0; at < 50; at++) site.write(`burst${at}`);
  for (let at = 0; at < 30_000; at++) Deno.chmodSync(join(site.folder, `burst${at % 50}`), 0o644);
  await until("the loss is noticed", () => site.state("unheard of") === "unknown");
  await site.writers.watch("folder");
  site.skip(60_000);
  assert.deepEqual(namesIn(site.folder).filter((name) => site.state(name) !== "closed"), ["slow"]);
});

Deno.test("a file waits for an older one that was seen later, and a stalled writer shows", async () => {
  using site = watched();
  await site.writers.watch("folder");
  const waiting = new WaitingFiles(site.writers, site.clock, 2000);
  const dueAfter = async (ms: number) => {
    site.skip(ms);
    waiting.update(await listOldest(site.folder, () => true), site.clock.monotonicMs());
    return [...waiting.due()].map(({ name }) => name);
  };
  using _slow = site.begin("slow");
  site.write("second", 2000);
  await until("the events are in", () => site.state("slow") === "open" && site.state("second") === "closed");
  assert.deepEqual(await dueAfter(0), []);
  site.write("first", 1000);
  await until("the events are in", () => site.state("first") === "closed");
  assert.deepEqual(await dueAfter(2000), []);
  assert.deepEqual(await dueAfter(2000), ["first", "second"]);
  await dueAfter(60_000);
  assert.match(waiting.troubles().join(), /has not closed it/);
});

Deno.test("many files share a commit, and one that is too large stays and is counted", async () => {
  using site = watched();
  const names = Array.from({ length: 600 }, (_, at) => `f${at}`);
  names.forEach((name, at) => site.write(name, 1000 + at));
  const leftOut: string[] = [];
  const commits: string[][] = [];
  const stop = new AbortController();
  const settings = { path: site.folder, settle: "1s" };
  const host = { clock: systemClock } as IntegrationHost;
  const setup = setupOf(
    { name: "in", type: "folder-source", enabled: true, settings },
    host,
    (cause) => leftOut.push(cause),
  );
  function store(messages: readonly SourceMessage[]) {
    const texts = messages.map(({ payload }) => new TextDecoder().decode(payload as Uint8Array));
    if (texts.includes("f300")) return Promise.reject(new StowlineError("too_large", "It is too large."));
    commits.push(texts);
    return Promise.resolve();
  }
  const running = create(setup).run({ signal: stop.signal, store, storePatiently: store, ready() {}, trouble() {} });
  await until("the rest is gone", () => namesIn(site.folder).length === 1);
  stop.abort();
  await running;
  assert.deepEqual(commits.flat(), names.filter((name) => name !== "f300"));
  assert(commits.length <= 10, `It took ${commits.length} commits.`);
  assert.deepEqual(leftOut, ["too_large"]);
});
