// The entry of the connections' worker. The main thread imports it only to learn where it is, in the source or a bundle.
import type { FromWorker, ToWorker } from "./protocol.ts";

export const WORKER = { url: import.meta.url, name: "stowline-postgres" };

interface WorkerScope {
  readonly name?: string;
  onmessage: (event: MessageEvent<ToWorker>) => void;
  postMessage(message: FromWorker): void;
}

const scope = globalThis as unknown as WorkerScope;
if (scope.name === WORKER.name) {
  const connector = import("./connector.ts").then(({ Connector }) => new Connector((told) => scope.postMessage(told)));
  scope.onmessage = async ({ data }) => (await connector).take(data);
}
