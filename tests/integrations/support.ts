import { createServer, type Server, type Socket } from "node:net";
import { join } from "node:path";
import type { Lab, TestNode } from "../support/lab.ts";
import { until } from "../support/wait.ts";

export const WEBHOOK_SECRET = `whsec_${btoa("a secret of thirty-two bytes !!!")}`;

export function setArgs(settings: Record<string, string | number>) {
  return Object.entries(settings).flatMap(([key, value]) => ["--set", `${key}=${value}`]);
}

export function add(node: TestNode, name: string, type: string, settings: Record<string, string | number>) {
  const quick = type.endsWith("-sink") ? { retry_max: "100ms" } : {};
  return node.run(["integration", "add", name, "--type", type, ...setArgs({ ...quick, ...settings } as never)]);
}

export function untilState(node: TestNode, name: string, state: string, error = /^/) {
  return until(`${name} is ${state}, with ${error}`, async () => {
    const found = (await node.api.status()).integrations.find((each: { name: string }) => each.name === name);
    if (found.state === state && error.test(found.last_error ?? "")) return found;
    throw new Error(JSON.stringify(found));
  });
}

export function untilInboxEmpty(node: TestNode) {
  return until("the inbox is empty", async () => {
    const { ready, leased } = (await node.api.status()).inbox;
    return ready + leased === 0;
  });
}

export async function deadLetterReasons(node: TestNode): Promise<string[]> {
  const { messages } = await node.json(["inbox", "list", "--status", "dead_letter"]);
  return messages.map(({ reason }: { reason: string }) => reason);
}

/** Sends on the channel `filler` until not even a small message fits. The node needs a small `storage.max_bytes`. */
export async function fillStore(node: TestNode) {
  for (const size of [200_000, 10_000, 500, 1]) {
    while ((await node.api.call("POST", "/v1/messages?type=t&channel=filler", new Uint8Array(size))).status === 202);
  }
  // A busy lane leaves room for the others.
  const other = (serial: number) =>
    node.api.call("POST", `/v1/messages?type=t&channel=filler${serial}`, new Uint8Array(50_000));
  for (let serial = 0; (await other(serial)).status === 202;) serial++;
}

export function makeFolder(lab: Lab, name: string) {
  Deno.mkdirSync(join(lab.dir, name), { recursive: true });
  return join(lab.dir, name);
}

export function namesIn(folder: string) {
  return [...Deno.readDirSync(folder)].map(({ name }) => name).sort();
}

export interface Hit {
  path: string;
  headers: Record<string, string>;
  body: Uint8Array;
  text: string;
  atMs: number;
}

/** A webhook's receiver, which keeps every request. */
export function startReceiver(
  answer: (hit: Hit) => Response | Promise<Response> = () => new Response(),
  options: { port?: number; cert?: string; key?: string } = {},
) {
  const hits: Hit[] = [];
  const server = Deno.serve({ hostname: "127.0.0.1", port: 0, onListen() {}, ...options }, async (request) => {
    const [{ pathname, search }, headers] = [new URL(request.url), Object.fromEntries(request.headers)];
    const body = await request.bytes();
    hits.push({
      path: pathname + search,
      headers,
      body,
      text: new TextDecoder().decode(body),
      atMs: performance.now(),
    });
    return answer(hits.at(-1)!);
  });
  return { hits, port: server.addr.port, [Symbol.asyncDispose]: () => server.shutdown() };
}

/** A TCP server on loopback whose connections end with it. */
export async function startTcp(serve: (socket: Socket) => void, port = 0) {
  const sockets = new Set<Socket>();
  const server: Server = createServer((socket) => {
    sockets.add(socket.on("error", () => {}));
    serve(socket);
  });
  await new Promise<void>((resolve) => server.listen(port, "127.0.0.1", resolve));
  return {
    port: (server.address() as { port: number }).port,
    [Symbol.asyncDispose]() {
      for (const socket of sockets) socket.destroy();
      return new Promise<void>((resolve) => server.close(() => resolve()));
    },
  };
}
