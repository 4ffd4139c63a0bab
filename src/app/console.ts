import { type Console, createConsole } from "../http/console/console.ts";
import type { ConsoleIntegrations } from "../http/console/deps.ts";
import { testIntegration } from "../integrations/running/load.ts";
import { SqliteSessions } from "../users/sqlite_sessions.ts";
import { askSite } from "./ask_site.ts";
import { integrationHost } from "./features/integrations.ts";
import { openHistory } from "./history.ts";
import type { Services } from "./services.ts";
import { sitesOf } from "./sites.ts";
import { readIntegrations, readWithoutRoomUse } from "./status.ts";

/** The console of a running node. */
export function consoleOf(services: Services): Console {
  const { outbox, inbox, channels, peers, enrolment, audit, local, self, config, runtime: { clock, log } } = services;
  const { role, limits, api } = config;
  return createConsole({
    ...{ outbox, inbox, channels, peers, enrolment, audit, role, limits, clock, log },
    sessions: new SqliteSessions(local.store.db, local.audit, log, limits.failed_logins_per_minute),
    hosts: [api.listen.host, ...api.hosts],
    integrations: integrationsOf(services),
    history: () => openHistory(services),
    nodeName: () => self.get().id ?? role,
    async overview() {
      const reading = await readWithoutRoomUse(services);
      return { status: reading.status, sites: role === "hub" ? sitesOf(services, reading) : undefined };
    },
    askerOf: (site, actor) => (question) => askSite(services, { site, actor, ...question }),
  });
}

function integrationsOf(services: Services): ConsoleIntegrations {
  const { integrations } = services.local;
  return {
    read: () => readIntegrations(services),
    async test(name): Promise<string> {
      const integration = integrations.get(name);
      const { state } = readIntegrations(services).integrations.find((each) => each.name === integration.name)!;
      return await testIntegration(integration, integrationHost(services), state === "running");
    },
    setEnabled: (name, enabled, actor) =>
      integrations.update(name, enabled ? "enable" : "disable", actor, (before) => ({ ...before, enabled })),
  };
}
