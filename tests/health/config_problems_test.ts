import assert from "node:assert/strict";
import { openNode } from "./node.ts";

Deno.test("a cap for a name that no agent has is pointed out", async () => {
  const max_rate_to = { "ward-3": "16KB", ward3: "16KB", "Ward-3": "16KB" };
  await using node = await openNode("hub", { tunnel: { listen: "127.0.0.1:0", max_rate_to } });
  await node.run(node.services.peers.addPeer({ peer_id: "ward-3", scopes: ["tunnel:connect"] }, "test"));
  const { warnings } = await node.status();
  assert.deepEqual(warnings.map((warning) => /max_rate_to names "(.*)"/.exec(warning)?.[1]), ["ward3", "Ward-3"]);
});
