// Runs the integration guides' examples as they are printed, with only addresses and folders replaced.
import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { randomBytes } from "node:crypto";
import { join } from "node:path";
import { Webhook } from "standardwebhooks";
import { oru, sendWithLibrary } from "../../integrations/mllp/hl7_peer.ts";
import { namesIn, startReceiver, untilInboxEmpty, untilState } from "../../integrations/support.ts";
import { Lab, type TestNode } from "../../support/lab.ts";
import { reservePort } from "../../support/ports.ts";
import { until } from "../../support/wait.ts";
import { Mosquitto } from "../integrations/mosquitto.ts";
import { readPage } from "./pages.ts";

const RECIPES = ["mllp", "folder", "mqtt"].flatMap((page) => readPage(`guides/${page}.md`).split(/^## /m));

/** A running pair with the recipe's commands run on it. `run` runs any other block of the recipe. */
async function cook(lab: Lab, title: string, replacements: Record<string, string>) {
  const recipe = RECIPES.find((section) => section.startsWith(title))!;
  for (const printed of Object.keys(replacements)) assert(recipe.includes(printed), `The recipe has no ${printed}.`);
  const run = async (place: string, node: TestNode) => {
    let script = new RegExp(`\`\`\`sh\n# ${place}\n([^]*?)\`\`\``).exec(recipe)![1]!;
    for (const [printed, actual] of Object.entries(replacements)) script = script.replaceAll(printed, actual);
    assert.doesNotMatch(script, /example\.org|(?<![\w-])\/srv\/|\b(1883|2575)\b/, "An address was not replaced.");
    await node.run([], { wrapper: ["sh", "-ec", script], env: { PATH: `${lab.dir}:/usr/bin:/bin` } });
  };
  const hub = await lab.hub();
  const agent = await lab.agent(hub, {}, "ward-3");
  await Promise.all([run("On the site", agent), run("On the hub", hub)]);
  await Promise.all([hub.start(), agent.start()]);
  return { hub, agent, run };
}

async function crash(node: TestNode) {
  assert.equal((await node.kill()).signal, "SIGKILL");
}

Deno.test("recipe: lab results by MLLP to a webhook", async () => {
  await using lab = new Lab();
  const [mllpPort, webhookPort] = [await reservePort(), await reservePort()];
  const { hub, agent } = await cook(lab, "Lab results", {
    "127.0.0.1:2575": `127.0.0.1:${mllpPort}`,
    "https://lis.example.org": `http://127.0.0.1:${webhookPort}`,
  });
  const send = async (...ids: string[]) => {
    await untilState(agent, "analyser", "running");
    for (const id of ids) assert.deepEqual(await sendWithLibrary(mllpPort, oru(id)), { code: "AA", controlId: id });
  };
  await send("1");
  await untilState(hub, "lis", "failing", /refused/);
  await crash(hub);
  await send("2", "3");
  await crash(agent);
  await agent.start();
  // The analyser did not hear the last ACK.
  await send("3", "4");

  // The hub dies again while the central system has a result and has not answered.
  const hung = Promise.withResolvers<Response>();
  await using receiver = startReceiver(() => receiver.hits.length === 2 ? hung.promise : new Response(), {
    port: webhookPort,
  });
  await hub.start();
  await until("the second result is with the central system", () => receiver.hits.length === 2);
  await crash(hub);
  hung.resolve(new Response());
  await hub.start();
  await agent.api.untilDrained();
  await untilInboxEmpty(hub);

  const verifier = new Webhook((await hub.json(["credential", "get", "lis-signing"])).secret);
  for (const { body, headers } of receiver.hits) verifier.verify(Buffer.from(body), headers, { jsonParse: false });
  assert.deepEqual(receiver.hits.map(({ text }) => text.split("|")[9]), ["1", "2", "2", "3", "4"]);
  assert.equal(new Set(receiver.hits.map(({ headers }) => headers["idempotency-key"])).size, 4);
  await hub.stop();
});

Deno.test("recipe: scans from a folder to a folder", async () => {
  await using lab = new Lab();
  const { hub, agent } = await cook(lab, "Scans", { "/srv/": `${lab.dir}/srv/` });
  const [scanner, centre] = [join(lab.dir, "srv/scanner"), join(lab.dir, "srv/scans/ward-3")];
  const scans = new Map(
    Array.from({ length: 30 }, (_, index) => [`Scan ${index} ü.pdf`, randomBytes(index % 3 ? 20_000 : 3_000_000)]),
  );
  /** Kills the node as soon as the folder shows its first file, so that it dies amid the others. */
  const crashAmid = async (node: TestNode, folder: string) => {
    await until(`${folder} has a file`, () => namesIn(folder).length > 0);
    const events = Deno.watchFs(folder);
    if (namesIn(folder).length < scans.size) await events[Symbol.asyncIterator]().next();
    await crash(node);
    events.close();
    assert(namesIn(folder).length < scans.size, "The node was killed too late to test anything.");
    await node.start();
  };

  await hub.stop();
  for (const [name, bytes] of scans) Deno.writeFileSync(join(scanner, name), bytes);
  await crashAmid(agent, join(scanner, "sent"));
  await until("all are sent", () => namesIn(scanner).join() === "sent");
  await hub.start();
  await crashAmid(hub, centre);
  await agent.api.untilDrained();
  await untilInboxEmpty(hub);

  for (const folder of [centre, join(scanner, "sent")]) {
    assert.deepEqual(namesIn(folder), [...scans.keys()].sort());
    for (const [name, bytes] of scans) assert(bytes.equals(Deno.readFileSync(join(folder, name))), name);
  }
});

Deno.test("recipe: sensor readings by MQTT, with a command going back", () => mqttRecipe(""));
Deno.test("recipe: the same with MQTT 3.1.1", () => mqttRecipe(" --set version=3.1.1"));

async function mqttRecipe(settings: string) {
  await using lab = new Lab();
  await using site = await Mosquitto.start(lab);
  await using centre = await Mosquitto.start(lab);
  const { hub, agent, run } = await cook(lab, "Sensor readings", {
    "mqtt://127.0.0.1:1883": site.url + settings,
    "mqtt://broker.example.org:1883": centre.url + settings,
    "-h 127.0.0.1 -p 1883": `-h 127.0.0.1 -p ${site.port}`,
    "-h broker.example.org -p 1883": `-h 127.0.0.1 -p ${centre.port}`,
  });
  await Promise.all([site.untilLogged("SUBACK to stowline-ward-3"), centre.untilLogged("SUBACK to stowline-hub")]);
  const [readings, commands] = [await centre.subscribe("sites/#"), await site.subscribe("commands/#")];

  await hub.stop();
  await run("At the site", agent);
  await run("At the centre", hub);
  await site.untilLogged("PUBACK from stowline-ward-3-sensors");
  await crash(agent);
  await site.publish("sensors/fridge", "4.6");
  await Promise.all([agent.start(), hub.start()]);
  await until("the readings and the command are through", () => readings().length >= 2 && commands().length >= 1);

  await site.stop();
  await untilState(agent, "sensors", "failing");
  await site.resume();
  await site.publish("sensors/fridge", "4.7");
  await until("the last reading is through", () => readings().length >= 3);
  assert.deepEqual(readings(), ["4.5", "4.6", "4.7"].map((value) => `sites/ward-3/sensors/fridge ${value}`));
  assert.deepEqual(commands(), ["commands/ward-3/valve open"]);
}
