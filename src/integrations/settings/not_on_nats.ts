import { whyNotInCluster } from "../../channels/cluster_policy.ts";
import type { Integration } from "../../integration_settings/integration.ts";
import { groupsUnsupported } from "../../messages/outbox/groups/group_send.ts";
import { NO_REQUESTS_ON_NATS } from "../../messages/requests/request.ts";

/** Why a hub on NATS cannot run an integration with these settings, or undefined if it can. */
export function whyNotOnNats({ consumer, to_group, answer }: Integration["settings"]): string | undefined {
  if (consumer) return whyNotInCluster({ consumers: [consumer] })!.text;
  if (to_group) return groupsUnsupported().message;
  return answer === "application" ? NO_REQUESTS_ON_NATS : undefined;
}
