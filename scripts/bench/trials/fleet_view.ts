// How long a hub takes to show its sites.
import type { Site } from "../../../src/sites/site.ts";
import { SqliteUsers } from "../../../src/users/sqlite_users.ts";
import { TaskError } from "../../build/project.ts";
import { openNodeStore } from "../../harness/store.ts";
import type { StowlineNode } from "../../harness/stowline_node.ts";
import { within } from "../../harness/wait.ts";

const USER = { name: "bench", password: "only for the benchmark" };
const TIMEOUT_MS = 60_000;

/** Waits until `count` agents have reported, and then times `fleet list` and the console's first page. */
export async function timeFleetViews(hub: StowlineNode, count: number): Promise<{ list_ms: number; page_ms: number }> {
  const reporting = async (): Promise<number> =>
    (await hub.command<{ agents: Site[] }>(["fleet", "list"])).agents.filter(({ report }) => report).length;
  if (!await within(TIMEOUT_MS, async () => await reporting() === count, 500)) {
    throw new TaskError(`Only ${await reporting()} of ${count} agents reported.`);
  }
  const cookie = await logIn(hub);
  const list_ms = await timeOf(reporting);
  const page_ms = await timeOf(async () => {
    const page = await (await fetch(`${hub.url}/console`, { headers: { cookie } })).text();
    if (!page.includes("is failing")) throw new TaskError("The fleet page does not show the sites' problems.");
  });
  return { list_ms, page_ms };
}

async function logIn(hub: StowlineNode): Promise<string> {
  await using services = await openNodeStore(hub.config, "command");
  await new SqliteUsers(services.local.store.db, services.local.audit).add(
    { name: USER.name, role: "viewer" },
    USER.password,
    "bench",
  );
  const body = new URLSearchParams(USER);
  const response = await fetch(`${hub.url}/console/login`, { method: "POST", body, redirect: "manual" });
  await response.body?.cancel();
  return response.headers.get("set-cookie")?.split(";")[0] ?? "";
}

async function timeOf(work: () => Promise<unknown>): Promise<number> {
  const startMs = performance.now();
  await work();
  return performance.now() - startMs;
}
