import assert from "node:assert/strict";
import { join } from "node:path";
import { launchChromium, logIn, newPage, press } from "../../support/browser.ts";
import { addUser, ConsoleClient } from "../../support/console_client.ts";
import { Lab } from "../../support/lab.ts";

const MARKUP = "<img class=injected src=x>";

Deno.test("the fleet and the integrations in Chromium", async (t) => {
  await using lab = new Lab();
  const { hub, agent } = await lab.pair({}, { remote: { allow: ["logs"] } });
  const folder = join(lab.dir, MARKUP);
  const [watcher] = await Promise.all([
    ConsoleClient.of(hub, "watcher", "viewer"),
    addUser(hub, "ops"),
    addUser(agent, "ops"),
    hub.run(["peer", "add", "a-clinic", "--agent", "--group", "clinics"]),
    agent.run(["integration", "add", "scans", "--type", "folder-source", "--set", `path=${folder}`]),
  ]);
  await using browser = await launchChromium();
  const page = await newPage(browser, { viewport: { width: 360, height: 700 } });
  const sees = (text: string | RegExp) => page.getByText(text).first().waitFor();
  const listed = () => page.locator("#agents td.lead a").allTextContents();
  const fitsAndStaysText = async () => {
    assert((await page.locator("main").innerText()).includes(MARKUP));
    assert.equal(await page.locator(".injected").count(), 0);
    assert.equal(await page.evaluate("document.documentElement.scrollWidth"), 360);
  };

  await t.step("the hub's first page has the site with a problem first, and finds sites", async () => {
    await logIn(page, agent.api.url, "ops");
    await logIn(page, hub.api.url, "ops");
    await sees(/Integration scans is failing/);
    await fitsAndStaysText();
    assert.deepEqual(await listed(), ["site", "a-clinic"]);
    await page.getByLabel("Group").selectOption("clinics");
    await press(page, "button", "Search");
    assert.deepEqual(await listed(), ["a-clinic"]);
    await page.getByLabel("Show").selectOption("With problems");
    await press(page, "button", "Search");
    await press(page, "link", "Show all sites");
    await page.getByRole("searchbox").fill("scans");
    await press(page, "button", "Search");
    assert.deepEqual(await listed(), ["site"]);
  });

  await t.step("a site's page has its report, and an admin asks for its log and its doctor", async () => {
    await press(page, "link", "site");
    await sees("Failing");
    await fitsAndStaysText();
    await press(page, "button", "Show its log");
    await sees(/tunnel connected/);
    await press(page, "link", "Back to the site");
    await press(page, "button", "Run its doctor");
    assert.match(await page.locator("tbody").innerText(), /login\s+Passed[^]*status\s+Failed\s+Integration scans/);
    await fitsAndStaysText();
    assert.deepEqual(agent.sql("SELECT DISTINCT actor FROM audit_log WHERE action LIKE 'remote.%'"), [{
      actor: "hub:user:ops",
    }]);
    assert.doesNotMatch((await watcher.page("/site?name=site")).text, /Show its log/);
    for (const path of ["/site/logs", "/integrations/test"]) {
      assert.equal((await watcher.post(path, { name: "site" })).status, 403);
    }
  });

  await t.step("an integration is tested, disabled and enabled, and the hub's page follows", async () => {
    await page.goto(`${agent.api.url}/console/integrations`);
    await press(page, "button", "Test: scans");
    await sees(/scans failed its test/);
    await fitsAndStaysText();
    await press(page, "button", "Disable: scans");
    await press(page, "button", "Disable");
    await page.locator(".badge", { hasText: "Disabled" }).waitFor();
    Deno.mkdirSync(folder);
    await press(page, "button", "Enable: scans");
    await page.locator(".badge", { hasText: "Running" }).waitFor();
    await press(page, "button", "Test: scans");
    await sees(/scans passed its test/);
    await page.goto(`${hub.api.url}/console`);
    await sees(/No site has a problem/);
  });
});
