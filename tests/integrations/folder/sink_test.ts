import assert from "node:assert/strict";
import { basename, join } from "node:path";
import { systemClock } from "../../../src/base/time/clock.ts";
import type { IntegrationHost, SinkMessage } from "../../../src/integrations/contract.ts";
import { create } from "../../../src/integrations/folder/sink.ts";
import { setupOf } from "../../../src/integrations/running/load.ts";
import { namesIn } from "../support.ts";

const { signal } = new AbortController();

function folderSink(more: Record<string, string> = {}) {
  const path = Deno.makeTempDirSync({ prefix: "stowline-test-" });
  const integration = { name: "out", type: "folder-sink", enabled: true, settings: { path, ...more } };
  const sink = create(setupOf(integration, { clock: systemClock } as IntegrationHost));
  const answers: unknown[] = [];
  const deliver = async (id: string, filename: string, whileWriting = () => {}) => {
    async function* chunks() {
      yield new TextEncoder().encode(id);
      whileWriting();
    }
    const message = { id, from: "site", heading: { contentType: "", metadata: { filename } }, chunks };
    const result = await sink.deliver(message as unknown as SinkMessage, signal);
    if (result.kind === "taken") answers.push(result.answer);
    return result.kind;
  };
  const contents = () =>
    namesIn(path).filter((name) => !name.startsWith(".")).map((name) => Deno.readTextFileSync(join(path, name)));
  return { path, deliver, answers, contents, [Symbol.dispose]: () => Deno.removeSync(path, { recursive: true }) };
}

// The runtime calls close_write `access`, and moved_to `rename`.
for (const [event, kind] of [["close_write", "access"], ["moved_to", "rename"]] as const) {
  Deno.test(`a program that watches the folder is woken once, by ${event}`, async () => {
    using sink = folderSink(event === "moved_to" ? { event } : {});
    const events = Deno.watchFs(sink.path);
    await sink.deliver("whole", "scan.pdf");
    Deno.writeTextFileSync(join(sink.path, "end"), "");
    const wakes: string[] = [];
    for await (const { kind, paths } of events) {
      const name = paths.map((path) => basename(path)).join();
      if (name === "end") break;
      if (name === "scan.pdf" && (kind === "access" || kind === "rename")) wakes.push(kind);
    }
    assert.deepEqual(wakes, [kind]);
  });

  Deno.test(`with ${event}, lanes that write one name at once overwrite nothing`, async () => {
    using sink = folderSink({ event });
    const ids = Array.from({ length: 16 }, (_, at) => `m${at}`);
    await Promise.all(ids.map((id) => sink.deliver(id, "report.csv")));
    assert.deepEqual(sink.contents().sort(), ids.sort());
    const files = namesIn(sink.path).filter((name) => !name.startsWith("."));
    assert.deepEqual(sink.answers.sort(), files.map((name) => `Wrote ${join(sink.path, name)}`).sort());
  });
}

Deno.test("a folder that is replaced during a write loses no message", async () => {
  using sink = folderSink();
  const replace = () => {
    Deno.removeSync(sink.path, { recursive: true });
    Deno.mkdirSync(sink.path);
  };
  assert.equal(await sink.deliver("kept", "scan.pdf", replace), "later");
  assert.equal(await sink.deliver("kept", "scan.pdf"), "taken");
  assert.deepEqual(sink.contents(), ["kept"]);
});
