import assert from "node:assert/strict";
import { existsSync, readdirSync } from "node:fs";
import { join } from "node:path";
import { DatabaseSync } from "node:sqlite";
import { Lab } from "../../support/lab.ts";
import { reservePort } from "../../support/ports.ts";
import { Releases } from "../../support/releases.ts";
import { SteadyTraffic } from "../../support/steady_traffic.ts";
import { until, untilEqual } from "../../support/wait.ts";

const ADDS = "CREATE TABLE notes (text TEXT) STRICT; ALTER TABLE outbox ADD COLUMN note TEXT;";
const WAIT_MS = 90_000;

Deno.test("a site takes only what it allows, and comes through every bad release and power cut", async (t) => {
  await using lab = new Lab();
  const releases = new Releases(lab.dir);
  const { hub, agent } = await lab.pair();
  await using up = new SteadyTraffic(agent.api, hub.api, "up");
  await using down = new SteadyTraffic(hub.api, agent.api, "down", { to: "site" });

  const folder = join(agent.dir, "data/stowline.releases");
  const state = () => JSON.parse(Deno.readTextFileSync(join(folder, "state.json")));
  const hold = (step: string) => Deno.writeTextFileSync(join(agent.dir, `hold-${step}`), "");
  const letGo = (step: string) => Deno.removeSync(join(agent.dir, `hold-${step}`));
  const logged = (pattern: RegExp) =>
    until(`the site logs ${pattern}`, () => pattern.test(agent.process.stderr), WAIT_MS);
  const children = () => Deno.readTextFileSync(`/proc/${agent.process.pid}/task/${agent.process.pid}/children`).trim();
  const isMigrated = () => agent.sql("SELECT name FROM migrations WHERE name = '9000_next.sql'").length > 0;
  const send = (file: string) => hub.try(["fleet", "upgrade", file, "--to", "site"]);
  const outcome = async () => {
    await until(
      "the rollout ends",
      () => hub.sql("SELECT 1 FROM rollouts WHERE state = 'running'").length === 0,
      WAIT_MS,
    );
    const [{ state, reason }] = hub.sql("SELECT state, reason FROM rollout_sites ORDER BY rollout DESC LIMIT 1");
    return `${state}: ${reason}`;
  };
  const configure = async (remote: Record<string, unknown>) => {
    const before = agent.log.split("reloaded").length;
    agent.configure({ remote });
    agent.process.signal("SIGHUP");
    await until("the config is reloaded", () => agent.log.split("reloaded").length > before);
  };
  const cutPower = async () => {
    await agent.kill();
    await agent.start();
  };

  await t.step("each refusal says why, and both ends audit who asked", async () => {
    const refused = async (file: string, reason: RegExp) => {
      assert.equal((await send(file)).code, 1);
      assert.match(await outcome(), reason);
    };
    const harmless = await releases.script("1.0.0", "touch ran");
    await refused(harmless, /^refused: .*under \[remote\] in .*: allow = \["upgrade"\]$/);
    await configure(releases.remote);
    await refused(await new Releases(lab.dir, "other").script("1.0.0", "touch ran"), /^refused: .*not signed by/);
    assert(!existsSync(join(agent.dir, "ran")));
    const [atSite] = (await agent.json(["audit", "list"])).entries;
    assert.deepEqual([atSite.actor, atSite.action, atSite.after.state], [
      "hub:cli:tester",
      "remote.upgrade",
      "refused",
    ]);
    assert.deepEqual(hub.sql("SELECT DISTINCT actor FROM audit_log WHERE action = 'fleet.upgrade'"), [{
      actor: "cli:tester",
    }]);
  });

  await t.step("a release that cannot connect never gets the store", async () => {
    await configure({ upgrade_timeout: "5s" });
    hold("selftest");
    await send(await releases.build("1.0.1", { migrations: ["DROP TABLE lane_notes"] }));
    await logged(/"version":"1.0.1","step":"self-test"/);
    letGo("selftest");
    await hub.stop();
    await up.untilAccepted();
    await until("the site gives up", () => !state().attempt, WAIT_MS);
    await Promise.all([hub.start(), configure({ upgrade_timeout: "2m" })]);
    assert.match(await outcome(), /^failed: .* It did not \w+.* within 5s/);
    assert(!isMigrated());
    assert.doesNotMatch(agent.log, /stopping for a new release/);
  });

  await t.step(
    "after a migration and a crash it goes back with all that the new release did, through a power cut",
    async () => {
      hold("proof");
      await send(await releases.build("1.0.2", { migrations: [ADDS] }));
      await logged(/"node started".*"1.0.2"/);
      await Promise.all([up.untilConsumed(), down.untilConsumed()]);
      assert(isMigrated());
      assert.equal((await agent.run(["--version"])).stdout, "stowline 1.0.2\n");
      {
        // The lock keeps the site in the middle of going back.
        using db = new DatabaseSync(agent.database);
        db.exec("PRAGMA busy_timeout = 10000; BEGIN IMMEDIATE");
        Deno.kill(Number(children()), "SIGKILL");
        await until("it is going back", () => state().attempt.step === "returning");
        await agent.kill();
      }
      await agent.start();
      assert.match(await outcome(), /^rolled_back: The trial failed. It was ended by SIGKILL/);
      assert(!isMigrated());
      await agent.run(["check"]);
      assert((await agent.api.status()).problems.some(({ kind }) => kind === "upgrade_failed"));
    },
  );

  await t.step("a power cut at each step leaves a node that starts, and goes on with the upgrade", async () => {
    for (const step of ["selftest", "rehearsal"]) hold(step);
    await send(await releases.build("1.0.3", { migrations: [ADDS] }));
    await logged(/"version":"1.0.3","step":"self-test"/);
    // What a cut leaves of a release, a state and a backup that were being written.
    const scraps = [
      ".arriving.0000.partial",
      "state.draft",
      "../../backups/stowline-before-upgrade.backup.0000.partial",
    ];
    for (const name of scraps) Deno.writeTextFileSync(join(folder, name), "{");
    await cutPower();
    letGo("selftest");
    await logged(/"step":"rehearsal/);
    assert.deepEqual(scraps.filter((name) => existsSync(join(folder, name))), []);
    await cutPower();
    hold("serving");
    letGo("rehearsal");
    await logged(/starting a release on trial/);
    await agent.kill();
    letGo("serving");
    await agent.start();
    await logged(/"node started".*"1.0.3"/);
    await up.untilAccepted();
    await cutPower();
    letGo("proof");
    await until("the release is kept", () => state().current === "1.0.3", WAIT_MS);
    await cutPower();
    assert.equal(await outcome(), "done: null");
    assert.equal((await agent.api.status()).version, "1.0.3");
    assert.equal(children(), "");
  });

  await t.step("a site that could go back only with a loss keeps the release, and says so", async () => {
    hold("proof");
    await send(await releases.build("1.0.4", { migrations: [ADDS, "UPDATE outbox SET note = 'x'"] }));
    await logged(/"node started".*"1.0.4"/);
    Deno.kill(Number(children()), "SIGKILL");
    assert.match(await outcome(), /^stranded: .* 9001_next.sql cannot be undone/);
  });

  await t.step("every message came once and in order, and the site keeps one release and one backup", async () => {
    await Promise.all([up.reconcile(), down.reconcile()]);
    assert.deepEqual(readdirSync(folder).sort(), ["state.json", "stowline-1.0.4"]);
    assert.deepEqual(readdirSync(join(agent.dir, "backups")), ["stowline-before-upgrade.backup"]);
    const elsewhere = await lab.run(["status", "--json", `--config=${agent.config}`]);
    assert.equal(JSON.parse(elsewhere.stdout).version, "1.0.4");
    await untilEqual("the hub holds no release", () => readdirSync(join(hub.dir, "data/stowline.spool")), []);
    await agent.stop();
  });
});

Deno.test("a site that travels by bundle is upgraded in one journey, and need not connect", async () => {
  await using lab = new Lab();
  const releases = new Releases(lab.dir);
  const hub = await lab.hub();
  const url = `https://127.0.0.1:${await reservePort()}`;
  const agent = await lab.agent(hub, { remote: releases.remote, tunnel: { url } });
  const [release] = await Promise.all([releases.build("1.0.0"), hub.start(), agent.start()]);
  const toHub = async (name: string) => {
    await agent.run(["export", join(lab.dir, name)]);
    await hub.run(["import", join(lab.dir, name)]);
  };
  const startRollout = async (allow: string[], bundle: string) => {
    agent.configure({ remote: { allow } });
    await toHub(bundle);
    return (await hub.run(["fleet", "upgrade", release, "--to", "site"])).stderr;
  };
  assert.match(await startRollout([], "first.bundle"), /these sites allow no upgrade: site\./);
  await hub.run(["fleet", "rollout", "cancel", "1"]);
  assert.equal(await startRollout(["upgrade"], "second.bundle"), "");
  assert.deepEqual((await hub.json(["export", "--to", "site", join(lab.dir, "release.bundle")])).cargo, ["release"]);
  assert.deepEqual((await agent.json(["import", join(lab.dir, "release.bundle")])).cargo, ["release"]);
  await until("the site has its answer ready", () => /"version":"1.0.0","state":"done"/.test(agent.log), WAIT_MS);
  await toHub("answer.bundle");
  await until("the hub knows", async () => (await hub.json(["fleet", "rollout", "show"])).state === "done");
  assert.equal((await hub.json(["fleet", "show", "site"])).version, "1.0.0");
});
