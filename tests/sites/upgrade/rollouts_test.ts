import assert from "node:assert/strict";
import { readdirSync } from "node:fs";
import { join } from "node:path";
import { rolloutsOf } from "../../../src/app/rollouts.ts";
import { RELEASES } from "../../../src/base/message/own_channels.ts";
import { chooseGroup, chooseSite } from "../../../src/operations/upgrade/choose_sites.ts";
import type { UpgradeAnswer } from "../../../src/sites/upgrade/messages.ts";
import { rolloutProblems } from "../../../src/sites/upgrade/rollout_problems.ts";
import { madeStatement } from "../../../src/store/sql.ts";
import { openHub } from "../../support/in_process.ts";

const SIZE = 1_200_000;
const label = { version: "2.0.0", platform: "linux-x64", sha256: "0".repeat(64), signature: "" };

async function hubWith(names: string, away = "") {
  const peers = [...names].map((name) => ({
    peer_id: name,
    auth_token_hash: name.charCodeAt(0).toString(16).repeat(32),
    scopes: ["tunnel:connect"],
    groups: ["wards"],
  }));
  const hub = await openHub({ peers, storage: { dir: "data", durability: "relaxed" } });
  const services = hub.subject;
  const { db, paths } = services.local.store;
  const connect = (name: string) => services.links.report(name, { connected: true });
  for (const name of names) if (!away.includes(name)) connect(name);
  const file = join(paths.dir, "release");
  Deno.writeFileSync(file, new Uint8Array(SIZE));
  // A new one for each call, as after a restart.
  const rollouts = () => rolloutsOf(services);
  const answer = async (names: string, state: UpgradeAnswer["state"], error: string | null = null) => {
    for (const name of names) await rollouts().takeAnswer(name, { rollout: rollouts().get().token, state, error });
    await rollouts().advance(true);
  };
  return {
    ...hub,
    services,
    rollouts,
    connect,
    answer,
    start: (chosen = chooseGroup(services, "wards", [], label)) =>
      rollouts().start({ ...chosen, file, label, actor: "cli:ana" }),
    having: (state: string) =>
      rollouts().get().sites.filter((site) => site.state === state).map(({ name }) => name).join(""),
    files: () => readdirSync(paths.spool).length,
    queued: () =>
      db.reader.get(madeStatement("SELECT total(waiting) AS count, total(bytes) AS bytes FROM outbox_lanes")),
    problems: (laterMs = 0) => rolloutProblems(db.reader, Date.now() + laterMs).map(({ kind }) => kind),
  };
}

Deno.test("a group goes one site first, then in growing waves, and those that are away go last", async () => {
  await using hub = await hubWith("abcdefghi", "a");
  await hub.start();
  for (const wave of ["b", "cd", "efgh", "i"]) {
    assert.equal(hub.having("offered"), wave);
    await hub.answer(wave, "ready");
    assert.equal(hub.having("sending"), wave);
    await hub.answer(wave, "checking");
    await hub.answer(wave.slice(1), "done");
    assert.equal(hub.having("offered") + hub.having("sending"), "");
    await hub.answer(wave[0]!, "done");
  }
  assert.equal(hub.having("sending"), "a");
  assert.deepEqual([hub.files(), Math.floor(hub.queued().bytes / SIZE)], [1, 1]);
  assert.deepEqual([hub.problems(), hub.problems(7_200_000)], [[], ["rollout_waiting"]]);

  await hub.services.outbox.purge({ channel: RELEASES, status: "pending" }, "test");
  assert.equal(hub.files(), 1, "The rollout keeps its file while no message has it.");
  await hub.answer("a", "done");
  assert.deepEqual([hub.rollouts().get().state, hub.files(), hub.queued().bytes], ["done", 0, 0]);
});

