// What may lie between a hub and its database: TLS, and a pooler.
import assert from "node:assert/strict";
import { join } from "node:path";
import {
  makeCa,
  makeClientCertificate,
  makeExpiredLeaf,
  makeLeaf,
  makeV1Certificate,
  type TestCertificate,
} from "../../support/certificates.ts";
import { arrival, claim, ids, letter, read } from "../../support/contracts/mailboxes.ts";
import { openHub } from "../../support/in_process.ts";
import { reservePort } from "../../support/ports.ts";
import { PostgresLab, postgresTool } from "../../support/postgres.ts";
import { until } from "../../support/wait.ts";

let postgres: PostgresLab;
Deno.test.beforeAll(async () => void (postgres = await PostgresLab.start()));
Deno.test.afterAll(() => postgres[Symbol.asyncDispose]());

/** Where the server's user can read it. */
function save(name: string, text: string) {
  const path = join(postgres.dir, name);
  const { uid, gid } = Deno.statSync(postgres.primary.dir);
  Deno.writeTextFileSync(path, text, { mode: 0o600 });
  Deno.chownSync(path, uid, gid);
  return path;
}

Deno.test("PgBouncer works in session mode, and its other modes are refused", async () => {
  const port = await reservePort();
  const pool = (mode: string) =>
    `${mode} = host=127.0.0.1 port=${postgres.primary.port} dbname=stowline pool_mode=${mode}`;
  const users = save("users", `"stowline" "${Deno.readTextFileSync(postgres.passwordFile).trim()}"\n`);
  const config = `[databases]\n${["session", "transaction", "statement"].map(pool).join("\n")}
[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = ${port}\nunix_socket_dir =\nauth_type = scram-sha-256\nauth_file = ${users}\n`;
  await using bouncer = postgresTool("/usr/sbin/pgbouncer", save("pgbouncer.ini", config));
  await until("PgBouncer listens", () => bouncer.stderr.includes("process up"));
  const through = (mode: string) =>
    openHub(postgres.settings({ url: `postgres://stowline@127.0.0.1:${port}/${mode}`, name: "pooled" }));

  for (const mode of ["transaction", "statement"]) {
    await assert.rejects(through(mode), { code: "invalid_config", message: /Set pool_mode = session/ });
  }

  await using a = await through("session");
  await using b = await through("session");
  const waiting = claim(b.subject.inbox, { waitMs: 30_000 });
  await a.subject.inbox.writerFor("ward").accept("lab", undefined, [arrival("one")]);
  assert.deepEqual(ids(await waiting), ["one"]);

  await postgres.primary.crash();
  await postgres.primary.start();
  const sent = await until("the hub is back", () => a.subject.outbox.send("test", [letter("again")]), 60_000);
  assert.deepEqual(ids(await until("so is the other", () => read(b.subject.outbox.readerFor("ward")))), ids(sent));

  const { db } = b.subject.local.store;
  assert(!db.membership!.isAlone(db.reader));
  await a[Symbol.asyncDispose]();
  await until("the pooled session has let go of the hub's lock", () => db.membership!.isAlone(db.reader));
});

Deno.test("no login is sent until the server's certificate has passed", async () => {
  const { primary } = postgres;
  const ca = makeCa();
  const ca_file = save("ca.pem", ca.certPem);
  const open = (more = {}) => openHub(postgres.settings({ ca_file, ...more }));
  const serve = async (certificate: TestCertificate | undefined, method: string) => {
    await primary.stop();
    const rules = `host all postgres 127.0.0.1/32 trust\nhostssl all all 127.0.0.1/32 ${method}\n`;
    const tls = certificate && [
      "ssl=on",
      `ssl_cert_file=${save("cert.pem", certificate.certPem)}`,
      `ssl_key_file=${save("key.pem", certificate.keyPem)}`,
      `ssl_ca_file=${ca_file}`,
    ];
    await primary.start(`hba_file=${save("hba.conf", rules)}`, ...tls ?? []);
  };
  // The server turns each login away at its first packet, and logs the user's name.
  const hasSeenLogin = async () => {
    await primary.stop();
    return primary.process.stderr.includes('user "stowline"');
  };

  const refused = [
    [makeV1Certificate(ca), /version 1|v1/i],
    [makeLeaf(makeCa("Another CA")), /cluster\.ca_file/],
    [makeLeaf(ca, { names: ["db.example"] }), /db\.example/],
    [makeExpiredLeaf(ca), /expired/],
    [undefined, /offers no TLS/],
  ] as const;
  for (const [certificate, message] of refused) {
    await serve(certificate, "reject");
    await assert.rejects(open(), { code: "tls", message });
    assert(!await hasSeenLogin(), String(message));
  }
  await serve(makeLeaf(ca), "reject");
  await assert.rejects(open(), /refused the login/);
  assert(await hasSeenLogin());

  await serve(makeLeaf(ca), "scram-sha-256 clientcert=verify-full");
  await assert.rejects(open(), /refused the login.*client certificate/);
  const { certPem, keyPem } = makeClientCertificate("stowline", ca);
  await using hub = await open({
    tls_cert_file: save("client.pem", certPem),
    tls_key_file: save("client.key", keyPem),
  });
  const sent = await hub.subject.outbox.send("test", [letter(new Uint8Array(900_000))]);
  assert.deepEqual(ids(await read(hub.subject.outbox.readerFor("ward"))), ids(sent));
});
