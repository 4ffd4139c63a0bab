// Throughput of a cluster beside a single hub's. Needs nats-server and a build: deno run -A scripts/bench/cluster.ts [MESSAGES]
import { cpus } from "node:os";
import { join } from "node:path";
import { stringify } from "smol-toml";
import { EXECUTABLE } from "../../tests/support/executable.ts";
import { NatsLab } from "../../tests/support/nats.ts";
import { reservePort } from "../../tests/support/ports.ts";
import { TestProcess } from "../../tests/support/process.ts";
import { until } from "../../tests/support/wait.ts";

const AGENTS = 4;
const BATCH = 500;
const PAYLOAD = "x".repeat(256);
/** No run goes on sending for longer, however slow the machine. */
const SEND_FOR_MS = 5000;
const perAgent: number = Math.ceil(Number(Deno.args[0] ?? 100_000) / AGENTS);
if (!(perAgent > 0)) throw new Error("Give the number of messages for each run, such as 100000.");

interface Node {
  run(...args: string[]): Promise<string>;
  post(path: string, body: string): Promise<{ messages: { receipt: string }[] }>;
}

interface Route {
  readonly from: Node;
  readonly to?: string;
}

/** Sets a node up, and runs it until `running` is disposed of. */
async function startNode(
  running: AsyncDisposableStack,
  name: string,
  init: string[],
  settings: object = {},
): Promise<Node> {
  const dir = running.adopt(
    Deno.makeTempDirSync({ prefix: "stowline-bench-" }),
    (dir) => Deno.removeSync(dir, { recursive: true }),
  );
  const api = `127.0.0.1:${await reservePort()}`;
  const run = async (...args: string[]): Promise<string> => {
    const { code, stdout, stderr } = await new TestProcess([EXECUTABLE, ...args], { cwd: dir }).exited;
    if (code !== 0) throw new Error(stderr);
    return stdout;
  };
  await run("init", ...init, "--dir", dir, "--api", api);
  Deno.writeTextFileSync(join(dir, "stowline.toml"), `\n${stringify(settings)}`, { append: true });
  const { token } = JSON.parse(await run("peer", "add", `bench-${name}`, "--scope", "admin", "--json"));
  const process = running.use(new TestProcess([EXECUTABLE, "run"], { cwd: dir }));
  await until(
    `${name} is ready`,
    () => process.stderr.includes(init[0] === "hub" ? "node started" : "tunnel connected"),
  );
  const post: Node["post"] = async (path, body) => {
    const response = await fetch(`http://${api}${path}`, {
      method: "POST",
      body,
      headers: { authorization: `Bearer ${token}` },
    });
    if (!response.ok) throw new Error(await response.text());
    return await response.json();
  };
  return { run, post };
}

/** From the first request until the last message has been claimed and acked. */
async function perSecond(routes: Route[], consumers: Node[], batch: number): Promise<string> {
  const [startMs, counts] = [performance.now(), { sent: 0, received: 0, senders: routes.length }];
  const send = async ({ from, to }: Route): Promise<void> => {
    for (let left = perAgent; left > 0 && performance.now() - startMs < SEND_FOR_MS; left -= batch) {
      const lines = Array.from(
        { length: Math.min(left, batch) },
        () => JSON.stringify({ type: "bench", payload: PAYLOAD, to }),
      );
      counts.sent += lines.length;
      await from.post("/v1/messages/batch", lines.join("\n"));
    }
    counts.senders--;
  };
  const consume = async (api: Node): Promise<void> => {
    while (counts.senders > 0 || counts.received < counts.sent) {
      const { messages } = await api.post("/v1/inbox/claim", '{"max": 1000, "wait_ms": 50}');
      if (messages.length > 0) {
        await api.post(
          "/v1/inbox/ack",
          JSON.stringify({ receipts: messages.map(({ receipt }) => receipt) }),
        );
      }
      counts.received += messages.length;
    }
  };
  await Promise.all([...routes.map(send), ...consumers.map(consume)]);
  if (counts.received !== counts.sent) throw new Error(`${counts.sent} were sent, and ${counts.received} arrived.`);
  return `${Math.round(1000 * counts.sent / (performance.now() - startMs)).toLocaleString("en")}/s`;
}

async function measure(nats?: NatsLab): Promise<string[]> {
  await using running = new AsyncDisposableStack();
  const hubs: Node[] = [];
  while (hubs.length < (nats ? 2 : 1)) {
    const address = `127.0.0.1:${await reservePort()}`;
    hubs.push(
      await startNode(
        running,
        `hub-${hubs.length}`,
        ["hub", "--listen", address, "--url", `https://${address}`],
        nats?.settings(),
      ),
    );
  }
  const names = Array.from({ length: AGENTS }, (_, index) => `site-${index}`);
  const hubOf = (index: number): Node => hubs[index % hubs.length]!;
  const agents: Node[] = [];
  for (const [index, name] of names.entries()) {
    const { join_token } = JSON.parse(await hubOf(index).run("peer", "add", name, "--agent", "--json"));
    agents.push(await startNode(running, name, ["agent", "--join", join_token]));
  }
  const up = agents.map((from) => ({ from }));
  const down = names.map((to, index) => ({ from: hubOf(index), to }));
  const figures: string[] = [];
  for (const batch of [BATCH, 1]) {
    figures.push(await perSecond(up, [hubs[0]!], batch), await perSecond(down, agents, batch));
  }
  return figures;
}

const single: string[] = await measure();
const nats: NatsLab = await NatsLab.start(3);
const cluster: string[] = await measure(nats).finally(() => nats[Symbol.asyncDispose]());
const runs: string[] = [`${BATCH} a request`, "one a request"].flatMap((
  size,
) => [`agents to hub, ${size}`, `hub to agents, ${size}`]);
console.log(
  `256-byte messages, ${AGENTS} agents, every process on one machine: ${cpus().length} cores of ${cpus()[0]?.model}.\n`,
);
console.log("| Sent, claimed and acked | One hub on SQLite | Two hubs on three NATS servers |\n| --- | --: | --: |");
for (const [index, run] of runs.entries()) console.log(`| ${run} | ${single[index]} | ${cluster[index]} |`);
// The sockets that reserve ports would keep the process alive.
Deno.exit(0);
