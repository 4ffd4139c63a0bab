/** Aborts at the first SIGTERM or SIGINT. A second one ends the process at once, which loses nothing accepted. */
export function stopSignal(): AbortSignal {
  const stop = new AbortController();
  for (const name of ["SIGTERM", "SIGINT"] as const) {
    Deno.addSignalListener(name, () => stop.signal.aborted ? Deno.exit(1) : stop.abort());
  }
  return stop.signal;
}
