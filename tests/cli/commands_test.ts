import assert from "node:assert/strict";
import { existsSync, readdirSync } from "node:fs";
import { join } from "node:path";
import { ApiClient } from "../support/api_client.ts";
import { Lab } from "../support/lab.ts";
import { until } from "../support/wait.ts";

Deno.test("every command that the help lists has --help with an example, and --json", async () => {
  await using lab = new Lab();
  const found: string[] = [];
  const walk = async (words: string[]) => {
    const { stdout, stderr } = await lab.run([...words, "--help"]);
    const name = ["stowline", ...words].join(" ");
    assert.equal(stderr, "", name);
    assert(stdout.includes(`Usage: ${name} `) && stdout.includes("--json"), name);
    assert(stdout.split("\nExample:\n")[1]?.includes("stowline "), name);
    const children = /\nCommands:\n(.*?)\n\n/s.exec(stdout)?.[1]?.match(/(?<=^ {2})\S+/gm) ?? [];
    found.push(words.join(" "));
    const worker = async () => {
      while (children.length > 0) await walk([...words, children.pop()!]);
    };
    await Promise.all([worker(), worker()]);
  };
  await walk([]);
  const promised = "init hub,init agent,run,dev,send,receive,status,peer add,peer remove,outbox retry,inbox purge";
  assert.deepEqual(promised.split(",").filter((name) => !found.includes(name)), []);
});

Deno.test("wrong usage exits with 2 and a failure with 1, with only stderr written", async () => {
  await using lab = new Lab();
  const hub = await lab.hub();
  const cases = [
    [2, "", /Commands:/],
    [2, "sned", /Did you mean send/],
    [2, "send --tpye t", /Did you mean --type/],
    [2, "send --type", /needs TYPE/],
    [2, "send", /--type is required/],
    [2, "peer show", /NAME is missing/],
    [2, "outbox list --status lost", /dead_letter/],
    [2, "init agent --id a --token t --url http://127.0.0.1:1", /--plaintext/],
    [2, "init hub --api 0.0.0.0:1", /needs TLS/],
    [1, "status -c nowhere.toml", /does not exist/],
    [1, "init agent --dir new --join stowline1.abc", /not a whole join token/],
    [1, "init hub --dir master.key/new", /Cannot write in/],
    [1, "init hub --dir new --cert-file no.pem --key-file no.pem", /no\.pem does not exist/],
    [1, "outbox show nothing --json", /^\{"code":"not_found","detail":".*"\}\n$/],
  ] as const;
  await Promise.all([0, 1].map(async (half) => {
    for (const [expected, line, error] of cases.filter((_, index) => index % 2 === half)) {
      const { code, stdout, stderr } = await hub.try(line.split(" ").filter(Boolean));
      assert.deepEqual([code, stdout], [expected, ""], line);
      assert.match(stderr, error);
    }
  }));
  assert(!existsSync(join(hub.dir, "new")), "an init that fails leaves nothing behind");
});

Deno.test("init overwrites nothing", async () => {
  await using lab = new Lab();
  for (const [index, name] of ["stowline.toml", "master.key", "data/stowline.db"].entries()) {
    const dir = join(lab.dir, `node${index}`);
    Deno.mkdirSync(join(dir, "data"), { recursive: true });
    Deno.writeTextFileSync(join(dir, name), "mine");
    const { code, stderr } = await lab.spawn(["init", "hub", "--dir", dir]).exited;
    assert.deepEqual([code, stderr.includes(`${name} exists`)], [1, true]);
    assert.deepEqual(readdirSync(dir, { recursive: true }).sort(), ["data", name]);
    assert.equal(Deno.readTextFileSync(join(dir, name)), "mine");
  }
});

Deno.test("commands work beside a running node, which refuses a second run and stops on SIGINT", async () => {
  await using lab = new Lab();
  const { hub, agent } = await lab.pair();
  const second = agent.try(["run"]);
  const follower = lab.spawn(["receive", "--follow", "--json", "--channel", "live", "-c", hub.config]);
  await agent.run(["send", "--type", "t", "--channel", "live", "--meta", "a=b=c"], { stdin: "live" });
  const printed = await until("it is printed", () => JSON.parse(follower.stdout));
  assert.deepEqual([printed.from, printed.metadata, atob(printed.payload_base64)], ["site", { a: "b=c" }, "live"]);
  assert.equal((await follower.kill("SIGINT")).code, 0);

  const payload = Uint8Array.from({ length: 256 }, (_, index) => index);
  const send = () => agent.json(["send", "--type", "t", "--idempotency-key", "k", "-"], { stdin: payload });
  assert.deepEqual(await send(), await send());
  await agent.api.untilDrained();
  assert.deepEqual((await hub.run(["receive"])).bytes, payload);
  const { role, tunnel, inbox } = await hub.json(["status"], { cwd: lab.dir, env: { STOWLINE_CONFIG: hub.config } });
  assert.deepEqual([role, tunnel.connected, inbox], ["hub", true, { ready: 0, leased: 0, dead_letter: 0 }]);

  assert.equal((await second).code, 1);
  assert.match((await second).stderr, /already running/);
  assert.equal((await agent.process.kill("SIGINT")).code, 0);
});

Deno.test("dev shows one message crossing, its curl line sends another, and it leaves nothing behind", async () => {
  await using lab = new Lab();
  const dev = lab.spawn(["dev"], { env: { TMPDIR: lab.dir } });
  await until("the greeting has crossed", () => dev.stdout.includes("Hello from the edge"));
  const curl = /curl -H 'Authorization: Bearer (\S+)' -H 'Content-Type: (\S+)' --data-binary '(.+?)' '(\S+)'/;
  const [, token, contentType, body, url] = curl.exec(dev.stdout)!;
  assert.equal(contentType, "text/plain");
  await new ApiClient(url!, token!).expect(202, "POST", "", body, { "content-type": contentType! });
  await until("it is shown", () => /-> hub +greeting .* Hello again/.test(dev.stdout));
  assert.equal((await dev.kill("SIGINT")).code, 0);
  assert.deepEqual(readdirSync(lab.dir).filter((name) => name.startsWith("stowline-dev")), []);
});
