import assert from "node:assert/strict";
import { Lab } from "../support/lab.ts";
import { until } from "../support/wait.ts";

Deno.test("status: a person sees the backlog and the fleet, and --watch follows them until it is stopped", async () => {
  await using lab = new Lab();
  const hub = await lab.hub();
  const agent = await lab.agent(hub);
  await hub.run(["peer", "add", "absent", "--agent"]);
  await agent.run(["send", "--type", "t", "--channel", "lab"], { stdin: "hello" });
  const stopped = (await agent.run(["status"])).stdout;
  assert.match(stopped, /agent site, NOT RUNNING/);
  assert.match(stopped, /^Outbox +1 pending/m);
  assert.match(stopped, /^lab +1 /m);

  const watch = lab.spawn(["status", "--watch"], { cwd: hub.dir });
  await until("it shows the agent as away", () => /^site +OFFLINE +never/m.test(watch.stdout));
  await Promise.all([hub.start(), agent.start()]);
  await until("it shows the message", () => /^Inbox +1 ready/m.test(watch.stdout));
  await until(
    "it shows the fleet, the absent first",
    () => /^absent +OFFLINE.*\nsite +connected +now/m.test(watch.stdout),
  );
  assert.equal((await watch.kill("SIGINT")).code, 0);
  assert(!watch.stdout.includes("\x1b"), "A pipe gets no terminal codes.");
});
