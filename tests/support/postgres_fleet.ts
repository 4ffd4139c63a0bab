// Two hubs on one PostgreSQL and an agent that knows both: real executables.
import { clusterHub } from "./cluster_lab.ts";
import { Lab, type Settings } from "./lab.ts";
import { PostgresLab } from "./postgres.ts";

/** All running. The agent `site` is connected to `a`. Use with `await using`. */
export async function postgresFleet(settings: Settings = {}) {
  await using undo = new AsyncDisposableStack();
  const postgres = undo.use(await PostgresLab.start());
  const lab = undo.use(new Lab());
  const a = await clusterHub(lab, "a", { ...settings, ...postgres.settings({ hub: "a" }) });
  const [b, agent] = await Promise.all([
    clusterHub(lab, "b", { ...settings, ...postgres.settings({ hub: "b" }) }, a),
    lab.agent(a),
    a.start(),
  ]);
  agent.configure({ tunnel: { url: [a.url, b.url] } });
  await agent.start();
  await agent.api.untilConnected();
  await b.start();
  const started = undo.move();
  return { postgres, lab, a, b, agent, [Symbol.asyncDispose]: () => started.disposeAsync() };
}
