import assert from "node:assert/strict";
import { join } from "node:path";
import { pollUntil } from "../../../scripts/bench/load/driver.ts";
import { poolOf } from "../../../scripts/bench/load/payloads.ts";
import { selfTimesMs } from "../../../scripts/bench/profiler.ts";
import { reader } from "../../../scripts/bench/report/figures.ts";
import { loadSaved, writePage, writeReadme } from "../../../scripts/bench/report/page.ts";
import { ROWS } from "../../../scripts/bench/report/rows.ts";
import { detailTables, headlineTable, missedTargets } from "../../../scripts/bench/report/tables.ts";
import { medians } from "../../../scripts/bench/runner.ts";
import { median, percentile } from "../../../scripts/bench/statistics.ts";
import { ROOT, withTempDir } from "../../../scripts/build/project.ts";

const machine = { hardware: "a test machine", fileSystem: "ext4", fsyncMs: 0.25, versions: { Deno: "1.2.3" } };
const rates = (trial, perSecond) =>
  Object.fromEntries(
    Object.entries(perSecond).map(([system, per_s]) => [
      `${trial}/${system}`,
      {
        per_s,
        mb_per_s: 1,
        edge_cpu_us: 1,
        hub_cpu_us: 1,
        edge_peak_mb: 1,
        hub_peak_mb: 1,
        edge_written_bytes: 1,
        hub_written_bytes: 1,
      },
    ]),
  );
const verdicts = (row, figures) => ROWS[row].targets(reader(figures)).map(({ verdict }) => verdict);

Deno.test("a ratio is judged against the faster peer, and only when both were measured", () => {
  assert.deepEqual(verdicts("batch", rates("bulk", { stowline: 200, mosquitto: 100, nats: 50 })), ["met"]);
  assert.deepEqual(verdicts("batch", rates("bulk", { stowline: 199, mosquitto: 50, nats: 100 })), ["missed"]);
  assert.deepEqual(verdicts("batch", rates("bulk", { stowline: 200, nats: 50 })), ["not measured"]);
  for (const row of Object.keys(ROWS)) assert.deepEqual(new Set(verdicts(row, {})), new Set(["not measured"]), row);
});

Deno.test("each backlog figure is judged by itself", () => {
  const figures = {
    "backlog_small/stowline": { peak_mb: 120, start_ms: 100, status_ms: 1, per_s: 130 },
    "backlog_large/stowline": { peak_mb: 130, start_ms: 121, status_ms: 1, per_s: 100 },
  };
  assert.deepEqual(verdicts("backlog", figures), ["missed", "met", "missed", "met", "missed"]);
});

