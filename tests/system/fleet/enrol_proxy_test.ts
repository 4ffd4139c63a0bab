import assert from "node:assert/strict";
import { Lab } from "../../support/lab.ts";
import { reservePort } from "../../support/ports.ts";
import { startNginx, writeProxyCertificate } from "../tunnel/proxies.ts";

Deno.test("enrol: a site enrols behind nginx's grpc_pass", async () => {
  await using lab = new Lab();
  const port = await reservePort();
  const hub = await lab.hub({ tunnel: { plaintext: true, url: `https://127.0.0.1:${port}` } });
  writeProxyCertificate(lab);
  const location = `location / { grpc_pass grpc://127.0.0.1:${hub.tunnelPort}; }`;
  await using _nginx = await startNginx(lab, port, `server { listen 127.0.0.1:${port} ssl http2; ${location} }`);
  const { join_token } = await hub.json(["fleet", "token", "--no-pin"]);
  const settings = { tunnel: { ca_file: "../ca.pem", transport: "grpc" } };
  const site = await lab.node("site", ["agent", "--join", join_token, "--id", "ward-9"], settings);
  await Promise.all([hub.start(), site.start()]);
  await site.api.send("hello");
  assert.equal((await hub.api.receive(1))[0].from, "ward-9");
});