Deno.test("a failure stops the rollout and takes back what has not arrived, until a new one replaces it", async () => {
  await using hub = await hubWith("abcde");
  await hub.start();
  await assert.rejects(hub.start(chooseSite(hub.services, "e")), /e is still in rollout 1/);
  await hub.answer("e", "failed", "It is not my turn.");
  await hub.answer("a", "done");
  await hub.answer("bc", "ready");
  await hub.services.outbox.purge({ peer: "b", channel: RELEASES, status: "pending" }, "delivery");
  await hub.answer("b", "rolled_back", "It crashed.");
  assert.deepEqual([hub.rollouts().get().state, hub.having("withdrawn"), hub.problems()], ["stopped", "cde", [
    "rollout_stopped",
  ]]);
  await hub.answer("c", "done");
  await hub.answer("d", "ready");
  assert.deepEqual([hub.having("done"), hub.having("withdrawn")], ["ac", "de"]);

  await hub.start(chooseGroup(hub.services, "wards", ["a", "b"], label));
  assert.deepEqual([hub.having("skipped"), hub.having("offered"), hub.problems(), hub.files()], ["ab", "c", [], 1]);
  await hub.answer("c", "ready");
  await hub.rollouts().cancel(2, "cli:bo");
  assert.deepEqual([hub.having("withdrawn"), hub.files()], ["cde", 0]);
  await assert.rejects(hub.rollouts().cancel(2, "cli:bo"), /has ended already/);
  const [last] = await hub.services.audit.list({ limit: 1 });
  assert.deepEqual([last.actor, last.action], ["cli:bo", "fleet.rollout_cancelled"]);
});

Deno.test("a site that is away holds up one that connects only until the release is proven", async () => {
  await using hub = await hubWith("abcde", "abcde");
  await hub.start();
  hub.connect("e");
  await hub.answer("", "done");
  assert.deepEqual([hub.having("sending"), hub.having("offered")], ["a", ""]);
  await hub.answer("a", "done");
  await hub.answer("e", "done");
  assert.equal(hub.having("sending"), "bcd");

  await using other = await hubWith("abcde", "bcde");
  await other.start();
  await other.answer("a", "done");
  other.connect("d");
  await other.answer("", "done");
  assert.deepEqual([other.having("sending"), other.having("offered")], ["bc", "d"]);
});

Deno.test("a site of a version without upgrades is left out of a group, and refused by name", async () => {
  await using hub = await hubWith("ab");
  await hub.services.local.features.exchangeWith("a").note([]);
  assert.throws(() => chooseSite(hub.services, "a"), /Upgrade it by hand once/);
  assert.throws(() => chooseSite(hub.services, "z"), /There is no site/);
  assert.throws(() => chooseGroup(hub.services, "wards", ["z"], label), /not in the group/);
  assert.throws(() => chooseGroup(hub.services, "wards", ["b"], label), /for no site of the group/);
  await hub.start();
  assert.deepEqual([hub.having("skipped"), hub.having("offered")], ["a", "b"]);
});

Deno.test("a rollout whose release is lost stops and says so, at whatever step", async () => {
  const steps: Record<string, [RegExp, (hub: Awaited<ReturnType<typeof hubWith>>, lose: () => void) => unknown]> = {
    "on offer": [/lost its copy/, (hub, lose) => (lose(), hub.answer("a", "ready"))],
    "between waves": [/lost its copy/, (hub, lose) => (lose(), hub.answer("a", "done"))],
    "on its way": [/could not be delivered/, async (hub, lose) => {
      await hub.answer("a", "ready");
      lose();
      const reader = hub.services.outbox.readerFor("a");
      const { messages } = await hub.services.outbox.list({ channel: RELEASES }, 10);
      await reader.settle(RELEASES, [{ ...messages.at(-1)!, outcome: { kind: "damaged", reason: "It is gone." } }]);
      await hub.answer("", "done");
    }],
  };
  for (const [what, [reason, play]] of Object.entries(steps)) {
    await using hub = await hubWith("abc");
    const { spool } = hub.services.local.store.paths;
    await hub.start();
    await play(hub, () => Deno.removeSync(join(spool, readdirSync(spool)[0]!)));
    const { state, sites } = hub.rollouts().get();
    assert.deepEqual([state, hub.problems()], ["stopped", ["rollout_stopped"]], what);
    assert.match(sites.find((site) => site.state === "failed")!.reason!, reason);
    await hub.start();
    await hub.answer("", "done");
    assert.equal(hub.having("offered"), "a", what);
  }
});
