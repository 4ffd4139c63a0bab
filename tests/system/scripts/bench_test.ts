import assert from "node:assert/strict";
import { fileURLToPath } from "node:url";
import { TestProcess } from "../../support/process.ts";

const SCRIPT = fileURLToPath(new URL("../../../scripts/bench/main.ts", import.meta.url));
const bench = (args, env) => new TestProcess([Deno.execPath(), "run", "-A", SCRIPT, ...args], { env }).exited;

Deno.test("the main comparison delivers every message on each system and by each way in", async () => {
  const TMPDIR = Deno.makeTempDirSync();
  try {
    const args = [
      "--only",
      "best,single",
      "--systems",
      "stowline,mosquitto,nats",
      "--runs",
      "1",
      "--scale",
      "0.01",
      "--json",
    ];
    const { code, stdout, stderr } = await bench(args, { ...Deno.env.toObject(), TMPDIR });
    assert.equal(code, 0, stderr);
    const { figures, targets } = JSON.parse(stdout);
    assert.deepEqual(Object.keys(figures).sort(), [
      "window/mosquitto",
      "window/nats",
      "window/stowline",
      "window_batch/stowline",
      "window_stream/stowline",
    ]);
    for (const [key, metrics] of Object.entries(figures)) {
      assert.equal(metrics.messages, 300, key);
      assert(Object.values(metrics).every(Number.isFinite), key);
      assert(metrics.per_s > 0 && metrics.edge_peak_mb > 0, key);
    }
    for (const [{ verdict }] of [targets.best, targets.single]) assert.match(verdict, /^(met|missed)$/);
    assert.deepEqual([...Deno.readDirSync(TMPDIR)], []);
  } finally {
    Deno.removeSync(TMPDIR, { recursive: true });
  }
});

Deno.test("an unknown row, and recording a scaled run, are wrong usage", async () => {
  for (
    const [args, words] of [[["--only", "drian"], /knows no "drian"/], [["--write", "--scale", "0.1"], /full-size/]]
  ) {
    const { code, stderr } = await bench(args);
    assert.equal(code, 2);
    assert.match(stderr, words);
  }
});

Deno.test("the mixed workload reaches the hub, a consumer, and the far side of each sink", async () => {
  const args = ["--only", "mixed,consumer,sinks", "--systems", "stowline", "--runs", "1", "--scale", "0.01", "--json"];
  const { code, stdout, stderr } = await bench(args);
  assert.equal(code, 0, stderr);
  const { figures } = JSON.parse(stdout);
  for (const trial of ["mixed", "end_to_end", "mllp_sink", "mqtt_sink", "folder_sink"]) {
    const { per_s, fsync_ms } = figures[`${trial}/stowline`];
    assert(per_s > 0 && fsync_ms > 0, trial);
  }
});
