import assert from "node:assert/strict";
import { join } from "node:path";
import { BadLink } from "../../support/bad_link.ts";
import { Lab } from "../../support/lab.ts";
import { RELEASED, runBy } from "./released.ts";
import { assertReceives, deliverUnacknowledged, mend, sendEveryShape, sendLines } from "./traffic.ts";

const DOWN = { to: "site" };

for (const older of ["agent", "hub"]) {
  Deno.test(`a released ${older} and today's other end exchange everything`, async (t) => {
    await using released = new Lab(RELEASED);
    await using today = new Lab();
    const hub = await (older === "hub" ? released : today).hub();
    using link = await BadLink.to(hub.tunnelPort);
    link.swallow = ["up", "down"];
    const [agent] = await Promise.all([(older === "agent" ? released : today).agent(hub), hub.start()]);
    agent.configure({ tunnel: { url: `https://127.0.0.1:${link.port}` } });
    await agent.start();

    await t.step("in bundles, whose receipts empty both outboxes", async () => {
      const [up, down] = await Promise.all([sendEveryShape(agent), sendEveryShape(hub, DOWN)]);
      const carry = async (from, to, name, ...args) => {
        await from.run(["export", join(today.dir, name), ...args]);
        const { accepted, acked } = await to.json(["import", join(today.dir, name)]);
        return { accepted, acked };
      };
      assert.deepEqual(await carry(agent, hub, "first"), { accepted: up.length, acked: 0 });
      assert.deepEqual(await carry(hub, agent, "second", "--to", "site"), { accepted: down.length, acked: up.length });
      assert.deepEqual(await carry(agent, hub, "third"), { accepted: 0, acked: down.length });
      await Promise.all([assertReceives(hub, up), assertReceives(agent, down)]);
    });

    await t.step("through the tunnel: a backlog, and then what is sent while it is up", async () => {
      const [up, down] = await Promise.all([sendEveryShape(agent), sendEveryShape(hub, DOWN)]);
      mend(link);
      await agent.api.untilConnected();
      up.push(...await sendEveryShape(agent));
      down.push(...await sendEveryShape(hub, DOWN));
      await Promise.all([assertReceives(hub, up), assertReceives(agent, down)]);
    });

    if (older === "agent") {
      await t.step("the hub marks it as limited, and says that it takes no requests", async () => {
        const [site] = (await hub.json(["fleet", "list"])).agents;
        assert.deepEqual([site.connected, site.limited, site.version, site.report], [true, true, "0.1.0", null]);
        assert.match((await hub.try(["fleet", "logs", "site"])).stderr, /release that takes no requests/);
      });
    }

    await t.step("and what it had sent without an answer is not repeated after its upgrade", async () => {
      const [sender, receiver, route] = older === "agent" ? [agent, hub, {}] : [hub, agent, DOWN];
      await deliverUnacknowledged(sender, receiver, link, route);
      await sender.kill();
      mend(link);
      const upgraded = await runBy(today, sender).start();
      const later = await sendLines(upgraded, 5, ["unacknowledged"], route);
      await upgraded.api.untilDrained();
      await assertReceives(receiver, later);
    });
  });
}
