import assert from "node:assert/strict";
import { once } from "node:events";
import { join } from "node:path";
import { createServer } from "node:tls";
import { makeCa, makeCertificate, makeLeaf, makeV1Certificate } from "../../support/certificates.ts";
import { GrpcPeer } from "../../support/grpc_peer.ts";
import { Lab, type TestNode } from "../../support/lab.ts";
import { until } from "../../support/wait.ts";

const untilError = (agent: TestNode, pattern: RegExp) =>
  until(`the agent reports ${pattern}`, async () => pattern.test((await agent.api.status()).tunnel.last_error));
const sawNoToken = ({ events }: GrpcPeer) => assert.deepEqual(events.map(({ event }) => event), ["listening"]);

Deno.test("an agent sends no byte to a server whose certificate is not the pinned one", async () => {
  await using lab = new Lab();
  const hub = await lab.hub();
  const agent = await lab.agent(hub);
  const { certPem: cert, keyPem: key } = makeCertificate();
  let [connections, bytes] = [0, 0];
  const impostor = createServer({ cert, key, ALPNProtocols: ["h2"] }, (socket) => {
    socket.on("error", () => {}).on("data", (chunk) => bytes += chunk.length);
  }).on("connection", () => connections++);
  using _closing = { [Symbol.dispose]: () => void impostor.close() };
  await once(impostor.listen(hub.tunnelPort, "127.0.0.1"), "listening");
  await agent.start();
  await untilError(agent, /pin|fingerprint/i);
  await until("it has tried again", () => connections >= 2);
  await agent.stop();
  assert.equal(bytes, 0);
});

Deno.test("a hub is verified against the CA: a v1 certificate or another CA's never sees the token", async () => {
  await using lab = new Lab();
  await using v1Hub = await GrpcPeer.hub({ certificate: makeV1Certificate(makeCa()) });
  const agent = await (await v1Hub.stowlineAgent(lab)).start();
  await untilError(agent, /v3|v1/);
  sawNoToken(v1Hub);
  await v1Hub[Symbol.asyncDispose]();

  const otherCa = makeCa("Other CA");
  await using hub = await GrpcPeer.hub({ certificate: makeLeaf(otherCa) }, v1Hub.port);
  await untilError(agent, /Other CA/);
  sawNoToken(hub);
  Deno.writeTextFileSync(join(lab.dir, "site-ca.pem"), otherCa.certPem);
  await hub.untilEvent("open");
});

Deno.test("plain-text HTTP/2 needs the setting, at both ends", async () => {
  await using lab = new Lab();
  const hub = await lab.hub();
  const { token } = await hub.json(["peer", "add", "site", "--agent"]);
  const url = `http://127.0.0.1:${hub.tunnelPort}`;
  const agent = await lab.node("site", ["agent", "--id", "site", "--url", url, "--token", token, "--plaintext"]);
  agent.configure({ tunnel: { plaintext: false } });
  assert.match((await agent.try(["run"])).stderr, /line \d+: an http:\/\/ URL .* tunnel\.plaintext/);
  agent.configure({ tunnel: { plaintext: true } });
  await hub.start();
  await agent.start();
  await untilError(agent, /lost|closed/);
  await hub.stop();
  assert(!hub.log.includes("agent connected"));
  hub.configure({ tunnel: { plaintext: true } });
  await hub.start();
  await agent.api.send("plain");
  assert.equal((await hub.api.receive(1))[0].text, "plain");
});
