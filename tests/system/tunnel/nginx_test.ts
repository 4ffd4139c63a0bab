import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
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

/** A hub and an agent, neither started, with a running nginx between them. */
async function behindNginx(lab: Lab, location: (hubPort: number) => string) {
  const [port, ca] = [await reservePort(), makeCa()];
  const hub = await lab.hub({ tunnel: { plaintext: true, url: `https://127.0.0.1:${port}` } });
  const { certPem, keyPem } = makeLeaf(ca);
  const temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map((name) => `${name}_temp_path ${lab.dir};`)
    .join(" ");
  const config = `daemon off; master_process off; pid nginx.pid; events {}
    http { access_log off; ${temporary}
      server { listen 127.0.0.1:${port} ssl http2; ssl_certificate cert.pem; ssl_certificate_key key.pem;
        ${location(hub.tunnelPort)} } }`;
  const files = { "ca.pem": ca.certPem, "cert.pem": certPem, "key.pem": keyPem, "nginx.conf": config };
  for (const [name, text] of Object.entries(files)) Deno.writeTextFileSync(join(lab.dir, name), text);

  const agent = await lab.agent(hub, { tunnel: { ca_file: "../ca.pem" }, outbox: { max_attempts: 1 } });
  const nginx = new TestProcess(["/usr/sbin/nginx", "-p", lab.dir, "-c", "nginx.conf", "-e", "stderr"]);
  return { hub, agent, nginx, [Symbol.asyncDispose]: () => nginx[Symbol.asyncDispose]() };
}

Deno.test("the tunnel works behind nginx's grpc_pass, through an outage of the hub", async () => {
  await using lab = new Lab();
  await using site = await behindNginx(lab, documentedLocation);
  const { hub, agent } = site;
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

Deno.test("under nginx's default body limit all is delivered, and status and doctor name the limit", async () => {
  await using lab = new Lab();
  await using site = await behindNginx(lab, (port) => `location / { grpc_pass grpc://127.0.0.1:${port}; }`);
  const { hub, agent, nginx } = site;
  await hub.start();
  const { stdout } = await agent.run(["doctor"]);
  assert.match(stdout, /request body limit of 1 ?Mi?B.*client_max_body_size 0/s);

  await agent.start();
  const payloads = [3_000_000, ...Array(40).fill(50_000), 1_048_576, 700_000, 10].map((size) =>
    new Uint8Array(randomBytes(size))
  );
  const sent = [];
  for (const payload of payloads) sent.push(await agent.api.send(payload));
  const received = await hub.api.receive(payloads.length);
  assert.deepEqual(idsOf(received), idsOf(sent));
  assert(received.every(({ payload }, index) => Buffer.compare(payload, payloads[index]) === 0));
  await hub.api.send(payloads[0], { to: "site" });
  assert.equal(Buffer.compare((await agent.api.receive(1))[0].payload, payloads[0]), 0);

  const { problems, outbox } = await agent.api.status();
  assert.match(problems.find(({ kind }) => kind === "proxy_body_limit").cause, /limit of 1 ?Mi?B/);
  assert.equal(outbox.dead_letter, 0);
  assert.equal(nginx.stderr.match(/too large chunked body/g).length, 1, "only the first stream is cut");
});

Deno.test("a body limit that no chunk fits below is a fault, and costs no message", async () => {
  await using lab = new Lab();
  const location = (port: number) => `location / { grpc_pass grpc://127.0.0.1:${port}; client_max_body_size 20k; }`;
  await using site = await behindNginx(lab, location);
  const { hub, agent } = site;
  await hub.start();
  await agent.start();
  await agent.api.send(new Uint8Array(randomBytes(1_000_000)));
  await until(
    "the link's error names it",
    async () => /limit of 20 ?Ki?B/.test((await agent.api.status()).tunnel.last_error),
  );
  const { problems, outbox } = await agent.api.status();
  assert.equal(problems.find(({ kind }) => kind === "proxy_body_limit").severity, "fault");
  assert.equal(outbox.dead_letter, 0);
  const { code, stdout } = await agent.try(["doctor"]);
  assert.equal(code, 1);
  assert.match(stdout, /limit of 20 ?Ki?B/);
});
