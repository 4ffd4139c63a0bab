import assert from "node:assert/strict";
import { startEmbedded } from "../../../src/app/embedded/start.ts";
import { openServices } from "../../../src/app/services.ts";
import { decodeContent, encodeContent } from "../../../src/base/message/content.ts";
import { RELEASES, UPGRADE_ANSWERS } from "../../../src/base/message/own_channels.ts";
import { offerMetadata } from "../../../src/sites/upgrade/messages.ts";
import { quietRuntime, writeConfig } from "../../support/in_process.ts";
import { until } from "../../support/wait.ts";

Deno.test("an agent inside a program refuses a release, and does not leave its hub waiting", async () => {
  await using closing = new AsyncDisposableStack();
  const dir = closing.adopt(Deno.makeTempDirSync(), (dir) => Deno.removeSync(dir, { recursive: true }));
  const config = writeConfig(dir, {
    storage: { dir: "data", durability: "relaxed" },
    tunnel: { url: "https://127.0.0.1:1" },
    api: { listen: "127.0.0.1:0" },
  });
  closing.adopt(await startEmbedded({ config: config.path, log: () => {} }), (node) => node.stop());
  const { inbox, outbox } = closing.use(await openServices(config, quietRuntime([]), "command"));

  const label = { version: "9.0.0", platform: "linux-x64", sha256: "0".repeat(64), signature: "" };
  const metadata = offerMetadata({ rollout: "first", actor: "cli:ada", label, size: 1 });
  const content = encodeContent({ type: RELEASES, correlationId: "", contentType: "", metadata }, new Uint8Array(0));
  await inbox.writerFor("hub").accept(RELEASES, undefined, [{ id: "offer", sequence: 1, content }]);

  await until("it has answered", async () => (await outbox.list({ channel: UPGRADE_ANSWERS }, 1)).messages.length > 0);
  const { messages: [answer] } = await outbox.readerFor("hub").read(UPGRADE_ANSWERS, 0, 1, 1e6);
  const { rollout, state, error } = JSON.parse(new TextDecoder().decode(decodeContent(answer.content).payload));
  assert.deepEqual([rollout, state], ["first", "refused"]);
  assert.match(error, /inside another program/);
});
