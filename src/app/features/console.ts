import type { Console } from "../../http/console/console.ts";
import type { Feature } from "./feature.ts";

/** Loads the console at its first request, so that a node on which nobody opens it pays nothing. */
export const startConsole: Feature = (context) => {
  let loading: Promise<Console> | undefined;
  context.api.app.all("/console/*", async (c) => {
    loading ??= import("../console.ts").then(({ consoleOf }) => consoleOf(context.services));
    return (await loading).handle(c.req.raw, c.env);
  });
  return Promise.resolve({ [Symbol.asyncDispose]: async () => (await loading)?.stop() });
};
