import assert from "node:assert/strict";
import { join } from "node:path";
import { integrationHost } from "../../../src/app/features/integrations.ts";
import { configOutcomeOf } from "../../../src/app/features/pushed_config.ts";
import { exportTables } from "../../../src/setup/export.ts";
import { PushedSetup } from "../../../src/setup/pushed/pushed_setup.ts";
import { readStoredSetup } from "../../../src/setup/stored_setup.ts";
import { filesHolding } from "../../support/files.ts";
import { reservePort } from "../../support/ports.ts";
import { channels, openSite } from "../site.ts";

const REMOTE = '[remote]\nallow = ["config"]\nhosts = ["127.0.0.1"]\npaths = ["exchange"]\n';
const integration = (name: string, type: string, settings: string) =>
  `[[integrations]]\nname = "${name}"\ntype = "${type}"\nsettings = { ${settings} }\n`;
const hook = (name: string, channel: string, more = "") =>
  integration(name, "webhook-sink", `url = "http://127.0.0.1:1/", channel = "${channel}"${more}`);

async function siteWithHub(failureOf = (_name: string) => Promise.resolve<string | undefined>(undefined)) {
  const opened = await openSite();
  const { services, services: { local } } = opened;
  const restarted = () =>
    new PushedSetup({ stores: local, host: integrationHost(services), config: () => services.config, failureOf });
  const setup = restarted();
  let serial = 0;
  const settle = async () => {
    await setup.takeUp();
    return configOutcomeOf(services)!;
  };
  services.reconfigure(opened.configOf(REMOTE));
  return {
    ...opened,
    restarted,
    /** Texts by their targets, such as "group wards". */
    async offer(texts: Record<string, string>) {
      serial++;
      const layers = Object.entries(texts).map(([target, text]) => {
        const [kind, name] = target.split(" ") as ["group", string];
        return { kind, name, version: serial, text };
      });
      await setup.receive({ serial, digest: `d${serial}`, actor: "cli:alice", layers });
      return await settle();
    },
    async edit(sections: string) {
      await opened.apply(sections);
      services.reconfigure(opened.configOf(sections));
      return await settle();
    },
    /** The channels and the enabled integrations. Those from the hub have a star. */
    has: () =>
      [...local.channels.list(), ...local.integrations.list().filter(({ enabled }) => enabled)]
        .map(({ name, declared_in }) => declared_in === "the hub's config" ? `${name}*` : name).join(" "),
  };
}

