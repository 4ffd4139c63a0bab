import assert from "node:assert/strict";
import { pinPaths } from "../../../src/app/path_pins.ts";
import type { Sink, Source, SourceMessage } from "../../../src/integrations/contract.ts";
import { until } from "../../support/wait.ts";
import { namesIn } from "../support.ts";
import { limitedSite, sinkMessage } from "./site.ts";

const { signal } = new AbortController();
const OPEN = 'paths = ["open"]';

Deno.test("a folder is judged by where it leads", async () => {
  await using site = await limitedSite(OPEN);
  const refusal = (path: string) => site.refusal("folder-sink", { path: site.at(path) });
  Deno.symlinkSync("../closed", site.at("open/out"));
  Deno.symlinkSync("out/../closed/not-yet", site.at("open/dangling"));
  Deno.symlinkSync("loop", site.at("open/loop"));
  Deno.symlinkSync("open/in", site.at("short-cut"));
  for (const path of ["open", "open/in", "open/new/deeper", "short-cut"]) assert.equal(await refusal(path), "", path);
  for (const path of ["closed", "open/../closed", "opened", "open/out", "open/out/new", "open/dangling"]) {
    assert.match(await refusal(path), /is outside remote.paths/, path);
  }
  assert((await refusal("open/out")).endsWith(`paths = ["${site.at("open")}", "${site.at("closed")}"]`));
  assert.notEqual(await refusal("open/loop"), "");
  const source = { path: site.at("open/in"), archive: site.at("closed") };
  assert.match(await site.refusal("folder-source", source), /closed is outside/);

  site.allow(OPEN);
  assert.match(await refusal("open"), /is outside/, "without allow, paths opens nothing");
});

Deno.test("no entry of paths opens the node's own files", async () => {
  const sections = '[credentials]\nehr = { file = "secrets/ehr" }\n';
  await using site = await limitedSite('paths = ["/"]', sections);
  Deno.mkdirSync(site.at("secrets"));
  site.write("closed/ehr", "secret");
  Deno.symlinkSync("../closed/ehr", site.at("secrets/ehr"));
  await site.apply(sections);
  site.site.env.CA_MASTER_KEY_OLD_FILE = site.at("old/key");
  Deno.symlinkSync("../data", site.at("open/store"));
  for (const path of ["", "..", "data", "data/stowline.spool", "backups", "secrets", "closed", "old", "open/store"]) {
    assert.match(await site.refusal("folder-source", { path: site.at(path) }), /the node's own files/, path);
  }
  const file = (path: string) => site.refusal("mllp-sink", { url: "mllps://127.0.0.1:1", ca_file: site.at(path) });
  for (const path of ["master.key", "stowline.toml", "data/stowline.db", "closed/ehr"]) {
    assert.match(await file(path), /the node's own files/, path);
  }
  Deno.linkSync(site.at("master.key"), site.at("open/ca.pem"));
  assert.match(await file("open/ca.pem"), /not a plain file with one name/);
  assert.equal(await site.refusal("folder-source", { path: site.at("open/in") }), "");
});

Deno.test("a sink writes through no link that is made after the check, even in the middle of a message", async () => {
  await using site = await limitedSite('paths = ["open/in"]');
  const sink = await site.load<Sink>("folder-sink", { path: site.at("open/in"), mode: "640" });
  const swap = () => {
    Deno.renameSync(site.at("open/in"), site.at("open/moved"));
    Deno.symlinkSync("../closed", site.at("open/in"));
  };
  assert.equal((await sink.deliver(sinkMessage("first", swap), signal)).kind, "taken");
  assert.equal(Deno.statSync(site.at("open/moved/first")).mode! & 0o777, 0o640);
  assert.match(JSON.stringify(await sink.deliver(sinkMessage("second"), signal)), /"later".*outside remote.paths/);
  assert.deepEqual(namesIn(site.at("closed")), []);
});

Deno.test("a sender's folder that is a link leads nowhere else, and the message is delivered once it is gone", async () => {
  await using site = await limitedSite(OPEN);
  const sink = await site.load<Sink>("folder-sink", { path: site.at("open/in"), per_sender: "true" });
  Deno.symlinkSync("../../closed", site.at("open/in/hub"));
  assert.equal((await sink.deliver(sinkMessage("one"), signal)).kind, "later");
  assert.deepEqual(namesIn(site.at("closed")), []);
  Deno.removeSync(site.at("open/in/hub"));
  assert.equal((await sink.deliver(sinkMessage("one"), signal)).kind, "taken");
  assert.deepEqual(namesIn(site.at("open/in/hub")), ["one"]);
});

Deno.test("a source takes no link, archives through none, and stops when its folder becomes one", async () => {
  await using site = await limitedSite(OPEN);
  const settings = { path: site.at("open/in"), archive: site.at("open/sent"), settle: "1s" };
  const source = await site.load<Source>("folder-source", settings);
  site.write("closed/private", "private");
  site.write("open/in/plain", "plain");
  Deno.symlinkSync("../../closed/private", site.at("open/in/soft"));
  Deno.linkSync(site.at("master.key"), site.at("open/in/hard"));
  Deno.symlinkSync("../closed", site.at("open/sent"));
  const stored: string[] = [];
  let problem = "";
  const stop = new AbortController();
  const running = source.run({
    signal: stop.signal,
    store: (messages: SourceMessage[]) => void stored.push(...messages.map(({ metadata }) => metadata!.filename!)),
    ready() {},
    trouble: (text = "") => problem = text,
  } as never);
  try {
    await until("two files are stuck", () => problem.includes(": 2."));
    assert.match(problem, /second name/);
    Deno.renameSync(site.at("open/in"), site.at("open/moved"));
    Deno.symlinkSync("../closed", site.at("open/in"));
    await until("the folder is refused", () => /in, which leads to .*closed, is outside/.test(problem));
  } finally {
    stop.abort();
    await running;
  }
  assert.deepEqual(stored, ["plain"]);
  assert.deepEqual(namesIn(site.at("closed")), ["private"]);
});

Deno.test("an entry that is swapped for a link allows no more, until it has been out of the file", async () => {
  await using site = await limitedSite(OPEN);
  const reload = (lines: string) => {
    site.allow(`allow = ["config"]\n${lines}`);
    return pinPaths(site.services.local.store, site.services.config.remote.paths);
  };
  const refusal = () => site.refusal("folder-sink", { path: site.at("open") });
  await reload(OPEN);
  Deno.removeSync(site.at("open"), { recursive: true });
  Deno.symlinkSync("closed", site.at("open"));
  await reload(OPEN);
  assert.match(await refusal(), /open, which leads to .*closed, is outside remote.paths/);
  await reload("");
  await reload(OPEN);
  assert.equal(await refusal(), "");
});
