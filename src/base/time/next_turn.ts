// By itself the runtime looks at its sockets only when it has nothing to do, or on every 61st turn of its event loop. A
// loop that yields with `setImmediate` would so keep every caller waiting for 61 of its steps.
import { setImmediate } from "node:timers";

// A timer does let input in, but takes 2 ms.
const MAX_CHAIN_MS = 10;

let pollsEveryTurn: boolean | undefined;
let isInTurn = false;
let chainStartMs = 0;

/** Runs a task in the next turn of the event loop. Tasks that follow each other this way do not keep input waiting. */
export function inNextTurn(task: () => void): void {
  pollsEveryTurn ??= isSetToPollEveryTurn();
  if (pollsEveryTurn) return void setImmediate(task);
  if (!isInTurn) chainStartMs = performance.now();
  if (performance.now() - chainStartMs > MAX_CHAIN_MS) return void setTimeout(task);
  setImmediate(() => {
    isInTurn = true;
    task();
  });
  // After the promises that the task has resolved.
  setImmediate(() => isInTurn = false);
}

/** The launcher sets this. A program that embeds a node, or one from `deno compile`, has no launcher. */
function isSetToPollEveryTurn(): boolean {
  const variable = "DENO_TOKIO_EVENT_INTERVAL";
  return Deno.permissions.querySync({ name: "env", variable }).state === "granted" && Deno.env.get(variable) === "1";
}
