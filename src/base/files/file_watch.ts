import { type Cancel, type Clock, every } from "../time/clock.ts";

const POLL_MS = 1000;
// An editor, or a tool that replaces a certificate and then its key, gets a moment to finish.
const SETTLE_MS = 100;

/** Polls, because editors and secret mounts replace files in ways that file events miss. */
export function watchFiles(clock: Clock, paths: () => readonly (string | undefined)[], changed: () => void): Cancel {
  const look = (): string => paths().map((path) => path && signatureOf(path)).join();
  let seen = look();
  let cancelSettle: Cancel = () => {};
  const cancelPoll = every(clock, POLL_MS, () => {
    if (look() === seen) return;
    cancelSettle = clock.after(SETTLE_MS, () => {
      seen = look();
      changed();
    });
  });
  return () => {
    cancelPoll();
    cancelSettle();
  };
}

export function signatureOf(path: string): string {
  try {
    const { ino, size, mtime, ctime } = Deno.statSync(path);
    return [ino, size, mtime?.getTime(), ctime?.getTime()].join();
  } catch {
    return "unreadable";
  }
}
