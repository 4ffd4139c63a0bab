import assert from "node:assert/strict";
import { existsSync, readdirSync } from "node:fs";
import { join } from "node:path";
import { Lab } from "../../support/lab.ts";
import { reservePort } from "../../support/ports.ts";
import { Releases } from "../../support/releases.ts";
import { SteadyTraffic } from "../../support/steady_traffic.ts";
import { until, untilEqual } from "../../support/wait.ts";

const REWRITES = "ALTER TABLE inbox ADD COLUMN note TEXT; UPDATE inbox SET note = 'rewritten';";
const FAILS_ON_LATE =
  "CREATE TABLE names (name TEXT CHECK (name != 'late')); INSERT INTO names SELECT name FROM channels;";
const LARGE = "large ".repeat(200_000);
const WAIT_MS = 90_000;

Deno.test("a site takes only what it allows, and comes through every bad release and power cut", async (t) => {
  await using lab = new Lab();
  const releases = new Releases(lab.dir);
  const { hub, agent } = await lab.pair();
  await using up = new SteadyTraffic(agent.api, hub.api, "up");
  await using down = new SteadyTraffic(hub.api, agent.api, "down", { to: "site" });

  // Each step builds on the last, and would only wait out its time after a failure.
  const step = async (name: string, body: () => Promise<void>) => assert(await t.step(name, body));
  const folder = join(agent.dir, "data/stowline.releases");
  const state = () => JSON.parse(Deno.readTextFileSync(join(folder, "state.json")));
  const hold = (what: string) => Deno.writeTextFileSync(join(agent.dir, `hold-${what}`), "");
  const letGo = (what: string) => Deno.removeSync(join(agent.dir, `hold-${what}`));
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
  const untilProblem = (kind: string) =>
    until(`the site shows ${kind}`, async () => (await agent.api.status()).problems.some((it) => it.kind === kind));
  const cutPower = async () => {
    await agent.kill();
    await agent.start();
  };

  await step("each refusal says why, and both ends audit who asked", async () => {
    const refused = async (file: string, reason: RegExp) => {
      assert.equal((await send(file)).code, 1);
      assert.match(await outcome(), reason);
    };
    const harmless = await releases.script("1.0.0", "touch ran");
    await refused(harmless, /^refused: .*has to be restarted.*under \[remote\] in .*: allow = \["upgrade"\]$/);
    await configure(releases.remote);
    await refused(harmless, /^refused: .*may start no program\. Restart the node\.$/);
    await untilProblem("restart_needed");
    await cutPower();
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

  await step("a release that cannot connect never gets the store", async () => {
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

  await step("after a power cut and a crash on trial, it goes back with all that the new release did", async () => {
    hold("proof");
    await send(await releases.build("1.0.2"));
    await logged(/"node started".*"1.0.2"/);
    await up.untilAccepted();
    await cutPower();
    await Promise.all([up.untilConsumed(), down.untilConsumed()]);
    assert.equal((await agent.api.status()).version, "1.0.2");
    Deno.kill(Number(children()), "SIGKILL");
    assert.match(await outcome(), /^rolled_back: The trial failed. It was ended by SIGKILL/);
    letGo("proof");
    await untilProblem("upgrade_failed");
  });

  await step("it goes back from half a migration that has rewritten data, and lets no command in between", async () => {
    await hub.api.send(LARGE, { to: "site", channel: "scans" });
    for (const each of ["rehearsal", "migration"]) hold(each);
    await send(await releases.build("1.0.3", { migrations: [REWRITES, FAILS_ON_LATE] }));
    await logged(/"version":"1.0.3","step":"rehearsal/);
    await agent.run(["channel", "add", "late"]);
    letGo("rehearsal");
    await until("it is migrating", () => state().attempt.step === "trial" && children() !== "", WAIT_MS);
    {
      using lock = Deno.openSync(join(agent.dir, "data/stowline.use.lock"));
      assert(!lock.tryLockSync(false));
    }
    letGo("migration");
    assert.match(await outcome(), /^rolled_back: The trial failed. It exited with code 1.*CHECK constraint/);
    assert(!isMigrated());
  });

  await step("a power cut at each step leaves a node that starts, and goes on with the upgrade", async () => {
    for (const each of ["selftest", "rehearsal", "migration"]) hold(each);
    await send(await releases.build("1.0.4", { migrations: [REWRITES] }));
    await logged(/"version":"1.0.4","step":"self-test"/);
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
    letGo("rehearsal");
    await until("it is migrating", () => state().attempt.step === "trial" && children() !== "", WAIT_MS);
    await agent.kill();
    // The store is still the old release's, so a command can use it.
    await agent.run(["send", "--type", "t", "--channel", "typed"], { stdin: "between" });
    const restarted = lab.spawn(["run"], { cwd: agent.dir });
    await until("it is migrating again", () => state().attempt.starts === 2, WAIT_MS);
    // With this in the way of the state, the node ends just after the copy has become the store.
    Deno.mkdirSync(join(folder, "state.draft/in the way"), { recursive: true });
    letGo("migration");
    await until("the node ends", () => restarted.hasExited, WAIT_MS);
    assert.deepEqual([isMigrated(), state().current], [true, undefined]);
    Deno.removeSync(join(folder, "state.draft"), { recursive: true });
    await agent.start();
    assert.equal(await outcome(), "done: null");
    assert.equal((await agent.api.status()).version, "1.0.4");
    assert.equal(children(), "");
  });

  await step("every message came once and in order, and the site keeps one release and one backup", async () => {
    await Promise.all([up.reconcile(), down.reconcile()]);
    assert.equal((await hub.api.claim({ channel: "typed", wait_ms: 20_000 }))[0].text, "between");
    assert.equal(new TextDecoder().decode((await agent.api.claim({ channel: "scans" }))[0].payload), LARGE);
    await agent.run(["check"]);
    assert(!existsSync(join(agent.dir, "data/stowline.restoring")));
    assert.deepEqual(readdirSync(folder).sort(), ["state.json", "stowline-1.0.4"]);
    assert.deepEqual(readdirSync(join(agent.dir, "backups")), ["stowline-before-upgrade.backup"]);
    const elsewhere = await lab.run(["status", "--json", `--config=${agent.config}`]);
    assert.equal(JSON.parse(elsewhere.stdout).version, "1.0.4");
    await untilEqual("the hub holds no release", () => readdirSync(join(hub.dir, "data/stowline.spool")), []);
  });

  await step("a site that travels by bundle is upgraded in one journey, and need not connect", async () => {
    await agent.stop();
    agent.configure({ tunnel: { url: `https://127.0.0.1:${await reservePort()}` } });
    const [release] = await Promise.all([releases.build("1.0.5", { migrations: [REWRITES] }), agent.start()]);
    const toHub = async (name: string) => {
      await agent.run(["export", join(lab.dir, name)]);
      await hub.run(["import", join(lab.dir, name)]);
    };
    const startRollout = async (allow: string[], bundle: string) => {
      await configure({ allow });
      await toHub(bundle);
      return (await hub.run(["fleet", "upgrade", release, "--to", "site"])).stderr;
    };
    assert.match(await startRollout([], "first.bundle"), /these sites allow no upgrade: site\./);
    await hub.run(["fleet", "rollout", "cancel", String(hub.sql("SELECT max(number) AS last FROM rollouts")[0].last)]);
    assert.equal(await startRollout(["upgrade"], "second.bundle"), "");
    assert.deepEqual((await hub.json(["export", "--to", "site", join(lab.dir, "release.bundle")])).cargo, ["release"]);
    assert.deepEqual((await agent.json(["import", join(lab.dir, "release.bundle")])).cargo, ["release"]);
    await logged(/"version":"1.0.5","state":"done"/);
    await toHub("answer.bundle");
    assert.equal(await outcome(), "done: null");
    assert.equal((await hub.json(["fleet", "show", "site"])).version, "1.0.5");
    await agent.stop();
  });
});
