// What a hub does when the database is set up wrongly, is full, or loses an answer.
import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { join } from "node:path";
import type { Services } from "../../../src/app/services.ts";
import { readStatus } from "../../../src/app/status.ts";
import { StowlineError } from "../../../src/base/errors.ts";
import { REPLIES } from "../../../src/base/message/own_channels.ts";
import { Pipeline } from "../../../src/cluster/postgres/connection/pipeline.ts";
import type { PostgresStore } from "../../../src/cluster/postgres/open.ts";
import { generateMasterKey } from "../../../src/crypto/master_key.ts";
import { historyBytes } from "../../../src/messages/history/rows.ts";
import { selectTopics } from "../../../src/store/watcher.ts";
import { arrival, claim, ids, letter, read, settle } from "../../support/contracts/mailboxes.ts";
import { openHub } from "../../support/in_process.ts";
import { PostgresLab, postgresTool } from "../../support/postgres.ts";
import { TestProcess } from "../../support/process.ts";
import { until } from "../../support/wait.ts";

let postgres: PostgresLab;
Deno.test.beforeAll(async () => void (postgres = await PostgresLab.start()));
Deno.test.afterAll(() => postgres[Symbol.asyncDispose]());

const receipts = (claimed: { receipt: string }[]) => claimed.map(({ receipt }) => receipt);
const isUp = ({ local }: Services) => local.store.db.membership!.isUp;

/** From another process, since a hub in this one blocks it while it waits for the database. */
function meanwhile(...commands: string[]) {
  const options = ["-v", "ON_ERROR_STOP=1", ...commands.flatMap((command) => ["-c", command])];
  return postgresTool("psql", ...postgres.primary.asAdmin, "-d", "stowline", ...options).exited;
}

const cutOffWhen = (event: string) =>
  `DO $$ BEGIN LOOP PERFORM pg_stat_clear_snapshot(), pg_sleep(0.01);
     EXIT WHEN (SELECT count(pg_terminate_backend(pid)) FROM pg_stat_activity
       WHERE wait_event = '${event}' AND application_name LIKE 'stowline%') > 0;
   END LOOP; END $$`;

async function tripsOf(work: () => Promise<unknown>) {
  const { send } = Pipeline.prototype;
  let trips = 0;
  Pipeline.prototype.send = function () {
    trips++;
    send.call(this);
  };
  await work().finally(() => Pipeline.prototype.send = send);
  return trips;
}

async function configure(name: string, value: string) {
  await postgres.primary.sql(`ALTER SYSTEM SET ${name} = '${value}'`);
  await postgres.primary.sql("SELECT pg_reload_conf()");
  await until(`${name} is set`, async () => (await postgres.primary.sql(`SHOW ${name}`))[0][name] === value);
}

Deno.test("a server that could lose a commit is refused, also while a hub runs, unless durability is relaxed", async () => {
  await using running = await openHub(postgres.settings());
  for (const name of ["fsync", "synchronous_commit"]) {
    await configure(name, "off");
    const message = new RegExp(`has ${name} = off.*storage.durability`);
    await assert.rejects(openHub(postgres.settings()), { code: "invalid_config", message });
    await using _relaxed = await openHub({ ...postgres.settings(), storage: { dir: "data", durability: "relaxed" } });
    await until("the running hub has let go", () => !isUp(running.subject));
    await assert.rejects(running.subject.outbox.send("test", [letter("refused")]), { code: "unavailable" });
    await configure(name, "on");
  }
  await until("the running hub is back", () => isUp(running.subject));
});

