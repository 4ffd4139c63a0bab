import {
  type AgentStatus,
  countMessages,
  describeIntegration,
  describeLink,
  linkWarnings,
  type Status,
  waitingIn,
} from "../health/status.ts";
import { HUB } from "../base/message/delivery.ts";
import { messageOf } from "../base/errors.ts";
import { DAY_MS, formatDuration, isoTime } from "../base/text/units.ts";
import { VERSION } from "../base/version.ts";
import { hasScope } from "../peers/peer.ts";
import { channelsOf } from "../integration_settings/integration.ts";
import { overlapWarnings } from "../integration_settings/overlaps.ts";
import type { OutboxLane } from "../messages/outbox/outbox.ts";
import { isHeld } from "../store/lock.ts";
import { certificateFromFiles } from "./certificates.ts";
import type { Services } from "./services.ts";

const EXPIRY_WARNING_MS = 30 * DAY_MS;

/** The same from inside the node and from a command beside it. With `channels`, it counts only those. */
export async function readStatus(services: Services, channels?: readonly string[]): Promise<Status> {
  const { config, links, local: { store }, runtime: { clock } } = services;
  const visible = <Lane extends { channel: string }>(lanes: Lane[]): Lane[] =>
    lanes.filter(({ channel }) => channels?.includes(channel) ?? true);
  const [outgoing, incoming] = [visible(await services.outbox.lanes()), visible(await services.inbox.lanes())];
  const running = isHeld(store.paths.runLock);
  const agents = config.role === "hub" ? describeAgents(services, outgoing, running) : undefined;
  const hubLink = agents ? undefined : links.all().get(HUB);
  const link = describeLink(hubLink, running, clock.wallMs());
  const conflict = agents?.find((agent) => agent.conflict)?.conflict ?? null;
  const usage = store.db.space.usage();
  const { integrations, warnings: integrationWarnings } = readIntegrations(services, channels);

  return {
    role: config.role,
    id: services.self.get().id ?? null,
    version: VERSION,
    running,
    tunnel: agents ? { connected: agents.some((agent) => agent.connected), last_error: null, conflict } : link,
    ...countMessages(outgoing, incoming, running),
    agents,
    integrations,
    storage: {
      used_bytes: usage.databaseBytes + usage.walBytes + usage.spoolBytes,
      spool_bytes: usage.spoolBytes,
      max_bytes: usage.maxBytes,
      free_bytes: usage.freeBytes,
    },
    warnings: [
      ...store.db.space.isNearlyFull()
        ? ["The store is full, or nearly: new messages are refused until others leave."]
        : [],
      ...(agents ?? [link]).flatMap(linkWarnings),
      ...integrationWarnings,
      ...expiryWarning("The hub's certificate", hubLink?.certificate_expires_at, clock.wallMs()),
      ...(["tunnel", "api"] as const).flatMap((section) => certificateWarning(services, section)),
    ],
  };
}

/** With `channels`, only the integrations that name one of those. */
export function readIntegrations(
  { local }: Services,
  channels?: readonly string[],
): Pick<Status, "integrations" | "warnings"> {
  try {
    const visible = local.integrations.list()
      .filter((integration) => !channels || channelsOf(integration).some((name) => channels.includes(name)));
    const [states, running] = [local.integrationStates.all(), isHeld(local.store.paths.runLock)];
    const integrations = visible.map((each) => describeIntegration(each, states.get(each.name), running));
    const failures = integrations.filter(({ state }) => state === "failing")
      .map(({ name, last_error }) => `Integration ${name} is failing. ${last_error}`);
    return { integrations, warnings: [...failures, ...overlapWarnings(visible)] };
  } catch (error) {
    // The rest of the status matters most when the store is damaged.
    return { integrations: [], warnings: [`The integrations cannot be read. ${messageOf(error)}`] };
  }
}

function describeAgents(
  { peers, links, runtime }: Services,
  outgoing: readonly OutboxLane[],
  running: boolean,
): AgentStatus[] {
  const [states, lanes] = [links.all(), Map.groupBy(outgoing, (lane) => lane.peer)];
  return peers.list().filter((peer) => hasScope(peer, "tunnel:connect")).map(({ peer_id, enabled }) => ({
    peer_id,
    enabled,
    waiting: waitingIn(lanes.get(peer_id) ?? []),
    ...describeLink(states.get(peer_id), running, runtime.clock.wallMs()),
  }));
}

function certificateWarning({ config, runtime }: Services, section: "tunnel" | "api"): string[] {
  try {
    const name = `The certificate in ${section}.cert_file`;
    return expiryWarning(name, certificateFromFiles(config, section)?.expiresAt, runtime.clock.wallMs());
  } catch (error) {
    return [messageOf(error)];
  }
}

function expiryWarning(name: string, expiresAt: number | null | undefined, nowMs: number): string[] {
  if (typeof expiresAt !== "number" || expiresAt - nowMs > EXPIRY_WARNING_MS) return [];
  const when = expiresAt > nowMs ? `expires in ${formatDuration(expiresAt - nowMs)}` : "has expired";
  return [`${name} ${when} (${isoTime(expiresAt)}). Replace it; that needs no restart.`];
}
