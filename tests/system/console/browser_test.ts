import assert from "node:assert/strict";
import { launchChromium, logIn, newPage, press } from "../../support/browser.ts";
import { addUser, rejectFromInbox } from "../../support/console_client.ts";
import { Lab } from "../../support/lab.ts";
import { until } from "../../support/wait.ts";

const markup = (place: string) => `"'></pre><img class=injected src=x onerror=alert(1)><b>${place}</b>&amp;`;

Deno.test("the console in Chromium", async (t) => {
  await using lab = new Lab();
  const { hub, agent } = await lab.pair();
  await Promise.all([addUser(hub, "ops"), addUser(agent, "ops"), addUser(hub, "watcher", "viewer")]);
  await using browser = await launchChromium();
  const page = await newPage(browser);
  const [atHub, atAgent] = [`${hub.api.url}/console`, `${agent.api.url}/console`];
  const troubles: string[] = [];
  page.on("pageerror", (error) => troubles.push(error.message));
  page.on("console", (line) => /Content.Security.Policy/i.test(line.text()) && troubles.push(line.text()));
  page.on(
    "request",
    (request) => [atHub, atAgent].some((url) => request.url().startsWith(url)) || troubles.push(request.url()),
  );
  const sees = (text: string | RegExp) => page.getByText(text).first().waitFor();
  const textOf = (selector: string) => page.locator(selector).first().innerText();

  await t.step("logs in to a hub and an agent on one host, and stays in both", async () => {
    await logIn(page, hub.api.url, "ops");
    await logIn(page, agent.api.url, "ops");
    await page.goto(atHub);
    await sees("1 of 1 agent connected");
    assert.equal(await page.evaluate("document.cookie"), "");
  });

  await t.step("watches a backlog build during an outage, and drain, without a reload", async () => {
    await page.goto(atAgent);
    await sees("The link to the hub is up");
    await page.locator(".tile").first().focus();
    await hub.stop();
    await agent.api.sendBatch(Array(1200).fill({ channel: "telemetry", payload: "36.6" }));
    await agent.api.send("late", { channel: "alarms", type: "alarm.late", ttl: "1ms" });
    await until("the backlog shows", async () => await textOf(".tile b") === "1,200");
    await sees(/the connection was refused/);
    assert.match(await textOf(".headline"), /link to the hub is down[^]*Down for .*, since \d+ \w+ \d{4}/);
    assert.match(await textOf("tbody tr"), /telemetry\s+1,200\s+(\d+ min )?\d+ s/);
    await page.getByRole("img", { name: /^Backlog.*at most 1,20[01]$/ }).waitFor();
    // The figures are fresher than the samples, and the peak has to be in one before it drains.
    const line = () => page.locator(".series-0 polyline").first().getAttribute("points");
    await until("the line has stayed up", async () => /,40\.0 [\d.]+,40\.0$/.test((await line())!));

    await hub.start();
    await until("the backlog has drained", async () => await textOf(".tile b") === "0");
    await sees("The link to the hub is up");
    await until("the line has come down", async () => /,40\.0 .*,100\.0$/.test((await line())!));
    await page.getByRole("img", { name: /^Throughput.*at most [1-9]/ }).waitFor();
    assert.equal(await page.locator(".tile:focus").count(), 1);
  });

  await t.step("replays a dead letter", async () => {
    await press(page, "link", /^Dead letters/);
    await sees(/its time to live ran out/);
    assert(await page.getByRole("button", { name: "Retry selected" }).isDisabled());
    await page.getByLabel("Select page").check();
    await press(page, "button", "Retry selected");
    await sees("Queued 1 message again.");
    assert.equal((await hub.api.receive(1, { channel: "alarms" }))[0].text, "late");
  });

  await t.step("reorders channels, on by keyboard", async () => {
    await agent.api.send("4.1", { channel: "results" });
    await press(page, "link", "Channels");
    await press(page, "button", "Up: results");
    await page.locator("button:focus").waitFor();
    await page.keyboard.press("Enter");
    await sees("results is now number 1.");
    await press(page, "button", "Down: telemetry");
    assert.deepEqual(await page.locator("td.lead").allTextContents(), ["1results", "2alarms", "3telemetry"]);
    assert.deepEqual(agent.sql("SELECT name, next FROM channels WHERE prev IS NULL"), [{
      name: "results",
      next: "alarms",
    }]);
    await press(page, "link", "Audit log");
    assert.match(await textOf("tbody tr"), /channel\.move\s+telemetry\s+user:ops/);
  });

  await t.step("enrols an agent with a join token that is shown once", async () => {
    await page.goto(`${atHub}/peers`);
    await press(page, "link", "Add an agent");
    await page.getByLabel("Description").fill(markup("name"));
    await page.getByLabel(/^Name/).fill(markup("id"));
    await press(page, "button", "Add agent");
    await sees(/<b>id<\/b>.* cannot be the name of a peer/);
    await page.getByLabel(/^Name/).fill("ward-3");
    await press(page, "button", "Add agent");
    const joinToken = await textOf("#secret");
    await page.reload();
    assert(!(await page.content()).includes(joinToken));
    await (await lab.node("ward-3", ["agent", "--join", joinToken])).start();
    await press(page, "link", "Overview");
    await sees("2 of 2 agents connected");
  });

  const { message_id: id } = await agent.api.send(markup("payload"), { channel: "odd", type: markup("type") }, {
    "stowline-meta-note": markup("metadata"),
  });
  await rejectFromInbox(hub, "odd", 1, markup("reason"));

  await t.step("shows markup as text, and fits a phone", async () => {
    await page.setViewportSize({ width: 360, height: 700 });
    const expected = {
      [`?q=${encodeURIComponent("<b>name")}`]: ["name"],
      "/peers": ["name"],
      "/inbox?channel=odd": ["reason"],
      "/dead-letters": ["reason"],
      "/outbox": [],
      "/channels": [],
      "/audit": [],
      [`/inbox/message?id=${id}`]: ["type", "reason", "metadata"],
    };
    for (const [path, places] of Object.entries(expected)) {
      await page.goto(atHub + path);
      for (const place of places) assert((await textOf("main")).includes(markup(place)), `${place} on ${path}`);
      assert.equal(await page.locator(".injected").count(), 0, path);
      assert.equal(await page.evaluate("document.documentElement.scrollWidth"), 360, path);
    }
    await press(page, "button", "Show payload");
    assert.equal(await textOf("#payload pre"), markup("payload"));
  });

  await t.step("refuses a viewer every change that an admin's pages offer", async () => {
    const actions = new Set<string>();
    await hub.api.send("x", { to: "ward-3" });
    for (const path of ["/dead-letters", `/inbox/message?id=${id}`, "/peers", "/peers/new", "/channels"]) {
      await page.goto(atHub + path);
      for (const control of await page.locator("main form[method=post], main [formaction]").all()) {
        actions.add(await control.getAttribute("formaction") ?? (await control.getAttribute("action"))!);
      }
    }
    assert(actions.size >= 8, [...actions].join());
    const viewer = await newPage(browser);
    await logIn(viewer, hub.api.url, "watcher");
    const before = hub.sql("SELECT * FROM audit_head");
    for (const action of actions) {
      // The viewer's one form, with its good token, sent where the admin's goes.
      await viewer.locator("form[method=post]").evaluate((form, action) => form.setAttribute("action", action), action);
      await press(viewer, "button", "Log out");
      assert.match(await viewer.getByRole("alert").innerText(), /takes the admin role/, action);
    }
    assert.deepEqual(hub.sql("SELECT * FROM audit_head"), before);
  });

  await t.step("says so when the node is gone, and leaves when the session has ended", async () => {
    await page.goto(atAgent);
    await agent.stop();
    await sees(/This node is not answering/);
    await agent.run(["user", "remove", "ops"]);
    await agent.start();
    await page.waitForURL(`${atAgent}/login`);
    assert.deepEqual(troubles, []);
  });
});
