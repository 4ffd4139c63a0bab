import type { SoleJobs } from "../../base/sole_jobs.ts";
import type { Integration, IntegrationState, IntegrationStates } from "../../integration_settings/integration.ts";
import { whyNeedsHub } from "../settings/needs_hub.ts";

/** One hub's share of a cluster's integrations. It lets the hub report only on those, so it stands for their states. */
export class Placement implements IntegrationStates {
  readonly #chosen = new Set<string>();

  constructor(
    private readonly hub: string,
    private readonly jobs: SoleJobs,
    private readonly states: IntegrationStates,
    /** While it gives false, the integrations are left to other hubs. */
    private readonly canStore: () => boolean = () => true,
  ) {}

  /** The integrations that this hub is to run now. It takes each that it may run and that no hub has. */
  choose(all: readonly Integration[]): Integration[] {
    for (const name of this.#chosen) if (!this.jobs.has(name)) this.leave(name);
    if (!this.canStore()) return [];
    const allowed = all.filter((each) =>
      each.enabled && (each.settings.hub ?? this.hub) === this.hub && !whyNeedsHub(each)
    );
    this.jobs.takeFree(allowed.map(({ name }) => name));
    const here = allowed.filter(({ name }) => this.jobs.has(name));
    for (const { name } of here) this.#chosen.add(name);
    return here;
  }

  /** Lets another hub have an integration whose run has ended. */
  leave(name: string): void {
    this.#chosen.delete(name);
    this.states.leave(name);
    this.jobs.release(name);
  }

  report(name: string, state: IntegrationState | undefined): void {
    if (!state || this.jobs.has(name)) this.states.report(name, state);
  }

  names(): string[] {
    return this.states.names();
  }

  get(name: string): IntegrationState | undefined {
    return this.states.get(name);
  }

  save(): Promise<void> {
    return this.states.save();
  }
}
