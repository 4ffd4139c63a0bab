import assert from "node:assert/strict";
import { addUser, ConsoleClient, PASSWORD } from "../../support/console_client.ts";
import { Lab } from "../../support/lab.ts";
import { until } from "../../support/wait.ts";

Deno.test("user commands add, list and refuse, and there is no user to begin with", async () => {
  await using lab = new Lab();
  const hub = await lab.hub();
  assert.deepEqual(await hub.json(["user", "list"]), { users: [] });
  assert.match((await addUser(hub, "ops", "viewer")).stdout, new RegExp(`${hub.api.url}/console`));

  const refusals: [string, string, number, RegExp][] = [
    ["add ops --role admin --password -", PASSWORD, 1, /User ops exists/],
    ["add shift --role admin --password -", "short", 1, /8 to 1024 characters/],
    ["add <b> --role admin --password -", PASSWORD, 1, /cannot be the name of a user/],
    ["add shift --role owner --password -", PASSWORD, 2, /viewer or admin/],
    ["add shift --role admin --password in-plain-sight", "", 2, /process list/],
    ["add shift --role admin", PASSWORD, 2, /no terminal/],
    ["passwd shift --password -", PASSWORD, 1, /no user "shift"/],
    ["remove shift", "", 1, /no user "shift"/],
  ];
  for (const [line, stdin, code, message] of refusals) {
    const result = await hub.try(["user", ...line.split(" ")], { stdin });
    assert.match(result.stderr, message);
    assert.equal(result.code, code, line);
  }

  const { users: [{ created_at, ...ops }, ...others] } = await hub.json(["user", "list"]);
  assert.deepEqual([ops, others], [{ name: "ops", role: "viewer", last_login_at: null }, []]);
  assert(Date.parse(created_at) > 0);
  assert.deepEqual(hub.sql("SELECT actor, action FROM audit_log WHERE subject = 'ops'"), [
    { actor: "cli:tester", action: "user.add" },
  ]);
});

Deno.test("dev prints a way into both consoles, with a password of its own for each run", async () => {
  await using lab = new Lab();
  const env = { TMPDIR: lab.dir };
  const [forPeople, asJson] = [lab.spawn(["dev"], { env }), lab.spawn(["dev", "--json"], { env })];
  const printed = await until("the JSON is printed", () => JSON.parse(asJson.stdout.split("\n")[0]!), 60_000);
  const pattern = /Agent +(\S+)\/console\s+Hub +(\S+)\/console\s+Name +(\S+)\s+Password +(\S+)\n/;
  const [, agent, hub, name, password] = await until(
    "the text is printed",
    () => pattern.exec(forPeople.stdout),
    60_000,
  );
  assert.notEqual(password, printed.password);
  for (const url of [agent!, hub!]) assert.equal((await new ConsoleClient(url).logIn(name!, password)).status, 303);
  assert.equal(printed.hub_console, `${printed.hub_api}/console`);
  assert.equal((await new ConsoleClient(printed.hub_api).logIn(printed.user, printed.password)).status, 303);
});
