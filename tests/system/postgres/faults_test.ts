// One fleet under one load in both directions, through one fault after another.
import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { ApiClient } from "../../support/api_client.ts";
import { BadLink } from "../../support/bad_link.ts";
import { type ClusterHub, clusterHub } from "../../support/cluster_lab.ts";
import { Lab } from "../../support/lab.ts";
import { PostgresLab, runPostgresTool } from "../../support/postgres.ts";
import { SteadyTraffic } from "../../support/steady_traffic.ts";
import { until } from "../../support/wait.ts";

const PATIENCE_MS = 90_000;
const LOAD = { batch: 20, leaseMs: 2000 };

/** What a load balancer does: the hubs take turns, and one that does not answer is left out for a while. */
class EitherHub extends ApiClient {
  readonly #restsUntilMs = [0, 0];
  #turn = 0;

  constructor(private readonly hubs: ClusterHub[]) {
    super("", hubs[0]!.api.token);
  }

  override fetch(path: string, init: RequestInit = {}) {
    if (performance.now() < this.#restsUntilMs[++this.#turn % 2]!) this.#turn++;
    const index = this.#turn % 2;
    return this.hubs[index]!.api.fetch(path, { ...init, signal: AbortSignal.timeout(3000) }).catch((error) => {
      this.#restsUntilMs[index] = performance.now() + (error.name === "TimeoutError" ? 5000 : 1000);
      throw error;
    });
  }
}

const untilReadiness = (hub: ClusterHub, status: number) =>
  until(`/readyz says ${status}`, async () => (await hub.api.call("GET", "/readyz")).status === status, PATIENCE_MS);

Deno.test("no message is lost, repeated or out of order", async (t) => {
  await using postgres = await PostgresLab.start();
  const { primary } = postgres;
  const standby = await postgres.addServer();
  await runPostgresTool("pg_basebackup", ...primary.asAdmin, "-D", standby.dir, "-R", "-c", "fast", "--no-sync");
  await standby.start();
  await primary.sql("ALTER SYSTEM SET synchronous_standby_names = '*'");
  await primary.sql("SELECT pg_reload_conf()");
  await until("the standby is synchronous", async () => {
    return (await primary.sql("SELECT FROM pg_stat_replication WHERE sync_state = 'sync'")).length > 0;
  });
  using link = await BadLink.to(primary.port);
  const url = `postgres://stowline@127.0.0.1:${standby.port},127.0.0.1:${link.port}/stowline`;

  await using lab = new Lab();
  const tunnel = { heartbeat: "2s" };
  const a = await clusterHub(lab, "a", { tunnel, ...postgres.settings({ url, hub: "a" }) });
  const b = await clusterHub(lab, "b", { tunnel, ...postgres.settings({ url, hub: "b" }) }, a);
  const hubs = [a, b];
  const [agent] = await Promise.all([lab.agent(a), a.start(), b.start()]);
  agent.configure({ tunnel: { ...tunnel, url: [a.url, b.url] } });
  await agent.start();

  let database = primary;
  const holder = () =>
    until("a hub holds the tunnel", async () => {
      const [{ hub }] = await database.sql(`SET search_path = stowline;
        SELECT hub FROM tunnels JOIN members ON id = member WHERE is_running(id) ORDER BY serial`);
      return hub === "a" ? a : b;
    }, PATIENCE_MS);
  await using up = new SteadyTraffic(agent.api, new EitherHub(hubs), "up", {}, LOAD);
  await using down = new SteadyTraffic(new EitherHub(hubs), agent.api, "down", { to: "site" }, LOAD);
  const untilFlowing = () => Promise.all([up, down].map((traffic) => traffic.untilCaughtUp()));
  // Each fault needs the fleet as the last one left it.
  const step = async (name: string, fault: () => Promise<void>) => {
    if (await t.step(name, fault)) return;
    assert.fail([a, b, agent].map(({ dir, log }) => `${dir}:\n${log.slice(-3000)}`).join("\n"));
  };
  await untilFlowing();

  await step("when the answer to a commit is lost", async () => {
    for (let count = 0; count < 4; count++) {
      let isLost = false;
      link.onBytes = (bytes, direction) => {
        if (isLost || direction === "up" || !Buffer.from(bytes).includes("COMMIT\0")) return;
        isLost = true;
        link.cut();
      };
      await until("an answer is lost", () => isLost);
      await Promise.all([up.untilAccepted(), down.untilAccepted()]);
    }
    await untilFlowing();
  });

  await step("when a hub is killed", async () => {
    const killed = await holder();
    await killed.kill();
    await untilFlowing();
    await killed.start();
  });

  await step("when a hub is frozen past its leases, and thawed", async () => {
    const frozen = await holder();
    const other = frozen === a ? b : a;
    await agent.api.send("held", { channel: "held" });
    const held = await until("it is claimed", async () => {
      return (await frozen.api.claim({ channel: "held", lease_ms: 1000, wait_ms: 1000 }))[0];
    });
    frozen.process.signal("SIGSTOP");
    const lateAck = frozen.api.settle("ack", [held]).catch(() => ({ settled: 0 }));
    try {
      // No timeout ends the turn of a hub that froze in the middle of a request. This session stands for one.
      await using stalled = await primary.connect("stowline", "stowline");
      await stalled.query("SET search_path = stowline; BEGIN; SELECT take_turn()");
      assert.equal((await other.api.receive(1, { channel: "held" }, PATIENCE_MS))[0].message_id, held.message_id);
      await untilFlowing();
      await until("the database has let go of it", async () => {
        const running = "SET search_path = stowline; SELECT FROM members WHERE hub IS NOT NULL AND is_running(id)";
        return (await database.sql(running)).length === 1;
      }, PATIENCE_MS);
    } finally {
      frozen.process.signal("SIGCONT");
    }
    assert.equal((await lateAck).settled, 0);
    await untilReadiness(frozen, 200);
    await untilFlowing();
  });

  await step("when the database crashes: meanwhile hubs answer 503, and the agent uses no attempts", async () => {
    await primary.crash();
    for (const hub of hubs) {
      await untilReadiness(hub, 503);
      const { status, headers } = await hub.api.call("POST", "/v1/messages?type=test&to=site", "refused");
      assert.deepEqual([status, headers.has("retry-after")], [503, true]);
      await hub.api.expect(503, "POST", "/v1/inbox/claim", "{}");
    }
    await agent.api.untilConnected(false);
    const { message_id } = await agent.api.send("during", { channel: "during" });
    await up.untilAccepted(5 * LOAD.batch);
    assert.equal((await agent.api.message(message_id)).attempts, 0);
    await primary.start();
    await untilFlowing();
    await until("it is delivered", async () => (await agent.api.message(message_id)).status === "acked");
    assert.equal((await agent.api.message(message_id)).attempts, 1);
  });

  await step("when the primary is gone, and its synchronous standby is promoted", async () => {
    await primary.crash();
    await standby.sql("SELECT pg_promote()");
    database = standby;
    await untilFlowing();
  });

  await step("when the old primary comes back, and a hub that starts finds it first", async () => {
    await Promise.all([primary.start(), a.stop()]);
    a.configure(postgres.settings({ hub: "a" }));
    await a.start();
    await b.stop();
    await untilFlowing();
  });

  await Promise.all([up.reconcile(), down.reconcile()]);
  for (const node of [a, agent]) {
    const { problems, outbox, inbox } = await node.api.status();
    assert.deepEqual(problems.filter(({ kind }) => kind === "gap"), []);
    assert.deepEqual([outbox.dead_letter, inbox.dead_letter], [0, 0]);
  }
  assert.doesNotMatch(a.log + b.log, /gone back/);
});
