import type { Console } from "../../http/console/console.ts";
import type { Feature, FeatureContext } from "./feature.ts";

/** Loads the console at its first request, so that a node on which nobody opens it pays nothing. */
export const startConsole: Feature = (context) => {
  let loading: Promise<Console> | undefined;
  context.api.app.all("/console/*", async (c) => {
    loading ??= load(context);
    return (await loading).handle(c.req.raw, c.env);
  });
  return Promise.resolve({ [Symbol.asyncDispose]: async () => (await loading)?.stop() });
};

async function load({ services, status }: FeatureContext): Promise<Console> {
  const [{ createConsole }, { SqliteSessions }] = await Promise.all([
    import("../../http/console/console.ts"),
    import("../../users/sqlite_sessions.ts"),
  ]);
  const { outbox, inbox, channels, peers, enrolment, audit, local, self, config, runtime: { clock, log } } = services;
  const { role, limits, api } = config;
  return createConsole({
    ...{ outbox, inbox, channels, peers, enrolment, audit, status, role, limits, clock, log },
    sessions: new SqliteSessions(local.store.db, local.audit, log, limits.failed_logins_per_minute),
    hosts: [api.listen.host, ...api.hosts],
    nodeName: () => self.get().id ?? role,
  });
}