Deno.test("a wrong password, a wrong key and an altered migration are each named", async () => {
  await using _ = await openHub(postgres.settings());
  const wrong = join(postgres.dir, "wrong");
  Deno.writeTextFileSync(wrong, generateMasterKey());
  await assert.rejects(openHub(postgres.settings({ password_file: wrong })), /refused the login.*password_file/);
  await assert.rejects(openHub(postgres.settings({ key_file: wrong })), /No key in .* opens the cluster's keyring/);
  await assert.rejects(openHub(postgres.settings({ name: "pg_x" })), /starts with pg_/);
  await postgres.primary.sql("UPDATE stowline.migrations SET sha256 = reverse(sha256)");
  await assert.rejects(openHub(postgres.settings()), /0001_store.sql was altered/);
  await postgres.primary.sql("UPDATE stowline.migrations SET sha256 = reverse(sha256)");
});

Deno.test("a commit whose answer is lost is reported as what it was", async () => {
  await using hub = await openHub(postgres.settings({ name: "lost" }));
  const { outbox } = hub.subject;

  // The commit is made, and waits for a standby that is not there.
  await configure("synchronous_standby_names", "absent");
  await until("the status says so", async () => {
    return (await readStatus(hub.subject)).problems.some(({ kind }) => kind === "standby_missing");
  });
  let cut = meanwhile(cutOffWhen("SyncRep"), "ALTER SYSTEM RESET synchronous_standby_names", "SELECT pg_reload_conf()");
  const stored = await outbox.send("test", [letter("stored")]);
  assert.equal((await cut).code, 0);

  // The commit is cut off before it is made.
  await postgres.primary.sql(`CREATE FUNCTION lost.stall() RETURNS trigger LANGUAGE plpgsql
      AS 'BEGIN PERFORM pg_sleep(60); RETURN NULL; END';
    CREATE CONSTRAINT TRIGGER stall AFTER INSERT ON lost.outbox INITIALLY DEFERRED
      FOR EACH ROW EXECUTE FUNCTION lost.stall()`);
  cut = meanwhile(cutOffWhen("PgSleep"), "DROP TRIGGER stall ON lost.outbox");
  await assert.rejects(outbox.send("test", [letter("lost")]), { code: "unavailable", message: /nothing was stored/ });
  assert.equal((await cut).code, 0);

  const next = await outbox.send("test", [letter("next")]);
  assert.deepEqual(ids(await read(outbox.readerFor("ward"))), ids([...stored, ...next]));
});

Deno.test("while the database is away no task that reads it ends the hub, and a lease costs no attempt", async () => {
  await using hub = await openHub(postgres.settings({ name: "away" }));
  const { inbox } = hub.subject;
  await inbox.writerFor("ward").accept("lab", undefined, [arrival("one")]);
  await claim(inbox, { leaseMs: 1 });
  await postgres.primary.crash();
  await assert.rejects(claim(inbox), { code: "unavailable" });
  // Deno fails the whole file for an error that would have ended the process.
  const { db } = hub.subject.local.store;
  const careless = () => db.reader.all(selectTopics);
  let heard = 0;
  db.membership!.onUpOrDown(() => assert.fail(new StowlineError("unavailable", "It has gone again.")));
  db.membership!.onUpOrDown(() => heard++);
  setTimeout(careless);
  void Promise.try(careless);
  await postgres.primary.start();
  await until("the hub is back, and every listener knows", () => isUp(hub.subject) && heard > 0);
  assert.equal((await claim(inbox))[0]!.attempt, 1);
});

Deno.test("on a full disk new messages are refused, consumers drain it, and it takes messages again", async () => {
  const disk = join(postgres.dir, "disk");
  const shell = async (script: string) => assert.equal((await new TestProcess(["sh", "-c", script]).exited).stderr, "");
  await using undo = new AsyncDisposableStack();
  await shell(`mkdir ${disk} && mount -t tmpfs -o size=64m,mode=700,uid=$(id -u postgres) tmpfs ${disk}`);
  undo.defer(() => shell(`umount -l ${disk}`));
  await postgres.primary.sql(`CREATE TABLESPACE small LOCATION '${disk}'`);
  await postgres.primary.sql("CREATE DATABASE small OWNER stowline TABLESPACE small");
  const { url } = postgres.settings().cluster;
  const { subject } = undo.use(await openHub(postgres.settings({ url: url.replace(/stowline$/, "small") })));
  const { inbox, outbox, local: { store: { db: { space } } } } = subject;
  space.keepReserve();

  const writer = inbox.writerFor("ward");
  const offer = async (id: string) =>
    (await writer.accept("lab", undefined, [arrival(id, 1, randomBytes(500_000))]))[0]!;
  let accepted = 0;
  while ((await offer(`m${accepted}`)).kind === "accepted") accepted++;
  assert(accepted > 50 && accepted < 100, `${accepted} messages were accepted`);
  assert.match((await offer("more") as { reason: string }).reason, /store is full/);
  await assert.rejects(outbox.send("test", [letter("refused")]), { code: "store_full", message: /32 MiB/ });
  assert(space.isNearlyFull());

  let drained = 0;
  for (let claimed; (claimed = await claim(inbox)).length > 0;) drained += await inbox.ack(receipts(claimed));
  assert.equal(drained, accepted);
  await until("there is room again", async () => (space.keepReserve(), (await offer("more")).kind === "accepted"));
});

Deno.test("a quota counts what is held, so a drained cluster takes messages again", async () => {
  await using hub = await openHub(postgres.settings({ name: "quota", max_bytes: "16MiB" }));
  const { outbox } = hub.subject;
  const send = () => outbox.send("test", [letter(randomBytes(900_000))]);
  let count = 0;
  await assert.rejects(async () => {
    for (; count < 30; count++) await send();
  }, { code: "store_full" });
  assert(count >= 12, `${count} messages fitted`);
  await outbox.purge({ status: "pending" }, "test");
  await send();
});

Deno.test("a quota counts the history, which gives way a little at a time", async () => {
  await using hub = await openHub(postgres.settings({ name: "kept", max_bytes: "16MiB" }));
  const { outbox, channels, local: { store: { db } } } = hub.subject;
  await channels.add("lab", { keep_ms: 3_600_000 }, "test");
  const reader = outbox.readerFor("ward");
  for (let count = 0; count < 24; count++) {
    await outbox.send("test", [letter(randomBytes(count % 2 ? 600_000 : 1_200_000))]);
    await settle(reader, await read(reader));
    assert(count < 10 || historyBytes(db.reader) > 8e6, "most of it has stayed");
    assert(historyBytes(db.reader) <= Math.min(db.space.dataBytes(), db.space.maxBytes));
  }
});

Deno.test("a busy hub vacuums its queues, though only a few long rows have gone", async () => {
  await using hub = await openHub(postgres.settings({ name: "busy" }));
  const { outbox } = hub.subject;
  const vacuums = "SELECT pg_stat_get_vacuum_count('busy.outbox'::regclass) AS count";
  await until("the outbox has been vacuumed", async () => {
    await outbox.send("test", [letter(randomBytes(900_000))]);
    await outbox.purge({ status: "pending" }, "test");
    return Number((await postgres.primary.sql(vacuums))[0].count) > 0;
  }, 60_000);
});

Deno.test("a hub does not wait for its next pruning to forget a flood of acked messages", async () => {
  await using hub = await openHub(postgres.settings({ name: "acked" }));
  const { outbox, local } = hub.subject;
  await outbox.send("test", [letter("makes the lane")]);
  await postgres.primary.sql(
    `INSERT INTO acked.outbox_acked (sequence, lane, message_id, attempts, created_at, size, acked_tick)
    SELECT sequence, id, 'm', 1, 0, 0, 1e12 FROM acked.outbox_lanes, unnest('{10, 500000, 1100000}'::int[]) sequence`,
  );
  const [step, ...others] = local.outbox.upkeep.dueSteps();
  while (await local.store.db.write(step!));
  const left = await postgres.primary.sql("SELECT sequence::int FROM acked.outbox_acked ORDER BY 1");
  assert.deepEqual(left.map(({ sequence }) => sequence), [500_000, 1_100_000]);
  assert.deepEqual([others, local.outbox.upkeep.dueSteps()], [[], []]);
});

Deno.test("a hub hears only of the channels that its consumers wait on", async () => {
  await using busy = await openHub(postgres.settings({ name: "quiet" }));
  await using quiet = await openHub(postgres.settings({ name: "quiet" }));
  const writer = busy.subject.inbox.writerFor("ward");
  let heard = 0;
  (quiet.subject.local.store as PostgresStore).link.notified.add(() => heard++);
  const waiting = claim(quiet.subject.inbox, { channels: ["alarms"], waitMs: 60_000 });
  await until("the hub listens", () => heard > 0);
  await busy.subject.outbox.send("test", [letter("the first lists the channel")]);

  for (let index = 0; index < 50; index++) {
    await writer.accept("lab", undefined, [arrival(`m${index}`)]);
    await writer.accept(REPLIES, undefined, [arrival(`own${index}`)]);
    await busy.subject.outbox.send("test", [letter("down")]);
  }
  const before = heard;
  await writer.accept("alarms", undefined, [arrival("alarm")]);
  assert.deepEqual(ids(await waiting), ["alarm"]);
  await until("the alarm was announced", () => heard > before);
  assert(heard < 10, `${heard} notifications`);
});

Deno.test("many lone messages are claimed and acked in a few round trips", async () => {
  await using hub = await openHub(postgres.settings({ name: "trips" }));
  const { inbox } = hub.subject;
  for (let index = 0; index < 100; index++) {
    await inbox.writerFor("ward").accept("lab", undefined, [arrival(`m${index}`)]);
  }
  const trips = await tripsOf(async () => assert.equal(await inbox.ack(receipts(await claim(inbox))), 100));
  assert(trips < 20, `${trips} round trips`);
});

Deno.test("a busy lane's lone send takes two round trips, and still sees another hub's commits", async () => {
  await using hub = await openHub(postgres.settings({ name: "trips" }));
  await using other = await openHub(postgres.settings({ name: "trips" }));
  const send = async ({ subject } = hub) => (await subject.outbox.send("test", [letter("down")]))[0]!.sequence;
  const trips = [];
  for (let index = 0; index < 10; index++) trips.push(await tripsOf(send));
  assert.equal(Math.min(...trips), 2);
  assert.deepEqual([await send(other), await send(), await send(other), await send()], [11, 12, 13, 14]);

  const reader = hub.subject.outbox.readerFor("ward");
  const unwatch = reader.watch(() => {});
  const [first, ...rest] = await read(reader);
  const settling = [settle(reader, [first!])];
  await send();
  settling.push(settle(reader, rest));
  await Promise.all(settling).finally(unwatch);
  assert.deepEqual((await read(reader)).map(({ sequence }) => sequence), [15]);
});