Deno.test("a partial run rewrites its own rows, and keeps the others and the prose", () =>
  withTempDir(async (dir) => {
    const page = join(dir, "performance.md");
    await Deno.copyFile(join(ROOT, "docs/reference/performance.md"), page);
    const first = { ...rates("bulk", { stowline: 111, nats: 222 }), ...rates("lone_drain", { stowline: 333 }) };
    await writePage(dir, { machine, figures: first }, await loadSaved(dir, machine));
    await writePage(dir, { machine, figures: rates("lone_drain", { stowline: 444 }) }, await loadSaved(dir, machine));
    const [text, svg] = [await Deno.readTextFile(page), await Deno.readTextFile(join(dir, "performance.svg"))];
    for (const rate of [111, 222, 444]) assert(text.includes(`| ${rate} `) && svg.includes(`>${rate}<`), `${rate}`);
    assert(!text.includes("| 333 "));
    assert.match(text, /a test machine[^]*## Method/);
    await assert.rejects(loadSaved(dir, { ...machine, hardware: "another" }), /another machine/);
    await Deno.writeTextFile(page, "# No markers\n");
    await assert.rejects(writePage(dir, { machine, figures: first }, undefined), /lacks the lines/);
  }));

Deno.test("medians and percentiles", () => {
  assert.deepEqual([median([10, 1, 2]), median([4, 1, 2, 30])], [2, 3]);
  assert.equal(percentile(Array.from({ length: 200 }, (_, index) => 200 - index), 0.99), 198);
  assert.throws(() => median([]), /Nothing was measured/);
});

Deno.test("polling brackets the moment at which the count was reached", async () => {
  let held = 0;
  const askedMs = [];
  const { afterMs, byMs } = await pollUntil(5, () => Promise.resolve((askedMs.push(performance.now()), ++held)));
  assert.equal(held, 5);
  assert(askedMs[2] <= afterMs && afterMs <= askedMs[3] && askedMs[4] <= byMs);
});

Deno.test("self time adds up a function's samples, names a native one's caller, and leaves out idle time", () => {
  const node = (id, functionName, url, children) => ({ id, children, callFrame: { functionName, url, lineNumber: 0 } });
  const nodes = [node(1, "(idle)", ""), node(2, "seal", "a.ts"), node(3, "seal", "a.ts", [4]), node(4, "run", "")];
  const profile = { nodes, samples: [1, 4, 2, 3], timeDeltas: [9000, 3000, 2000, 2000] };
  assert.deepEqual(selfTimesMs([profile], (url) => url), [["seal a.ts", 4], ["run, from seal a.ts", 3]]);
});

Deno.test("a ratio shows the spread of the runs and the fsync time, and a missed aim gets one line", () => {
  const runs = (...perSecond) =>
    medians(perSecond.map((per_s) => ({ ...rates("", { x: per_s })["/x"], fsync_ms: 0.5 })));
  const figures = {
    "mixed/stowline": runs(300, 100, 200),
    "mixed/mosquitto": runs(10, 20, 30),
    "mixed/nats": runs(50, 100, 200),
  };
  const ratio = "2× (runs 0.5 to 6; fsync 0.5 ms)";
  assert(headlineTable(figures).includes(ratio));
  assert(detailTables([ROWS.mixed], figures).includes(`- Beside the faster peer: ${ratio}`));
  assert.match(detailTables([ROWS.mixed], figures), /\| NATS with fsync +\| not run /);
  assert.match(missedTargets(ROWS, figures), /^- JSON readings.*at least 3× the faster peer, and it measured 2×.*$/);
});

Deno.test("the sweep misses its aim when any size is slower than a larger one", () => {
  const sweep = (perSecond) =>
    Object.assign({}, ...Object.keys(ROWS.sizes.lines).map((trial, at) => rates(trial, { stowline: perSecond[at] })));
  assert.deepEqual(verdicts("sizes", sweep([70, 71, 70, 70, 40, 20, 9, 3, 1])), ["met"]);
  assert.deepEqual(verdicts("sizes", sweep([70, 28, 28, 70, 40, 20, 9, 3, 1])), ["missed"]);
});

Deno.test("the README's table is filled, and its prose is kept", () =>
  withTempDir(async (dir) => {
    const path = join(dir, "README.md");
    await Deno.copyFile(join(ROOT, "README.md"), path);
    await writeReadme(path, { machine, figures: rates("mixed", { stowline: 600, mosquitto: 100, nats: 200 }) });
    assert.match(
      await Deno.readTextFile(path),
      /## Measured[^]*\| 600 +\| 100 +\| 200 +\| not run +\| 3× [^]*## Manual/,
    );
  }));

Deno.test("generated payloads vary in size around their mean, and none repeats", () => {
  for (const [content, bytes] of [["readings", 256], ["hl7", 600]]) {
    const texts = poolOf({ content, bytes }).map(String);
    const sizes = texts.map((text) => text.length);
    assert.equal(new Set(texts).size, texts.length);
    assert(Math.max(...sizes) > 3 * Math.min(...sizes));
    const mean = sizes.reduce((sum, size) => sum + size) / sizes.length;
    assert(Math.abs(mean / bytes - 1) < 0.1, `${content}: ${mean}`);
  }
});
