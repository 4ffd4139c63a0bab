// Runs each file in examples/ as it is, but for its addresses, against real counterparts.
import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { join } from "node:path";
import { Webhook } from "standardwebhooks";
import { ROOT } from "../../../scripts/build/project.ts";
import { oru, sendWithLibrary, simpleHl7 } from "../../integrations/mllp/hl7_peer.ts";
import { Lab } from "../../support/lab.ts";
import { reservePort } from "../../support/ports.ts";
import { until } from "../../support/wait.ts";
import { Mosquitto } from "../integrations/mosquitto.ts";
import { oneFileNode } from "./one_file.ts";

const SIGNING_SECRET = `whsec_${btoa("the historian's signing secret")}`;

function example(name: string, addresses: Record<string, string> = {}) {
  let text = Deno.readTextFileSync(join(ROOT, "examples", name));
  for (const [written, here] of Object.entries(addresses)) {
    assert(text.includes(written), `${name} has no ${written}`);
    text = text.replaceAll(written, here);
  }
  return text;
}

Deno.test("examples: a ward, a cell and an office reach the central systems through their hub", async (t) => {
  await using lab = new Lab();
  const [tunnelPort, lisPort, analyserPort, brokerPort] = await Promise.all([1, 2, 3, 4].map(() => reservePort()));
  const readings: string[] = [];
  await using historian = Deno.serve({ hostname: "127.0.0.1", port: 0, onListen() {} }, async (request) => {
    const body = await request.text();
    new Webhook(SIGNING_SECRET).verify(body, Object.fromEntries(request.headers), { jsonParse: false });
    readings.push(body);
    return new Response();
  });
  const hubConfig = example("hub.toml", {
    "0.0.0.0:7443": `127.0.0.1:${tunnelPort}`,
    "hub.example.org:7443": `127.0.0.1:${tunnelPort}`,
    "lis.example.org:2575": `127.0.0.1:${lisPort}`,
    "https://historian.example.org": `http://127.0.0.1:${historian.addr.port}`,
  });
  const hub = await oneFileNode(lab, "hub", hubConfig, { "historian.secret": `${SIGNING_SECRET}\n` });
  for (const folder of ["scans", "forms"]) Deno.mkdirSync(join(hub.dir, folder));
  await hub.start();
  const site = async (name: string, config: string, files = {}) => {
    const { stdout } = await hub.run(["peer", "add", name, "--agent"]);
    return oneFileNode(lab, name, config, { "join.token": stdout, ...files });
  };

  await t.step("hl7-ward.toml", async () => {
    const results: string[] = [];
    const lis = simpleHl7.tcp();
    // deno-lint-ignore no-explicit-any
    lis.use((request: any, response: any) => {
      results.push(request.msg.getSegment("OBX").getField(5));
      response.end();
    });
    lis.start(lisPort);
    try {
      const ward = await site("ward-3", example("hl7-ward.toml", { "0.0.0.0:2575": `127.0.0.1:${analyserPort}` }));
      await ward.start();
      assert.deepEqual(await sendWithLibrary(analyserPort!, oru("R1", "4.1")), { code: "AA", controlId: "R1" });
      await until("the LIS has the result", () => results.includes("4.1"));
    } finally {
      lis.stop();
    }
  });

  await t.step("mqtt-cell.toml", async () => {
    const passwords = join(lab.dir, "passwords");
    const args = ["-b", "-c", passwords, "stowline", "cell-password"];
    assert(new Deno.Command("mosquitto_passwd", { args }).outputSync().success);
    await using broker = await Mosquitto.start(lab, [`listener ${brokerPort} 127.0.0.1`, `password_file ${passwords}`]);
    const config = example("mqtt-cell.toml", { "127.0.0.1:1883": `127.0.0.1:${brokerPort}` });
    await (await site("cell-7", config, { "broker.secret": "cell-password\n" })).start();
    await broker.untilLogged("SUBACK to stowline-cell-7", 2);
    await broker.publish("cell/press/reading", "81 bar");
    await broker.publish("cell/press/alarm", "too hot");
    await until("the historian has both", () => readings.length === 2);
    assert.deepEqual(readings.toSorted(), ["81 bar", "too hot"]);
  });

  await t.step("folder-exchange.toml", async () => {
    const office = await site("office-1", example("folder-exchange.toml"));
    for (const folder of ["outgoing", "incoming"]) Deno.mkdirSync(join(office.dir, folder));
    office.write("outgoing/scan.pdf", "a scan");
    hub.write("forms/form.txt", "a form");
    await office.start();
    const holds = (path: string, text: string) => existsSync(path) && Deno.readTextFileSync(path) === text;
    await until("the hub has the scan", () => holds(join(hub.dir, "scans/office-1/scan.pdf"), "a scan"));
    await until("the office has the form", () => holds(join(office.dir, "incoming/form.txt"), "a form"));
  });
});
