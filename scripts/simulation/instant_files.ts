/**
 * Makes the file calls of the spool and of bundles finish at once. They are the one thing in a run that would otherwise
 * take real time, and so come out in a different order for the same seed. No file is watched, since no command runs.
 */
export function makeFilesInstant(): Disposable {
  const { prototype } = Deno.FsFile;
  const { read, write, seek, stat, sync, truncate } = prototype;
  const { open, watchFs } = Deno;
  Object.assign(Deno, {
    open: (path: string, options?: Deno.OpenOptions) => Promise.try(() => Deno.openSync(path, options)),
    watchFs: () => ({ close(): void {}, async *[Symbol.asyncIterator](): AsyncGenerator<never> {} }),
  });
  for (const name of ["read", "write", "seek", "stat", "sync", "truncate"] as const) {
    const instant = prototype[`${name}Sync`];
    Object.assign(prototype, {
      [name](this: Deno.FsFile, ...args: unknown[]): Promise<unknown> {
        return Promise.try(() => Reflect.apply(instant, this, args));
      },
    });
  }
  return {
    [Symbol.dispose](): void {
      Object.assign(Deno, { open, watchFs });
      Object.assign(prototype, { read, write, seek, stat, sync, truncate });
    },
  };
}
