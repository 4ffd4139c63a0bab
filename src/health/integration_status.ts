import { includesName } from "../base/text/names.ts";
import {
  channelsOf,
  type Integration,
  type IntegrationState,
  type IntegrationStates,
  type IntegrationStore,
  isSink,
} from "../integration_settings/integration.ts";
import { overlapWarnings } from "../integration_settings/overlaps.ts";
import type { LaneSurroundings } from "./lane_facts.ts";
import { unreadable } from "./node_problems.ts";
import { fault, notice, type Problem } from "./problem.ts";
import type { IntegrationStatus, Status } from "./status.ts";

/** Where a node keeps its integrations, and what it last saw of them. */
export interface IntegrationFacts {
  readonly integrations: Pick<IntegrationStore, "list">;
  readonly integrationStates: Pick<IntegrationStates, "get">;
  /** Set for hubs that share a database. */
  readonly placements?: (all: readonly Integration[]) => Placements;
}

/** Where a cluster's integrations run. */
export interface Placements {
  /** The hub of each that runs. */
  readonly hubs: ReadonlyMap<string, string>;
  readonly runningHubs: readonly string[];
  whyNeedsHub(integration: Integration): string | undefined;
}

/** The integrations' part of a status. With `channels`, it shows only those that name one of them. */
export function describeIntegrations(
  facts: IntegrationFacts,
  running: boolean,
  channels?: readonly string[],
): Pick<Status, "integrations" | "problems"> & Pick<LaneSurroundings, "sinks"> {
  try {
    const all = facts.integrations.list();
    const placements = facts.placements?.(all);
    const describe = (each: Integration): IntegrationStatus => {
      const hub = placements?.hubs.get(each.name);
      const status = describeOne(each, facts.integrationStates.get(each.name), placements ? Boolean(hub) : running);
      return hub ? { ...status, hub } : status;
    };
    const visible = all.filter((each) => !channels || channelsOf(each).some((name) => includesName(channels, name)));
    const integrations = visible.map(describe);
    const overlaps = overlapWarnings(visible)
      .map((cause) => notice("integrations_overlap", cause, "`stowline integration show NAME` prints their settings."));
    const homeless = placements ? visible.flatMap((each) => withoutHub(each, placements)) : [];
    return {
      integrations,
      problems: [...integrations.filter(({ state }) => state === "failing").map(failureOf), ...homeless, ...overlaps],
      sinks: all.filter(isSink).map((sink) => ({ ...sink, state: describe(sink).state })),
    };
  } catch (error) {
    // The rest of the status matters most when the store is damaged.
    return { integrations: [], problems: [unreadable("The integrations", error)], sinks: [] };
  }
}

function describeOne(
  { name, type, enabled, declared_in }: Integration,
  { error, messages, leftOut = {} }: IntegrationState = { error: null, messages: 0 },
  running: boolean,
): IntegrationStatus {
  const state = stateOf(enabled, running, error);
  return {
    name,
    type,
    state,
    last_error: state === "failing" ? error : null,
    messages,
    left_out: leftOut,
    ...declared_in && { declared_in },
  };
}

function stateOf(enabled: boolean, running: boolean, error: string | null): IntegrationStatus["state"] {
  if (!enabled) return "disabled";
  if (!running) return "stopped";
  return error ? "failing" : "running";
}

/** One that only waits for the next hub to take it is no problem. */
function withoutHub(integration: Integration, { runningHubs, whyNeedsHub }: Placements): Problem[] {
  const { name, enabled, declared_in, settings: { hub } } = integration;
  const isHubAway = hub && !runningHubs.includes(hub);
  const cause = isHubAway ? `Integration ${name} needs hub ${hub}, which is not running.` : whyNeedsHub(integration);
  if (!enabled || !cause) return [];
  const how = declared_in ? `in ${declared_in}` : `with \`stowline integration update ${name} --set hub=NAME\``;
  const nextStep = `${isHubAway ? "Start that hub, or name another" : "Name it"} ${how}.`;
  return [fault("integration_without_hub", cause, nextStep, { integration: name })];
}

function failureOf({ name, last_error }: IntegrationStatus): Problem {
  const cause = `Integration ${name} is failing. ${last_error}`;
  return fault("integration_failing", cause, "Once that is mended, it goes on by itself.", { integration: name });
}
