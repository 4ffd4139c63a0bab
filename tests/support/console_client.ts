import assert from "node:assert/strict";
import type { TestNode } from "./lab.ts";

export const PASSWORD = "correct horse battery";
type Fields = Record<string, string> | string[][];

export function addUser(node: TestNode, name: string, role = "admin") {
  return node.run(["user", "add", name, "--role", role, "--password", "-"], { stdin: `${PASSWORD}\n` });
}

/** Makes the next `count` messages of a channel dead letters, as a consumer would. */
export async function rejectFromInbox(node: TestNode, channel: string, count: number, reason: string) {
  for (let left = count; left > 0;) {
    const messages = await node.api.claim({ channel, max: left, wait_ms: 30_000 });
    assert(messages.length > 0, `Nothing arrived in ${channel}.`);
    await node.api.settle("nack", messages, { dead_letter: true, reason });
    left -= messages.length;
  }
}

/** The console through plain `fetch`, as a browser without scripts would use it. */
export class ConsoleClient {
  cookie = "";
  formToken = "";

  constructor(readonly url: string, private readonly client?: Deno.HttpClient) {}

  /** Adds the user, and logs in. */
  static async of(node: TestNode, name = "ops", role = "admin") {
    await addUser(node, name, role);
    const client = new ConsoleClient(node.api.url);
    assert.equal((await client.logIn(name)).status, 303);
    return client;
  }

  async request(path: string, init: RequestInit = {}) {
    const headers = { cookie: this.cookie, ...init.headers };
    const options = { ...init, headers, redirect: "manual", client: this.client } as const;
    const response = await fetch(`${this.url}/console${path}`, options);
    const bytes = await response.bytes();
    const html = new TextDecoder().decode(bytes);
    const text = html.replace(/<[^>]*>/g, " ").replace(/\s+/g, " ");
    return { status: response.status, headers: response.headers, bytes, html, text };
  }

  async page(path: string) {
    const answer = await this.request(path);
    assert.equal(answer.status, 200, `${path}: ${answer.text}`);
    return answer;
  }

  post(path: string, fields: Fields = {}, headers?: Record<string, string>) {
    const body = new URLSearchParams(fields);
    if (!body.has("csrf")) body.set("csrf", this.formToken);
    return this.request(path, { method: "POST", body, headers });
  }

  /** Posts a change that must be taken, and returns the page that follows it. */
  async change(path: string, fields: Fields = {}) {
    const answer = await this.post(path, fields);
    assert.equal(answer.status, 303, `${path}: ${answer.text}`);
    return this.page(answer.headers.get("location")!.slice("/console".length));
  }

  async logIn(name: string, password = PASSWORD, query = "") {
    const answer = await this.post(`/login${query}`, { name, password });
    if (answer.status !== 303) return answer;
    this.cookie = answer.headers.get("set-cookie")!.split(";")[0]!;
    this.formToken = valuesOf((await this.page("/channels")).html, "csrf")[0]!;
    return answer;
  }

  async isLoggedIn() {
    return (await this.request("/channels")).status === 200;
  }
}

/** The values of a page's inputs with this name. */
export function valuesOf(html: string, name: string) {
  return [...html.matchAll(new RegExp(`name="${name}" value="([^"]*)"`, "g"))].map((match) => match[1]!);
}

/** Where the link with this label leads, as a path for `page`. */
export function linkOf(html: string, label: string) {
  return new RegExp(`href="/console([^"]*)">${label}</a>`).exec(html)?.[1]?.replaceAll("&amp;", "&");
}
