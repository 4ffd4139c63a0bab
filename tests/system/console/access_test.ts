import assert from "node:assert/strict";
import { get } from "node:http";
import { join } from "node:path";
import { makeCa, makeLeaf, type TestCertificate } from "../../support/certificates.ts";
import { addUser, ConsoleClient, PASSWORD, rejectFromInbox, valuesOf } from "../../support/console_client.ts";
import { Lab } from "../../support/lab.ts";
import { until } from "../../support/wait.ts";

// `fetch` does not let its caller choose the Host.
function statusUnderHost(port: number, host: string) {
  return new Promise((resolve, reject) => {
    const options = { host: "127.0.0.1", port, path: "/console/login", headers: { host }, agent: false };
    get(options, (response) => response.resume().on("end", () => resolve(response.statusCode))).on("error", reject);
  });
}

Deno.test("who gets into the console, and what they may do there", async (t) => {
  await using lab = new Lab();
  const { hub, agent } = await lab.pair({ api: { hosts: ["Hub.Example.org"] } });
  const [ops, watcher] = await Promise.all([ConsoleClient.of(hub), ConsoleClient.of(hub, "watcher", "viewer")]);
  const stranger = new ConsoleClient(hub.api.url);
  const { message_id: id } = await agent.api.send("a private payload");
  await rejectFromInbox(hub, "default", 1, "no");
  await hub.api.send("hello", { to: "site", channel: "orders" });
  const pick = valuesOf((await ops.page("/dead-letters")).html, "pick")[0]!;
  const fields = { pick, name: "site", first: "yes", scope: "admin", confirmed: "yes" };
  const changes = [
    ...["outbox", "inbox"].flatMap((box) => ["retry", "purge", `message?id=${id}`].map((verb) => `/${box}/${verb}`)),
    ...["new", "enable", "disable", "rotate", "remove"].map((verb) => `/peers/${verb}`),
    "/channels/move",
  ];
  const pages = ["", "/outbox", "/inbox", "/dead-letters", `/inbox/message?id=${id}`, "/peers", "/channels", "/audit"];
  const auditSize = () => hub.sql("SELECT count(*) AS n FROM audit_log")[0]!.n;
  const entriesBefore = auditSize();

  await t.step("without a session, or with only an API token, everything leads to the login", async () => {
    const answers = await Promise.all([
      ...pages.map((path) => stranger.request(path, { headers: { authorization: `Bearer ${hub.api.token}` } })),
      ...changes.map((path) => stranger.post(path, fields)),
    ]);
    for (const { headers } of answers) assert.match(headers.get("location")!, /^\/console\/login/);
  });

  await t.step("a viewer sees every page, no payload and no control, and is refused every change", async () => {
    for (const path of pages) {
      const { html } = await watcher.page(path);
      assert.deepEqual(html.match(/method="post" action="[^"]*"/g), ['method="post" action="/console/logout"']);
      assert.doesNotMatch(html, /private payload/);
    }
    for (const path of [...changes, "/a-change-that-is-added-later"]) {
      const { status, text } = await watcher.post(path, fields);
      assert.deepEqual([path, status], [path, 403]);
      assert.match(text, /takes the admin role, and watcher is a viewer/);
    }
  });

  await t.step("a form without its session's token, or from elsewhere, is refused", async () => {
    for (const path of [...changes, "/logout"]) {
      for (const csrf of ["", watcher.formToken]) assert.equal((await ops.post(path, { ...fields, csrf })).status, 403);
    }
    const elsewhere: Record<string, string>[] = [{ origin: agent.api.url }, { origin: "null" }, {
      "sec-fetch-site": "same-site",
    }];
    for (const headers of elsewhere) {
      assert.equal((await ops.post("/inbox/purge", fields, headers)).status, 403);
      assert.equal((await stranger.post("/login", { name: "ops", password: PASSWORD }, headers)).status, 403);
    }
    assert.equal((await stranger.post("/login", { name: "x".repeat(70_000) })).status, 413);
    assert.equal(auditSize(), entriesBefore);
  });

  await t.step("the Host is localhost, an address, or one of api.hosts", async () => {
    const expected = {
      "localhost": 200,
      "[::1]:1": 200,
      "hub.example.org:443": 200,
      "other.example.org": 403,
      "127.0.0.1.example.org": 403,
    };
    for (const [host, status] of Object.entries(expected)) {
      assert.equal(await statusUnderHost(hub.apiPort, host), status, host);
    }
  });

  await t.step("pages, errors and redirects carry the policy, and are not cached", async () => {
    const answers = [
      ops.request(""),
      ops.request("/nowhere"),
      stranger.request(""),
      stranger.request("/login"),
      watcher.post("/peers/new"),
      ops.post("/logout", {}, { origin: "null" }),
    ];
    for (const { headers } of await Promise.all(answers)) {
      assert.match(
        headers.get("content-security-policy")!,
        /^default-src 'none'; script-src 'self';.*frame-ancestors 'none'$/,
      );
      assert.equal(headers.get("cache-control"), "no-store");
    }
  });

  await t.step("a wrong name and a wrong password get the same answer", async () => {
    const [known, unknown] = [
      await stranger.logIn("watcher", "a wrong one"),
      await stranger.logIn("guest", "a wrong one"),
    ];
    assert.deepEqual([known.status, known.html.replace('"watcher"', '"guest"')], [401, unknown.html]);
    let last = unknown;
    // More than five, since a new minute may begin among them.
    for (let guess = 0; guess < 12 && last.status === 401; guess++) last = await stranger.logIn("guest", "a wrong one");
    assert.deepEqual([last.status, last.headers.get("retry-after")], [429, "60"]);
  });

  await t.step("a login sets a guarded cookie, and leads only to a page of the console", async () => {
    const { headers } = await stranger.logIn("ops", PASSWORD, "?next=/console/inbox%3Fchannel=a");
    assert.match(headers.get("set-cookie")!, /^stowline_\d+=[\w-]{43}; Path=\/console; HttpOnly; SameSite=Strict$/);
    assert.equal(headers.get("location"), "/console/inbox?channel=a");
    assert.equal((await stranger.logIn("ops", PASSWORD, "?next=//example.org/")).headers.get("location"), "/console");
  });

  await t.step("a session outlasts a restart, and ends with a logout, a new password or the user", async () => {
    await hub.stop();
    await hub.start();
    await stranger.post("/logout");
    const states = () => Promise.all([stranger, ops, watcher].map((client) => client.isLoggedIn()));
    assert.deepEqual(await states(), [false, true, true]);
    await hub.run(["user", "passwd", "ops", "--password", "-"], { stdin: "\ufeffa new password\r\n" });
    assert.deepEqual(await states(), [false, false, true]);
    await hub.run(["user", "remove", "watcher"]);
    assert.deepEqual(await states(), [false, false, false]);
    assert.equal((await ops.logIn("ops")).status, 401);
    assert.equal((await ops.logIn("ops", "a new password")).status, 303);
    assert.deepEqual(hub.sql("SELECT name FROM user_credentials"), [{ name: "ops" }]);
    assert.doesNotMatch(hub.log + JSON.stringify(hub.sql("SELECT * FROM audit_log")), /horse|new password|argon2/);
  });
});

Deno.test("the API port serves TLS with Secure cookies, and takes a new certificate while it runs", async () => {
  await using lab = new Lab();
  const hub = await lab.hub({ api: { cert_file: "api.crt", key_file: "api.key" } });
  const install = ({ certPem, keyPem }: TestCertificate) => {
    Deno.writeTextFileSync(join(hub.dir, "api.crt"), certPem);
    Deno.writeTextFileSync(join(hub.dir, "api.key"), keyPem);
  };
  const [oldCa, newCa] = [makeCa("Old CA"), makeCa("New CA")];
  install(makeLeaf(oldCa));
  await Promise.all([addUser(hub, "ops"), hub.start()]);
  const url = `https://127.0.0.1:${hub.apiPort}`;
  using trustsOld = Deno.createHttpClient({ caCerts: [oldCa.certPem], http2: false });
  using trustsNew = Deno.createHttpClient({ caCerts: [newCa.certPem] });
  const [before, after] = [new ConsoleClient(url, trustsOld), new ConsoleClient(url, trustsNew)];
  assert.match((await before.logIn("ops")).headers.get("set-cookie")!, /; HttpOnly; Secure; SameSite=Strict$/);
  await assert.rejects(new ConsoleClient(hub.api.url).request("/login"));
  await assert.rejects(after.request("/login"));

  install({ ...makeLeaf(newCa), keyPem: oldCa.keyPem });
  await until("the mismatch is reported", () => hub.log.includes("could not reload"));
  assert.match((await before.page("")).text, /last good settings still hold/);

  install(makeLeaf(newCa));
  after.cookie = before.cookie;
  await until("the new certificate is served", () => after.isLoggedIn());
  assert.match((await after.logIn("ops")).headers.get("set-cookie")!, /; Secure;/);
  await hub.stop();
});

Deno.test("off loopback the API needs TLS, or the opt-out", async () => {
  await using lab = new Lab();
  const hub = await lab.hub();
  hub.configure({ api: { listen: `0.0.0.0:${hub.apiPort}` } });
  const { code, stderr } = await hub.try(["run"]);
  assert.equal(code, 1);
  assert.match(stderr, /off loopback the API needs TLS/);
  hub.configure({ api: { plaintext: true } });
  await hub.start();
  assert.match((await new ConsoleClient(hub.api.url).page("/login")).text, /stowline user add/);
});
