import { NO_BYTES } from "../../base/bytes/bytes.ts";
import type { Clock } from "../../base/time/clock.ts";
import { GRPC, type Transport } from "../transport.ts";

// Longer than an agent waits for the answer, since closing makes a proxy hand over what it has held back.
const PROBE_LIFE_MS = 60_000;

/** Answers a probe's first frame with an empty one, which shows that the way is open in both directions. */
export function answerProbe(transport: Transport, clock: Clock): void {
  let hasAnswered = false;
  const close = (): void => {
    cancel();
    transport.close({ code: GRPC.ok, message: "" });
  };
  const cancel = clock.after(PROBE_LIFE_MS, close);
  transport.start({
    heard: () => {},
    frame: () => {
      if (!hasAnswered) transport.send(NO_BYTES);
      hasAnswered = true;
    },
    unreadable: close,
    ended: close,
  });
}
