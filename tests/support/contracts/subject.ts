/** A fresh, empty implementation for one test. Disposing of it releases what is behind it. */
export type Subject<T> = { readonly subject: T } & AsyncDisposable;
export type Factory<T> = () => Subject<T> | Promise<Subject<T>>;

/** For an implementation that holds nothing to release. */
export function inMemory<T>(subject: T): Subject<T> {
  return { subject, [Symbol.asyncDispose]: () => Promise.resolve() };
}

/** Returns a `Deno.test` that gives each test its own subject. */
export function suite<T>(title: string, factory: Factory<T>) {
  return (name: string, body: (subject: T) => unknown) =>
    Deno.test(`${title}: ${name}`, async () => {
      await using made = await factory();
      await body(made.subject);
    });
}
