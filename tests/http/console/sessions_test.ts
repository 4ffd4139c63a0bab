import assert from "node:assert/strict";
import { usersOf } from "../../../src/app/users.ts";
import { systemClock } from "../../../src/base/time/clock.ts";
import { BacklogSamples, HISTORY_MS } from "../../../src/http/console/backlog_samples.ts";
import { hashPassword } from "../../../src/users/password.ts";
import { SESSION_MS, SqliteSessions } from "../../../src/users/sqlite_sessions.ts";
import { declaredStatements, type Statement } from "../../../src/store/sql.ts";
import { PASSWORD } from "../../support/console_client.ts";
import { openHub, quietRuntime } from "../../support/in_process.ts";

const HERE = "127.0.0.1";
const raw = (text: string) => ({ text, params: [], columns: {} }) as Statement<[]>;

/** A store with the user ops, on a clock that the test can move. It stands still otherwise. */
async function open(failuresPerMinute = 60) {
  const time = { wallMs: Date.now(), monotonicMs: 0 };
  const clock = { ...systemClock, wallMs: () => time.wallMs, monotonicMs: () => time.monotonicMs };
  const logLines: string[] = [];
  const hub = await openHub({}, quietRuntime(logLines, { clock }));
  const { local: { store: { db }, audit }, runtime } = hub.subject;
  const users = usersOf(hub.subject);
  await users.add({ name: "ops", role: "admin" }, PASSWORD, "test");
  return {
    ...hub,
    time,
    logLines,
    users,
    sessions: new SqliteSessions(db, audit, runtime.log, failuresPerMinute),
    rows: (text: string) => db.reader.all(raw(text)) as Record<string, string>[],
    setHash: (hash: string) => db.write((tx) => tx.run(raw(`UPDATE user_credentials SET password_hash = '${hash}'`))),
  };
}

async function outcomes(attempts: Promise<unknown>[]) {
  return (await Promise.allSettled(attempts)).map((result) => result.status === "rejected" ? result.reason.code : "in");
}

/** How often the event loop turned while `work` ran. */
async function turnsDuring(work: () => Promise<unknown>) {
  let turns = 0;
  const timer = setInterval(() => turns++, 0);
  await work().finally(() => clearInterval(timer));
  return turns;
}

Deno.test("the event loop keeps turning during a login, and an unknown name is hashed for too", async () => {
  await using t = await open();
  // A hash that blocked would allow one or two turns, around the commit.
  assert(await turnsDuring(() => t.sessions.logIn("ops", PASSWORD, HERE)) >= 10);
  assert(await turnsDuring(() => assert.rejects(t.sessions.logIn("nobody", PASSWORD, HERE), /is wrong/)) >= 10);
  assert.doesNotMatch(t.logLines.join(), /nobody|horse/);
  assert.match(t.logLines.join(), /refused a console login/);
});

Deno.test("a session is stored as a hash, and expires by the steady clock and not by the calendar", async () => {
  await using t = await open();
  const id = await t.sessions.logIn("ops", PASSWORD, HERE);
  assert(!JSON.stringify(t.rows("SELECT * FROM user_sessions")).includes(id));
  assert.equal(await t.sessions.resolve(t.rows("SELECT id_hash FROM user_sessions")[0]!.id_hash!), undefined);

  t.time.wallMs += 100 * SESSION_MS;
  t.time.monotonicMs += SESSION_MS - 1;
  assert.deepEqual((await t.sessions.resolve(id))?.user, { name: "ops", role: "admin" });
  t.time.wallMs = 0;
  t.time.monotonicMs += 1;
  assert.equal(await t.sessions.resolve(id), undefined);
  assert.deepEqual(t.rows("SELECT * FROM user_sessions"), []);
});

