import { HUB } from "../../base/message/delivery.ts";
import { hasCode, messageOf } from "../../base/errors.ts";
import { every } from "../../base/time/clock.ts";
import { IntegrationNotes } from "../../integration_settings/integration_notes.ts";
import type { IntegrationHost } from "../../integrations/contract.ts";
import type { Supervisor } from "../../integrations/running/supervisor.ts";
import { addressOf, receiverOf } from "../../messages/outbox/addressing.ts";
import { groupsUnsupported } from "../../messages/outbox/groups/group_send.ts";
import type { Feature } from "./feature.ts";
import { followPushedConfig } from "./pushed_config.ts";
import type { Services } from "../services.ts";
import { siteLimitsOf } from "../site_limits.ts";

// How soon a hub notices that the hub which ran an integration is gone.
const TAKE_OVER_EVERY_MS = 1000;

/** All that integrations get of a node. */
export function integrationHost(services: Services): IntegrationHost {
  const { outbox, inbox, vault, runtime, peers, self, local, config: { role } } = services;
  return {
    ...runtime,
    outbox,
    inbox,
    requests: services.requests,
    vault,
    notes: new IntegrationNotes(local.store),
    nodeName: role === "hub" ? HUB : self.get().id ?? role,
    integrations: () => local.integrations.list(),
    siteLimits: () => siteLimitsOf(services),
    channelsNamedElsewhere: () => services.cluster?.stores.sinkChannels.elsewhere() ?? [],
    receiverOf: (to, channel) => receiverOf(role, peers, to, channel),
    groupAddressOf(receivers, channel) {
      if (!outbox.groupSends) throw groupsUnsupported();
      return addressOf(role, peers, receivers, channel);
    },
  };
}

/** Keeps the running integrations in step with the stored integrations. Until there is one, it loads nothing. */
export const startIntegrations: Feature = async ({ services }) => {
  const { integrations, integrationStates: states } = services.local;
  const { membership } = services.local.store.db;
  const { clock, log } = services.runtime;
  let supervisor: Supervisor | undefined;
  let latest = Promise.resolve();
  async function reconcileNow(): Promise<void> {
    if (!supervisor) {
      if (integrations.list().length === 0) return;
      const { Supervisor } = await import("../../integrations/running/supervisor.ts");
      const placement = membership && (await import("../placement.ts")).placementOf(services.local);
      supervisor = new Supervisor(integrationHost(services), placement ?? states);
    }
    supervisor.reconcile();
  }
  function reconcile(): Promise<void> {
    latest = latest.then(reconcileNow).catch((error) => {
      if (!hasCode(error, "unavailable")) log.error("could not load the integrations", { error: messageOf(error) });
    });
    return latest;
  }
  async function failureOf(name: string): Promise<string | undefined> {
    await reconcile();
    return await supervisor?.failureOf(name);
  }

  // First, so that nothing from the hub starts that the site's file has since ruled out.
  const isAgent = services.config.role === "agent";
  const pushed = isAgent
    ? await followPushedConfig(services, { host: integrationHost(services), failureOf })
    : undefined;
  const stops = [
    integrations.onChange(reconcile),
    services.vault.onChange(reconcile),
    services.onReconfigure(reconcile),
    ...membership ? [membership.onUpOrDown(reconcile), every(clock, TAKE_OVER_EVERY_MS, reconcile)] : [],
  ];
  await reconcile();
  // So that a listener is open by the time the node says that it has started.
  await supervisor?.opened();
  return {
    async [Symbol.asyncDispose](): Promise<void> {
      await pushed?.[Symbol.asyncDispose]();
      for (const stop of stops) stop();
      await latest;
      await supervisor?.stop();
      await states.save();
    },
  };
};
