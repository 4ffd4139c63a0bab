import { type Finding, walk } from "../checklist.ts";
import type { Runtime } from "../../app/runtime.ts";
import { MachineChecks } from "./machine.ts";
import { agentSteps, hubSteps } from "./network.ts";

export interface DoctorOptions {
  readonly configPath: string;
  readonly offline: boolean;
  /** For each step on the network. */
  readonly timeoutMs: number;
}

/** Ends with the first failure. It changes nothing, here or on the hub. */
export async function* diagnose(
  { configPath, offline, timeoutMs }: DoctorOptions,
  runtime: Runtime,
): AsyncGenerator<Finding> {
  await using machine = new MachineChecks(configPath, runtime);
  for await (const finding of walk(machine.steps())) {
    yield finding;
    if (finding.status === "failed") return;
  }
  if (offline) return;
  const { role, tunnel: { url: urls = [] } } = machine.config;
  if (role === "hub") return yield* walk(hubSteps(machine, timeoutMs));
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
