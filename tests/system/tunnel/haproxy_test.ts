import assert from "node:assert/strict";
import { Lab } from "../../support/lab.ts";
import { reservePort } from "../../support/ports.ts";
import { until } from "../../support/wait.ts";
import { documented, startHaproxy } from "./proxies.ts";

// HAProxy dials the hub from this address, and agents dial HAProxy from 127.0.0.1.
const BALANCER = "127.0.0.9";

Deno.test("a hub behind HAProxy", async (t) => {
  await using lab = new Lab();
  const ports = { v2: await reservePort(), v1: await reservePort(), bare: await reservePort() };
  const hub = await lab.hub({ tunnel: { proxy_protocol_from: ["127.0.0.8/30"] } });
  const [agent] = await Promise.all([lab.agent(hub), hub.start()]);
  const section = (name: keyof typeof ports, option: string) =>
    documented("haproxy", "send-proxy-v2").replace("stowline", name).replace(":443", `127.0.0.1:${ports[name]}`)
      .replace("10.0.0.20:7443", `127.0.0.1:${hub.tunnelPort} source ${BALANCER}`).replace("send-proxy-v2", option);
  const config = section("v2", "send-proxy-v2") + section("v1", "send-proxy") +
    section("bare", "").replace("check", "");
  await using _ = await startHaproxy(lab, ports.bare, config);

  for (const [version, transport] of [["v1", "websocket"], ["v2", "grpc"]] as const) {
    await t.step(`knows the agent's address from a ${version} header, over ${transport}`, async () => {
      agent.configure({ tunnel: { url: `https://127.0.0.1:${ports[version]}`, transport } });
      await agent.start();
      await agent.api.send(version);
      assert.equal((await hub.api.receive(1))[0].text, version);
      const [site] = (await hub.api.status()).agents;
      assert.deepEqual([site.address, site.transport], ["127.0.0.1", transport]);
      await agent.stop();
    });
  }

  await t.step("counts a failed login against that address, and logs nothing of health checks", async () => {
    await hub.run(["peer", "disable", "site"]);
    assert.equal((await agent.try(["doctor"])).code, 1);
    await until("the refusal is logged", () => /refused a tunnel.*"127\.0\.0\.1"/.test(hub.log));
    assert(!hub.log.includes(BALANCER), hub.log);
    await hub.run(["peer", "enable", "site"]);
  });

  await t.step("refuses a listed address without a header, and says why", async () => {
    agent.configure({ tunnel: { url: `https://127.0.0.1:${ports.bare}` } });
    assert.equal((await agent.try(["doctor"])).code, 1);
    await until("it is logged", () => /127\.0\.0\.9.*does not start with a PROXY header/.test(hub.log));
  });

  await t.step("takes no header from an address that is not listed, and needs no restart for that", async () => {
    hub.configure({ tunnel: { proxy_protocol_from: ["192.0.2.1"] } });
    await until("it takes connections without one", async () => (await agent.try(["doctor"])).code === 0);
    for (const port of [ports.v1, ports.v2]) {
      agent.configure({ tunnel: { url: `https://127.0.0.1:${port}` } });
      assert.match((await agent.try(["doctor"])).stdout, /TLS handshake.*tunnel\.proxy_protocol_from/);
    }
  });
});
