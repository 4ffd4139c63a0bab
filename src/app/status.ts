import {
  type AgentStatus,
  countMessages,
  describeIntegration,
  describeLink,
  linkProblems,
  type Status,
  waitingIn,
} from "../health/status.ts";
import { HUB } from "../base/message/delivery.ts";
import { expiryProblems, unreadable } from "../health/node_problems.ts";
import { fault, notice, type Problem, problemText } from "../health/problem.ts";
import { VERSION } from "../base/version.ts";
import { hasScope } from "../peers/peer.ts";
import { channelsOf } from "../integration_settings/integration.ts";
import { overlapWarnings } from "../integration_settings/overlaps.ts";
import type { OutboxLane } from "../messages/outbox/outbox.ts";
import { isHeld } from "../store/lock.ts";
import { PROBLEM_SOURCES } from "./problem_sources.ts";
import type { Services } from "./services.ts";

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
  const { integrations, problems: integrationProblems } = readIntegrations(services, channels);
  const problems: Problem[] = [];
  for (const source of PROBLEM_SOURCES) problems.push(...await source(services));
  problems.push(
    ...(agents ?? [link]).flatMap(linkProblems),
    ...integrationProblems,
    ...expiryProblems("The hub's certificate", hubLink?.certificate_expires_at, clock.wallMs()),
  );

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
    problems,
    warnings: problems.map(problemText),
  };
}

/** With `channels`, only the integrations that name one of those. */
export function readIntegrations(
  { local }: Services,
  channels?: readonly string[],
): Pick<Status, "integrations" | "problems"> {
  try {
    const visible = local.integrations.list()
      .filter((integration) => !channels || channelsOf(integration).some((name) => channels.includes(name)));
    const [states, running] = [local.integrationStates.all(), isHeld(local.store.paths.runLock)];
    const integrations = visible.map((each) => describeIntegration(each, states.get(each.name), running));
    const failures = integrations.filter(({ state }) => state === "failing")
      .map(({ name, last_error }) =>
        fault("integration_failing", `Integration ${name} is failing. ${last_error}`, "It tries again by itself.", {
          integration: name,
        })
      );
    const overlaps = overlapWarnings(visible).map((cause) =>
      notice("integrations_overlap", cause, "See `stowline integration list`.")
    );
    return { integrations, problems: [...failures, ...overlaps] };
  } catch (error) {
    // The rest of the status matters most when the store is damaged.
    return { integrations: [], problems: [unreadable("The integrations", error)] };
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
