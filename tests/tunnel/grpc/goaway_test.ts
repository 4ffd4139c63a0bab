import assert from "node:assert/strict";
import { GrpcPeer } from "../../support/grpc_peer.ts";
import { Lab } from "../../support/lab.ts";

// With these, glibc overwrites freed memory at once, so that reading it crashes every time and not now and then.
const env = { GLIBC_TUNABLES: "glibc.malloc.tcache_count=0", MALLOC_PERTURB_: "255" };

Deno.test("a client that closes its channel does not crash the hub", async () => {
  await using lab = new Lab();
  const hub = await lab.hub();
  const { token } = await hub.json(["peer", "add", "ward", "--agent"]);
  await hub.start({ env });
  await using agent = GrpcPeer.agent(hub.tunnelPort, { token });
  for (let round = 1; round <= 9; round++) {
    // After a finished stream, during one, and after a refusal.
    const refused = round % 3 === 0;
    if (!refused) assert.equal((await agent.deliver(`m${round}`, "x")).status, "ASAccepted");
    if (round % 3 === 2) agent.closeChannel();
    agent.endStream();
    await agent.untilEvent("end", round);
    agent.closeChannel();
    agent.configure({ token: round % 3 === 2 ? "wrong" : token });
    agent.dial();
  }
  await agent.deliver("last", "x");
  assert.equal((await hub.api.receive(7)).length, 7);
  await hub.stop();
});

Deno.test("a server that shuts down gracefully does not crash the agent", async () => {
  await using lab = new Lab();
  await using first = await GrpcPeer.hub({ plaintext: true });
  const agent = await (await first.stowlineAgent(lab)).start({ env });
  for (let round = 0; round < 3; round++) {
    await using next = round > 0 ? await GrpcPeer.hub({ plaintext: true }, first.port) : undefined;
    const hub = next ?? first;
    await agent.api.send(`m${round}`);
    await agent.api.untilDrained();
    if (round === 1) hub.closeChannel();
    hub.endStream();
    if (round !== 1) hub.closeChannel();
    await hub.untilEvent("closed");
  }
  await agent.stop();
});
