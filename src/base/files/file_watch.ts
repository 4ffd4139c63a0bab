import { type Cancel, type Clock, every } from "../time/clock.ts";

const POLL_MS = 1000;
// An editor, or a tool that replaces a certificate and then its key, gets a moment to finish.
const SETTLE_MS = 100;

/**
 * Calls `changed` after one of the files has changed. It polls, because editors and secret mounts replace files in ways
 * that file events miss.
 */
export function watchFiles(clock: Clock, paths: () => readonly (string | undefined)[], changed: () => void): Cancel {
  const signatures = (): string => paths().map((path) => path && signatureOf(path)).join();
  let seen = signatures();
  let cancelSettle: Cancel = () => {};
  const cancelPoll = every(clock, POLL_MS, () => {
    if (signatures() === seen) return;
    cancelSettle = clock.after(SETTLE_MS, () => {
      seen = signatures();
      changed();
    });
  });
  return () => {
    cancelPoll();
    cancelSettle();
  };
}

/** A text that changes whenever the file is written, replaced or removed. It does not read the content. */
export function signatureOf(path: string): string {
  try {
    const { ino, size, mtime, ctime } = Deno.statSync(path);
    return [ino, size, mtime?.getTime(), ctime?.getTime()].join();
  } catch {
    return "unreadable";
  }
}
