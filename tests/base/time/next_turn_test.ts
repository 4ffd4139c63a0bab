import assert from "node:assert/strict";
import { once } from "node:events";
import { connect, createServer } from "node:net";
import { inNextTurn } from "../../../src/base/time/next_turn.ts";

Deno.test("a loop that yields between its steps does not keep a socket waiting", async () => {
  const server = createServer().listen(0, "127.0.0.1");
  await once(server, "listening");
  const client = connect((server.address() as { port: number }).port, "127.0.0.1").setNoDelay();
  const [[socket]] = await Promise.all([once(server, "connection"), once(client, "connect")]);
  let arrived = 0;
  socket.on("data", () => arrived++);
  for (let sent = 1; sent <= 3; sent++) {
    client.write("x");
    let steps = 0;
    for (; arrived < sent; steps++) {
      for (const untilMs = performance.now() + 4; performance.now() < untilMs;);
      await new Promise<void>((resolve) => inNextTurn(resolve));
    }
    assert(steps < 30, `it took ${steps} steps`);
  }
  client.destroy();
  socket.destroy();
  await once(server.close(), "close");
});