Deno.test("a config is taken whole or not at all, and each mistake has its line", async () => {
  await using site = await siteWithHub();
  assert.equal((await site.offer({ "group wards": channels("lab") })).state, "applied");
  const refused: [string, RegExp][] = [
    ...["remote", "tunnel", "storage", "credentials", "api"].map((section): [string, RegExp] => [
      `[${section}]\n`,
      /line 3: .*Only the site's own file can set it/,
    ]),
    ["[[channel]]\n", /Did you mean \[\[channels\]\]/],
    [channels("stowline.audit"), /line 4: .*own channels/],
    ["adopt = true\n", /line 3: .*Remove adopt/],
    [hook("out", "a").replace("127.0.0.1", "127.0.0.2"), /line 6: 127.0.0.2 is outside remote.hosts/],
    [hook("out", "a", ', authorization = "hunter2"'), /^(?!.*hunter2).*in \[credentials\] at the site/],
    [
      `consumers = ["ehr"]\n${hook("out", "new", ', consumer = "her"')}`,
      /line 7: the sink out takes the copies of "her"/,
    ],
    [hook("out", "other", ', consumer = "ehr"'), /none of its channels would have that consumer/],
    [`consumers = ["ehr"]\n${hook("out", "new")}`, /out names no consumer, so it would take nothing from new/],
    [integration("in", "folder-source", 'path = "exchange"'), /in cannot start.*ENOENT/],
    [integration("in", "mllp-source", 'listen = "127.0.0.1:7400"'), /port 7400 belongs to the site's API/],
  ];
  for (const [text, reason] of refused) {
    const { state, version, error } = await site.offer({ "group wards": channels("new") + text });
    assert.deepEqual([state, version, site.has()], ["refused", "group wards v1", "lab*"], text);
    assert.match(error!, reason);
  }
});

Deno.test("the site's file and commands win, before and after the hub's config arrives", async () => {
  await using site = await siteWithHub();
  await site.apply(channels("alarms"));
  await site.services.channels.add("manual", { ttl_ms: 5000 }, "cli:bob");
  const listen = `listen = "127.0.0.1:${await reservePort()}"`;
  const text = channels("lab", "alarms", "manual") + hook("out", "lab") + integration("in", "mllp-source", listen);
  const { overridden } = await site.offer({ "site one": text });
  assert.deepEqual([overridden, site.has()], [["channel alarms", "channel manual"], "alarms lab* manual in* out*"]);
  assert.equal(site.services.channels.get("manual")!.ttl_ms, 5000);
  const { local, config } = site.services;
  const exported = exportTables(config, readStoredSetup(local, local.store.db.reader), {});
  assert.doesNotMatch(JSON.stringify([exported.channels, exported.integrations]), /lab|out/);

  assert.equal((await site.edit(channels("alarms") + hook("out", "other") + REMOTE)).state, "applied");
  assert.equal(site.has(), "alarms lab* manual in* out");
  const { error } = await site.edit(hook("own", "lab") + integration("device", "mllp-source", listen) + REMOTE);
  assert.match(error!, /The sinks own and out take from.*belongs to the site's integration device/);
  assert.equal(site.has(), "lab* alarms* manual device own");
  assert.equal((await site.edit(REMOTE)).state, "applied");
  assert.equal(site.has(), "lab* alarms* manual in* out*");

  assert.deepEqual([(await site.edit("")).state, site.has()], ["not_allowed", "manual"]);
});

Deno.test("a hub's consumers cannot cut off a sink of the site's own", async () => {
  await using site = await siteWithHub();
  const copied = (name: string, consumer: string) => `${channels(name)}consumers = ["${consumer}"]\n`;
  const good = copied("lab", "ehr") + hook("theirs", "lab", ', consumer = "ehr"');
  assert.equal((await site.offer({ "site one": good })).state, "applied");
  await site.offer({ "site one": copied("lab", "ehr") });
  const sinks = hook("plain", "print") + hook("copy", "lab", ', consumer = "ehr"');
  assert.equal((await site.edit(sinks + REMOTE)).state, "applied");
  const refused: [string, RegExp][] = [
    [copied("lab", "ehr") + copied("print", "z"), /line 4: the site's own sink plain names no consumer/],
    [copied("lab", "other"), /line 1: the site's own sink copy takes the copies of "ehr"/],
    [channels("other"), /the site's own sink copy/],
  ];
  for (const [text, reason] of refused) {
    assert.match((await site.offer({ "site one": text })).error!, reason);
    assert.equal(site.has(), "lab* copy plain");
  }
  // A sink that the site itself has cut off holds up no config.
  await site.offer({ "site one": copied("lab", "ehr") });
  await site.edit(hook("plain", "lab") + REMOTE);
  assert.equal((await site.offer({ "site one": copied("lab", "other") })).state, "applied");
});

Deno.test("the hub can take neither the site's MQTT session nor the port of its broker", async () => {
  await using site = await siteWithHub();
  site.site.env.BROKER = "secret";
  const broker = 'url = "mqtt://127.0.0.1", topic = "a"';
  const own = integration("cell", "mqtt-source", `${broker}, username = "u", password = "broker"`);
  await site.apply(`[credentials]\nbroker = { env = "BROKER" }\n${own}`);
  const text = integration("a", "mqtt-source", `${broker}, client_id = "stowline-one-cell"`) +
    integration("b", "mllp-source", 'listen = "127.0.0.1:1883"');
  const { error } = await site.offer({ "site one": text });
  assert.match(error!, /client_id belongs to the site's integration cell.*port 1883 belongs to the site's server/);
});

Deno.test("a site gets the entries of all its groups, which have to agree, and its own come last", async () => {
  await using site = await siteWithHub();
  const lab = (ttl: string) => `${channels("lab")}ttl = "${ttl}"\n`;
  const { version } = await site.offer({
    "group a": lab("1s") + channels("x"),
    "group b": lab("1000ms") + channels("y"),
  });
  assert.deepEqual([version, site.has()], ["group a v1 + group b v1", "lab* x* y*"]);
  const rivals = { "group a": lab("1s"), "group b": lab("2s") };
  assert.match(
    (await site.offer(rivals)).error!,
    /^group b v2, line 1: the group a sets the channel lab in another way/,
  );
  assert.equal((await site.offer({ ...rivals, "site one": lab("3s") })).state, "applied");
  assert.equal(site.services.channels.get("lab")!.ttl_ms, 3000);
  assert.deepEqual([(await site.offer({})).version, site.has()], [null, ""]);
});

Deno.test("a site that dies while it tries a config starts with the last good one", async () => {
  await using site = await siteWithHub(() => Promise.reject(new Error("power cut")));
  Deno.mkdirSync(join(site.site.dir, "exchange"));
  await site.offer({ "site one": `# a private remark\n${channels("good")}` });
  await assert.rejects(site.offer({ "site one": integration("in", "folder-source", 'path = "exchange"') }));
  assert.equal(site.has(), "in*");
  await site.restarted().prepare();
  assert.equal(site.has(), "good*");
  assert.deepEqual(filesHolding(site.site.paths.dir, "a private remark"), []);
});

Deno.test("a site that runs its config writes nothing when it looks again", async () => {
  await using site = await siteWithHub();
  await site.offer({ "site one": channels("lab") + hook("out", "lab") });
  let commits = 0;
  site.services.local.store.db.writer.committed.add(() => commits++);
  await site.restarted().prepare();
  await site.restarted().takeUp();
  assert.equal(commits, 0);
});

Deno.test("a folder of the site's own integrations is refused, however it is reached", async () => {
  await using site = await siteWithHub();
  const at = (path: string) => join(site.site.dir, "exchange", path);
  for (const path of ["mine", "sent", "all/hub", "free"]) Deno.mkdirSync(at(path), { recursive: true });
  Deno.symlinkSync("mine", at("alias"));
  const own = integration("mine", "folder-source", 'path = "exchange/mine", archive = "exchange/sent"') +
    integration("all", "folder-sink", 'path = "exchange/all", per_sender = true');
  const take = (path: string) =>
    site.offer({ "group wards": integration("taker", "folder-source", `path = "exchange/${path}"`) });
  assert.equal((await take("free")).state, "applied");
  await site.edit(own + REMOTE);
  for (const [path, owner] of Object.entries({ alias: "mine", sent: "mine", "all/hub": "all" })) {
    assert.match((await take(path)).error!, new RegExp(`belongs to the site's integration ${owner}. Choose another`));
  }
  assert.equal((await take("free")).state, "applied");
});
