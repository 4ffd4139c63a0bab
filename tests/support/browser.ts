import { existsSync } from "node:fs";
import { delimiter, join } from "node:path";
import { type Browser, type BrowserContextOptions, chromium, type Page } from "playwright-core";
import { PASSWORD } from "./console_client.ts";

// Left alone, Chromium calls home at every start.
const OFFLINE_FLAGS = [
  "--disable-gpu",
  "--disable-quic",
  "--no-first-run",
  "--disable-background-networking",
  "--disable-component-update",
  "--disable-sync",
  "--no-proxy-server",
  "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
];

export function launchChromium() {
  const executablePath = (Deno.env.get("PATH") ?? "").split(delimiter)
    .flatMap((dir) => ["chromium", "chromium-browser"].map((name) => join(dir, name))).find(existsSync);
  if (!executablePath) throw new Error("There is no chromium on PATH. Install Debian's package chromium.");
  return chromium.launch({ executablePath, args: OFFLINE_FLAGS, timeout: 120_000 });
}

/** A page with cookies of its own. */
export async function newPage(browser: Browser, options: BrowserContextOptions = {}) {
  const context = await browser.newContext({ locale: "en-GB", viewport: { width: 1200, height: 800 }, ...options });
  context.setDefaultTimeout(60_000);
  return context.newPage();
}

/** By keyboard alone. */
export async function logIn(page: Page, apiUrl: string, name: string) {
  await page.goto(`${apiUrl}/console`);
  await page.locator("[name=name]:focus").waitFor();
  await page.keyboard.type(name);
  await page.keyboard.press("Tab");
  await page.keyboard.type(PASSWORD);
  await page.keyboard.press("Enter");
  await page.waitForURL(`${apiUrl}/console`);
}

/** Presses a button or a link, and waits for the page that it leads to. */
export async function press(page: Page, role: "button" | "link", name: string | RegExp) {
  const loaded = page.waitForEvent("load");
  await page.getByRole(role, { name, exact: true }).first().click();
  await loaded;
}
