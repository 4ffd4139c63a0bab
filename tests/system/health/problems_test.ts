import assert from "node:assert/strict";
import { join } from "node:path";
import { storePaths } from "../../../src/store/paths.ts";
import { Lab, type TestNode } from "../../support/lab.ts";
import { reservePort } from "../../support/ports.ts";
import { until } from "../../support/wait.ts";

const kindsOf = ({ problems }: { problems: readonly { kind: string }[] }) => problems.map(({ kind }) => kind);

/** Makes what waits in a box two minutes older. */
function age(node: TestNode, box: string) {
  node.sql(`UPDATE ${box} SET created_tick = created_tick - 120000`);
}

async function doctor(node: TestNode, ...args: string[]) {
  const { code, stdout } = await node.try(["doctor", "--json", ...args]);
  return { code, ...JSON.parse(stdout).steps.at(-1) };
}

Deno.test("status, doctor and the metrics tell the same cause", async (t) => {
  await using lab = new Lab();
  const { hub, agent } = await lab.pair();
  const send = () => agent.run(["send", "--type", "result", "--channel", "lab"], { stdin: "x" });

  await t.step("of a lane with no consumer", async () => {
    await send();
    await until("it has arrived", async () => (await hub.api.status()).inbox.ready === 1);
    age(hub, "inbox");
    assert.deepEqual(kindsOf(await hub.api.status()), ["no_consumer"]);
    assert.match((await hub.run(["status"])).stdout, /^Warning: .*lab from site.*No consumer.*\n +Start its consumer/);
    const { code, status, detail } = await doctor(hub);
    assert.deepEqual([code, status], [1, "failed"]);
    assert.match(detail, /No consumer takes them/);
    const metrics = await fetch(`${hub.api.url}/metrics`, { headers: { authorization: `Bearer ${hub.api.token}` } });
    assert.match(await metrics.text(), /^stowline_problems\{kind="no_consumer",severity="fault"\} 1$/m);
  });

  await t.step("of a failing sink", async () => {
    const url = `url=http://127.0.0.1:${await reservePort()}/`;
    await hub.run(["integration", "add", "ehr", "--type", "webhook-sink", "--set", url]);
    await until("it fails", async () => kindsOf(await hub.json(["status"])).includes("sink_failing"));
    const { code, stdout } = await hub.try(["doctor", "--offline"]);
    assert.equal(code, 1);
    assert.match(stdout, /FAILED +status +Integration ehr is failing/);
  });

  await t.step("of a link that is down, which leaves an agent ready", async () => {
    await hub.stop();
    await until("the link is down", async () => !(await agent.api.status()).tunnel.connected);
    await send();
    age(agent, "outbox");
    assert.deepEqual(kindsOf(await agent.json(["status"])), ["link_down"]);
    assert.deepEqual(await (await fetch(`${agent.api.url}/readyz`)).json(), { status: "ready" });
    const { code, status } = await doctor(agent, "--offline");
    assert.deepEqual([code, status], [0, "warning"]);
    assert.deepEqual(kindsOf(await hub.json(["status"])), ["node_stopped"]);
  });

  await t.step("of a damaged store, which is not ready", async () => {
    const note = { kind: "damaged", time: new Date().toISOString(), text: "A page does not read." };
    Deno.writeTextFileSync(storePaths(join(agent.dir, "data"), "stowline").damage, JSON.stringify([note]));
    assert(kindsOf(await agent.api.status()).includes("store_damaged"));
    const answer = await fetch(`${agent.api.url}/readyz`);
    assert.equal(answer.status, 503);
    assert.match(await answer.text(), /store is damaged/);
  });
});