Deno.test("a hash with other parameters is replaced at the next login, and only then", async () => {
  await using t = await open();
  const stored = () => t.rows("SELECT password_hash FROM user_credentials")[0]!.password_hash!;
  await t.setHash(await hashPassword(PASSWORD, { m: 64, t: 1, p: 1 }));
  await assert.rejects(t.sessions.logIn("ops", "not the password", HERE));
  assert.match(stored(), /m=64,/);
  const first = await t.sessions.logIn("ops", PASSWORD, HERE);
  const rehashed = stored();
  assert.match(rehashed, /^\$argon2id\$v=19\$m=19456,t=2,p=1\$/);
  await t.sessions.logIn("ops", PASSWORD, HERE);
  assert.equal(stored(), rehashed);
  assert(await t.sessions.resolve(first));
});

Deno.test("a login that is under way fails if the password changes meanwhile", async () => {
  await using t = await open();
  const other = await hashPassword("another password", { m: 64, t: 1, p: 1 });
  assert.deepEqual(await outcomes([t.sessions.logIn("ops", PASSWORD, HERE), t.setHash(other)]), ["unauthorized", "in"]);
  assert.deepEqual(t.rows("SELECT * FROM user_sessions"), []);
});

Deno.test("guesses are throttled, also when sent together, and few may wait", async () => {
  await using t = await open();
  const burst = (name: string) => outcomes(Array.from({ length: 9 }, () => t.sessions.logIn(name, "a guess", HERE)));
  const expected = [...Array(5).fill("unauthorized"), ...Array(3).fill("too_many_requests"), "unavailable"];
  assert.deepEqual(await burst("ops"), expected);
  assert.deepEqual(await burst("nobody"), expected);
  await assert.rejects(t.sessions.logIn("ops", PASSWORD, HERE), /Wait a minute/);
  await t.sessions.logIn("ops", PASSWORD, "127.0.0.2");
  t.time.monotonicMs += 60_000;
  await t.sessions.logIn("ops", PASSWORD, HERE);
});

Deno.test("an address is throttled over all names, and a name over all addresses", async () => {
  await using t = await open(2);
  const expected = ["unauthorized", "unauthorized", "too_many_requests"];
  assert.deepEqual(await outcomes(["a", "b", "c"].map((name) => t.sessions.logIn(name, "a guess", HERE))), expected);
  assert.deepEqual(await outcomes([2, 3, 4].map((n) => t.sessions.logIn("ops", "a guess", `127.0.0.${n}`))), expected);
});

Deno.test("only the login path has a statement that reads user_credentials", () => {
  const src = new URL("../../../src/", import.meta.url);
  const filesUnder = (dir: URL): URL[] =>
    [...Deno.readDirSync(dir)].flatMap(({ name, isDirectory }) =>
      isDirectory ? filesUnder(new URL(`${name}/`, dir)) : new URL(name, dir)
    );
  const readers = filesUnder(src).filter((file) => /(FROM|JOIN)\s+user_credentials/i.test(Deno.readTextFileSync(file)));
  assert.deepEqual(readers.map(({ href }) => href.slice(src.href.length)), ["users/sqlite_sessions.ts"]);
  assert.equal(declaredStatements.filter(({ columns }) => "password_hash" in columns).length, 1);
});

Deno.test("the charts sample from the first look until nobody has looked for a while", async () => {
  await using hub = await openHub({});
  let [nowMs, due] = [0, undefined as (() => void) | undefined];
  const after = (_delayMs: number, task: () => void) => (due = task, () => due = undefined);
  const history = new BacklogSamples({
    ...hub.subject,
    ...quietRuntime(),
    clock: { ...systemClock, monotonicMs: () => nowMs, after },
  });
  const pass = async (ms: number) => {
    const task = due!;
    [nowMs, due] = [nowMs + ms, undefined];
    task();
    await new Promise<void>(systemClock.soon);
  };
  assert.equal(due, undefined);
  await history.read();
  const heading = { type: "test", correlationId: "", contentType: "", metadata: {} };
  await hub.subject.outbox.send("test", [{ peer: "site", channel: "default", heading, payload: new Uint8Array(1) }]);
  await pass(2000);
  assert.deepEqual((await history.read()).map((sample) => sample.outbox), [0, 1]);
  await pass(HISTORY_MS + 1);
  assert.equal(due, undefined);
  assert.equal((await history.read()).length, 1);
  history.stop();
});
