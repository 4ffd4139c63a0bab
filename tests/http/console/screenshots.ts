// Makes docs/images/console.png from real nodes, in Chromium. Build first.
// With a folder as its argument it also saves every page there: empty and busy, wide and narrow, light and dark.
import { join } from "node:path";
import type { Page } from "playwright-core";
import { sleep, systemClock } from "../../../src/base/time/clock.ts";
import { launchChromium, logIn, newPage, press } from "../../support/browser.ts";
import { addUser, rejectFromInbox } from "../../support/console_client.ts";
import { Lab, type TestNode } from "../../support/lab.ts";
import { reservePort } from "../../support/ports.ts";
import { ROOT } from "../../../scripts/build/project.ts";

const [folder] = Deno.args;
const SECTIONS = ["outbox", "inbox", "dead-letters", "peers", "channels", "integrations", "audit"];
const LOOKS = [[1200, "light"], [1200, "dark"], [390, "light"], [390, "dark"]] as const;
const TYPES = { alarms: "monitor.alarm", results: "lab.result", telemetry: "pump.reading" };
const HL7 = "MSH|^~\\&|LAB|WARD3|EHR|MAIN|202603020914||ORU^R01|4711|P|2.5\rOBX|1|NM|K^Potassium||4.1|mmol/L\r";

async function save(page: Page, name: string): Promise<void> {
  if (!folder) return;
  for (const [width, colorScheme] of LOOKS) {
    await page.setViewportSize({ width, height: 600 });
    await page.emulateMedia({ colorScheme });
    const path = join(folder, `${name}-${width}-${colorScheme}.png`);
    await page.screenshot({ path, fullPage: true, clip: { x: 0, y: 0, width, height: 2200 } });
  }
}

async function saveSections(page: Page, node: TestNode, name: string): Promise<void> {
  for (const section of folder ? ["", ...SECTIONS] : []) {
    await page.goto(`${node.api.url}/console/${section}`);
    await save(page, `${name}-${section || "overview"}`);
  }
}

/** A batch every half second. */
async function traffic(sender: TestNode, seconds: number): Promise<void> {
  for (let beat = 0; beat < seconds * 2; beat++) {
    const lines = Object.entries(TYPES).flatMap(([channel, type], rank) =>
      Array(1 + rank ** 2 * (6 + beat % 5)).fill({ channel, type, payload: HL7, metadata: { device: "analyser-2" } })
    );
    await Promise.all([sender.api.sendBatch(lines), sleep(systemClock, 500)]);
  }
}

async function saveTheRest(page: Page, lab: Lab, hub: TestNode, agent: TestNode): Promise<void> {
  const listen = `listen=127.0.0.1:${await reservePort()}`;
  // The second finds its port taken.
  for (const name of ["analyser", "monitors"]) {
    await agent.run(["integration", "add", name, "--type", "mllp-source", "--set", listen]);
  }
  await saveSections(page, agent, "agent");
  await hub.start();
  await rejectFromInbox(hub, "results", 3, "The patient id 4711 is not known to the record system.");
  const lost = await (await lab.agent(hub, {}, "pharmacy")).start();
  await lost.api.untilConnected();
  await lost.stop();
  await hub.api.send(HL7, { to: "pharmacy", type: "order.new", channel: "orders" });
  await page.goto(`${hub.api.url}/console/peers`);
  await press(page, "link", "Add a program");
  await save(page, "form-program");
  await page.goto(`${hub.api.url}/console/peers/new?kind=agent`);
  await page.getByLabel("Name").fill("radiology");
  await page.getByLabel("Description").fill("Radiology, second floor");
  await press(page, "button", "Add agent");
  await save(page, "form-token");
  await page.goto(`${hub.api.url}/console/site?name=ward-3`);
  await save(page, "hub-site");
  await saveSections(page, hub, "hub");
  await press(page, "link", /^Dead letters/);
  await press(page, "link", TYPES.results);
  await save(page, "form-message");
  await press(page, "button", "Show payload");
  await save(page, "form-payload");
  await press(page, "button", "Purge");
  await save(page, "form-confirm");
  await page.goto(`${hub.api.url}/console/nowhere`);
  await save(page, "form-missing");
}

async function main(): Promise<void> {
  await using lab = new Lab();
  await using browser = await launchChromium();
  const page = await newPage(browser);
  const hub = await lab.hub();
  await addUser(await hub.start(), "ops");
  await page.goto(`${hub.api.url}/console`);
  await save(page, "login");
  await logIn(page, hub.api.url, "ops");
  await saveSections(page, hub, "empty");

  const agent = await lab.agent(hub, { storage: { max_bytes: "64MiB" } }, "ward-3");
  await addUser(await agent.start(), "ops");
  await logIn(page, agent.api.url, "ops");
  await traffic(agent, 12);
  await hub.stop();
  await agent.api.sendBatch(Array(2).fill({ channel: "alarms", type: TYPES.alarms, payload: HL7, ttl: "1s" }));
  await traffic(agent, 22);
  await save(page, "outage-overview");
  await hub.start();
  await traffic(agent, 10);
  await hub.stop();
  await traffic(agent, 10);
  await page.setViewportSize({ width: 1100, height: 757 });
  await page.emulateMedia({ colorScheme: "light" });
  await page.reload();
  await page.screenshot({ path: join(ROOT, "docs", "images", "console.png") });

  if (folder) await saveTheRest(page, lab, hub, agent);
}

await main();
// Playwright leaves something open that would keep Deno running.
Deno.exit(0);
