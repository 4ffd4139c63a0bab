import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { join } from "node:path";
import { idsOf } from "../../support/fill.ts";
import { makeCa, makeLeaf } from "../../support/certificates.ts";
import { Lab } from "../../support/lab.ts";
import { reservePort } from "../../support/ports.ts";
import { TestProcess } from "../../support/process.ts";
import { until } from "../../support/wait.ts";

/** The `location` block of the manual, so that what it recommends is what is tested. */
function documentedLocation(hubPort: number) {
  const manual = Deno.readTextFileSync(new URL("../../../docs/operate/network.md", import.meta.url));
  return /^ {2}location \/ \{[^}]*\}/m.exec(manual)![0].replace("7443", String(hubPort));
}

Deno.test("the tunnel works behind nginx's grpc_pass, through an outage of the hub", async () => {
  await using lab = new Lab();
  const [port, ca] = [await reservePort(), makeCa()];
  const hub = await lab.hub({ tunnel: { plaintext: true, url: `https://127.0.0.1:${port}` } });
  const { certPem, keyPem } = makeLeaf(ca);
  const temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map((name) => `${name}_temp_path ${lab.dir};`)
    .join(" ");
  const config = `daemon off; master_process off; pid nginx.pid; events {}
    http { access_log off; ${temporary}
      server { listen 127.0.0.1:${port} ssl http2; ssl_certificate cert.pem; ssl_certificate_key key.pem;
        ${documentedLocation(hub.tunnelPort)} } }`;
  const files = { "ca.pem": ca.certPem, "cert.pem": certPem, "key.pem": keyPem, "nginx.conf": config };
  for (const [name, text] of Object.entries(files)) Deno.writeTextFileSync(join(lab.dir, name), text);
  await using _nginx = new TestProcess(["/usr/sbin/nginx", "-p", lab.dir, "-c", "nginx.conf", "-e", "stderr"]);

  const agent = await lab.agent(hub, { tunnel: { ca_file: "../ca.pem" }, outbox: { max_attempts: 1 } });
  await agent.start();
  const payload = new Uint8Array(randomBytes(5_000_000));
  const sent = [await agent.api.send("small"), await agent.api.send(payload)];
  await until(
    "the agent says what nginx answered",
    async () => /HTTP 502/.test((await agent.api.status()).tunnel.last_error),
  );

  await hub.start();
  const received = await hub.api.receive(2);
  assert.deepEqual([idsOf(received), received[0].from, received[1].payload], [idsOf(sent), "site", payload]);
  await hub.kill();
  await agent.api.untilConnected(false);
  await (await hub.start()).api.send(payload, { to: "site" });
  assert.deepEqual((await agent.api.receive(1))[0].payload, payload);

  await hub.run(["peer", "disable", "site"]);
  await until(
    "the refusal comes through",
    async () => /refused this agent/.test((await agent.api.status()).tunnel.last_error),
  );
});
