import { type Finding, walk } from "../checklist.ts";
import type { StatusServices } from "../../app/problem_sources.ts";
import type { Runtime } from "../../app/runtime.ts";
import { MachineChecks } from "./machine.ts";
import { agentSteps, hubSteps } from "./network.ts";
import { problemFindings } from "./problems.ts";

/** Which node the doctor looks at, and how far. */
export interface DoctorOptions {
  readonly configPath: string;
  /** Leaves out the network. */
  readonly offline: boolean;
  /** For each step on the network. */
  readonly timeoutMs: number;
  /** Set when a running node looks at itself. */
  readonly node?: StatusServices;
}

/** Checks the machine, the network and then the status, up to the first that fails. It changes nothing anywhere. */
export async function* diagnose(options: DoctorOptions, runtime: Runtime): AsyncGenerator<Finding> {
  await using machine = new MachineChecks(options.configPath, runtime, options.node);
  for await (const finding of setUpFindings(machine, options)) {
    yield finding;
    if (finding.status === "failed") return;
  }
  const services = machine.statusServices();
  if (services) yield* await problemFindings(services, options.offline);
}

async function* setUpFindings(machine: MachineChecks, { offline, timeoutMs }: DoctorOptions): AsyncGenerator<Finding> {
  yield* walk(machine.steps());
  if (offline) return;
  const { role, tunnel: { url: urls = [] } } = machine.config;
  if (role === "hub") return yield* walk(hubSteps(machine, timeoutMs));
  // An agent that has yet to enrol by its join token knows no hub.
  if (urls.length === 0) return;
  if (urls.length === 1) return yield* walk(agentSteps(machine, new URL(urls[0]!), timeoutMs));

  // An agent needs only one of its hubs.
  const walks = await Promise.all(
    urls.map((url) => Array.fromAsync(walk(agentSteps(machine, new URL(url), timeoutMs)))),
  );
  const working = walks.find((findings) => findings.at(-1)?.status !== "failed");
  if (!working) return yield* walks[0]!;
  for (const finding of walks.flat()) {
    yield finding.status === "failed" ? { ...finding, status: "warning" } : finding;
  }
}
