import assert from "node:assert/strict";
import type { ApiClient } from "./api_client.ts";

export async function scrapeText(api: ApiClient) {
  const response = await api.fetch("/metrics");
  assert.equal(response.status, 200);
  assert.match(response.headers.get("content-type")!, /^text\/plain; version=0.0.4/);
  return await response.text();
}

/** From each series, as it is written, to its value. */
export async function scrape(api: ApiClient): Promise<Record<string, number>> {
  const samples = (await scrapeText(api)).matchAll(/^([^#].*) (\S+)$/gm);
  return Object.fromEntries([...samples].map(([, series, value]) => [series, Number(value)]));
}
