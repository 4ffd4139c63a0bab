import assert from "node:assert/strict";
import { launchChromium, logIn, newPage, press } from "../../support/browser.ts";
import { addUser, ConsoleClient } from "../../support/console_client.ts";
import { Lab } from "../../support/lab.ts";

const MARKUP = `"'></pre><img class=injected src=x onerror=alert(1)>`;
const HL7 = "MSH|^~\\&|ANALYSER|WARD3|LIS|CENTRAL|20260301083000||ORU^R01|MSG0077|P|2.5.1\r" +
  `PID|1||4711^^^HOSP^MR||M\xfcller^Anna||19620314\rOBX|1|NM|2345-7^Glucose^LN||5.4|mmol/L|3.9-5.5|N|||F\rNTE|1||${MARKUP}\r`;
/** With this variable, the test saves a picture of each page in that folder. */
const SCREENSHOTS = Deno.env.get("STOWLINE_SCREENSHOTS");

Deno.test("the message browser in Chromium", async (t) => {
  await using lab = new Lab();
  const { hub, agent } = await lab.pair({ channels: [{ name: "lab", keep: "1d", consumers: ["ehr", "archive"] }] });
  const [viewer] = await Promise.all([
    ConsoleClient.of(hub, "watcher", "viewer"),
    addUser(hub, "ops"),
  ]);
  const [result, order] = await agent.api.sendBatch([
    { type: "lab.result", payload_base64: btoa(HL7), correlation_id: "order-77", metadata: { control_id: "MSG0077" } },
    {
      type: MARKUP,
      payload: `{"id":12345678901234567890,"tests":[],"note":${JSON.stringify(MARKUP)}}`,
      metadata: { [MARKUP]: MARKUP },
    },
    ...Array.from({ length: 55 }, (_, n) => ({ type: "lab.order", payload: "x", correlation_id: `order-${100 + n}` })),
  ].map((line) => ({ ...line, channel: "lab" })));
  await agent.api.untilDrained();
  const failed = await hub.api.claim({ channel: "lab", consumer: "ehr", max: 1 });
  await hub.api.settle("nack", failed, { reason: `No such patient. ${MARKUP}` });
  for (const consumer of ["archive", "ehr"]) await hub.api.receive(57, { channel: "lab", consumer });

  await using browser = await launchChromium();
  const page = await newPage(browser);
  const troubles: string[] = [];
  page.on("pageerror", (error) => troubles.push(error.message));
  page.on("console", (line) => /Content.Security.Policy/i.test(line.text()) && troubles.push(line.text()));
  const textOf = (selector: string) => page.locator(selector).first().innerText();
  /** The page holds no markup of a message's, and fits a phone. */
  const inspect = async (name: string) => {
    assert.equal(await page.locator(".injected").count(), 0);
    for (const width of [375, 1200]) {
      await page.setViewportSize({ width, height: 800 });
      assert(await page.evaluate("document.documentElement.scrollWidth") as number <= width, `${name} at ${width}`);
      for (const field of await page.locator(".filters input").all()) assert((await field.boundingBox())!.width > 100);
      const picture = {
        path: `${SCREENSHOTS}/${name}-${width}.png`,
        fullPage: true,
        clip: { x: 0, y: 0, width, height: 1700 },
      };
      if (SCREENSHOTS) await page.screenshot(picture);
    }
  };
  await logIn(page, hub.api.url, "ops");

  await t.step("pages through the history, and searches it", async () => {
    await press(page, "link", "History");
    await press(page, "link", "Older");
    assert.equal(await page.locator("tbody tr").count(), 7);
    await inspect("list");
    await page.getByLabel("Since").fill("last week");
    await press(page, "button", "Search");
    assert.match(await textOf(".banner.bad:visible"), /"last week" is not a time/);
    await page.getByLabel("Since").fill("1h");
    await page.getByLabel("Metadata").fill(" control_id=MSG0077 ");
    await press(page, "button", "Search");
    assert.equal(await page.locator("tbody tr").count(), 1);
  });

  await t.step("shows a timeline, HL7 segments and hex, and downloads the exact bytes", async () => {
    await press(page, "link", "lab.result");
    assert.match(await textOf(".timeline"), /Received[^]*failed by ehr[^]*No such patient[^]*Consumed by archive/);
    await press(page, "button", "Show payload");
    assert.match(await textOf(".segments"), /10\s*MSG0077[^]*PID[^]*5\s*Müller\^Anna/);
    await inspect("hl7");
    await press(page, "button", "Hex");
    assert.match(await textOf("#payload pre"), /^0000 {2}4d 53 48 7c .* MSH\|/);
    await inspect("hex");
    const [download] = await Promise.all([
      page.waitForEvent("download"),
      page.getByRole("button", { name: "Download" }).click(),
    ]);
    assert.equal(Deno.readFileSync(await download.path()).toBase64(), btoa(HL7));
  });

  await t.step("replays to one consumer, after asking", async () => {
    await press(page, "button", "Replay…");
    await page.getByLabel("Give to").selectOption("archive");
    await inspect("replay");
    await press(page, "button", "Replay 1 message");
    assert.match(await textOf(".timeline li:last-child"), /Replayed to archive/);
    const [replay] = await hub.api.receive(1, { channel: "lab", consumer: "archive" });
    assert.equal(replay.replay_of, result.message_id);
    assert.deepEqual(await hub.api.claim({ channel: "lab", consumer: "ehr" }), []);
  });

  await t.step("shows JSON with its numbers as they were written, and as text", async () => {
    await page.goto(`${hub.api.url}/console/history/message?id=${order.message_id}`);
    await press(page, "button", "Show payload");
    assert.match(
      await textOf("#payload pre"),
      /^\{\n {2}"id": 12345678901234567890,\n {2}"tests": \[\],\n {2}"note": .*<img/,
    );
    await inspect("json");
    await press(page, "button", "Text");
    assert.match(await textOf("#payload pre"), /^\{"id":123/);
    assert.deepEqual(troubles, []);
  });

  await t.step("lets a viewer search, but neither see a payload nor replay", async () => {
    const query = `?id=${result.message_id}`;
    assert.match((await viewer.page(`/history/message${query}`)).text, /Only an admin can see a payload/);
    for (const path of ["message", "replay"]) assert.equal((await viewer.post(`/history/${path}${query}`)).status, 403);
  });
});
