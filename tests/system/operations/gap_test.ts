import assert from "node:assert/strict";
import { join } from "node:path";
import { idsOf } from "../../support/fill.ts";
import { Lab, type TestNode } from "../../support/lab.ts";
import { until } from "../../support/wait.ts";

const problemsOf = async (node: TestNode, kind: string) =>
  (await node.api.status()).problems.filter((problem) => problem.kind === kind);

Deno.test("an operator is told what a restore or a removed peer leaves undelivered", async (t) => {
  await using lab = new Lab();
  const { hub, agent } = await lab.pair();
  const deliver = async (count: number) => {
    const sent = await agent.api.sendBatch(Array(count).fill({ payload: "x", channel: "lab" }));
    await agent.api.untilDrained();
    return sent;
  };

  await t.step("both ends show a restored hub's gap, each until it is cleared there", async () => {
    const backup = join(lab.dir, "hub.backup");
    const kept = await deliver(2);
    await hub.run(["backup", backup]);
    const lost = await deliver(3);
    await hub.stop();
    await hub.run(["restore", backup]);
    await hub.start();
    const later = await deliver(1);
    assert.deepEqual(idsOf(await hub.api.receive(3)), idsOf([...kept, ...later]));

    const range = [lost[0].sequence, lost[2].sequence];
    for (const [node, box, peer] of [[hub, "inbox", "site"], [agent, "outbox", "hub"]] as const) {
      await until("it shows the gap", async () => (await problemsOf(node, "gap")).length > 0);
      const { gaps } = await node.json(["gap", "list"]);
      assert.deepEqual(
        gaps.map((gap) => [gap.box, gap.peer, gap.channel, gap.first_sequence, gap.last_sequence]),
        [[box, peer, "lab", ...range]],
      );
      assert.deepEqual(await node.json(["gap", "clear", "--peer", peer, "--channel", "lab"]), { cleared: 1 });
      assert.deepEqual(await problemsOf(node, "gap"), []);
    }
    const { stdout } = await agent.run(["outbox", "list", "--status", "acked"]);
    for (const { message_id, sequence } of lost) assert.match(stdout, new RegExp(`${message_id} .* lab +${sequence} `));
  });

  await t.step("the hub clears a site's end of it, if the site allows that", async () => {
    agent.sql("UPDATE gaps SET cleared = 0");
    assert.match((await hub.try(["fleet", "gap", "clear", "site"])).stderr, /allow = \["messages"\]/);
    agent.configure({ remote: { allow: ["logs", "messages"] } });
    await until("the config is reloaded", () => agent.log.includes("reloaded"));
    const { stdout } = await hub.try(["fleet", "doctor", "site"]);
    assert.match(stdout, /`stowline fleet gap clear site --channel lab`/);
    assert.deepEqual(await hub.json(["fleet", "gap", "list", "site"]), await agent.json(["gap", "list"]));
    assert.deepEqual(await hub.json(["fleet", "gap", "clear", "site", "--channel", "other"]), { cleared: 0 });
    assert.deepEqual(await hub.json(["fleet", "gap", "clear", "site"]), { cleared: 1 });
    assert.deepEqual(await problemsOf(agent, "gap"), []);
  });

  await t.step("a removed peer's messages become dead letters, which it gets once it is added again", async () => {
    await agent.stop();
    hub.sql("UPDATE gaps SET cleared = 0");
    const queued = await hub.api.sendBatch(Array(2).fill({ payload: "x", to: "site" }));
    const { stdout } = await hub.run(["peer", "remove", "site"]);
    assert.match(stdout, /2 messages queued for it, now dead letters.* no longer shows 1 gap/);
    const { messages } = await hub.json(["outbox", "list", "--status", "dead_letter"]);
    assert.deepEqual(messages.map(({ cause }) => cause), ["peer_removed", "peer_removed"]);
    assert.match((await problemsOf(hub, "dead_letters"))[0].next_step, /first add the peer site again/);

    const { join_token } = await hub.json(["peer", "add", "site", "--agent"]);
    await Promise.all([agent.run(["join", join_token]), hub.run(["outbox", "retry", "--to", "site"])]);
    await agent.start();
    assert.deepEqual(idsOf(await agent.api.receive(2)), idsOf(queued));
  });
});
