// The runtime looks at its sockets only when it has nothing to do, or on every 61st turn of its event loop. A loop that
// yields with `setImmediate` would so keep every caller waiting for 61 of its steps. Looking on every turn, which
// DENO_TOKIO_EVENT_INTERVAL can ask for, made a stream of batches a sixth slower.
import { setImmediate } from "node:timers";

// Empty turns, which take a fifth of a millisecond together. A timer would take two.
const TURNS_TO_A_LOOK = 64;
const MAX_CHAIN_MS = 4;

let isInTurn = false;
let chainStartMs = 0;

/** Runs a task in a later turn of the event loop. Tasks that follow each other this way do not keep input waiting. */
export function inNextTurn(task: () => void): void {
  const nowMs = performance.now();
  const isOverdue = isInTurn && nowMs - chainStartMs > MAX_CHAIN_MS;
  if (isOverdue || !isInTurn) chainStartMs = nowMs;
  afterTurns(isOverdue ? TURNS_TO_A_LOOK : 1, task);
}

function afterTurns(turns: number, task: () => void): void {
  if (turns > 1) return void setImmediate(afterTurns, turns - 1, task);
  setImmediate(() => {
    isInTurn = true;
    task();
  });
  // After the promises that the task has resolved.
  setImmediate(() => isInTurn = false);
}
