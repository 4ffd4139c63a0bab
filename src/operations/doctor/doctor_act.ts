import type { Services } from "../../app/services.ts";
import type { RemoteAct } from "../../fleet/answer_hub.ts";
import { wordedForHub } from "../../sites/hub_wording.ts";
import type { Finding } from "../checklist.ts";

/** Short, so that a step which hangs is still reported while the hub waits. */
const STEP_TIMEOUT_MS = 5000;

/** Answers `fleet doctor` with what `stowline doctor` would find at the site, and advice for a person at the hub. */
export const DOCTOR_ACT: RemoteAct<Services> = {
  permission: "logs",
  async run(node): Promise<Finding[]> {
    const { diagnose } = await import("./doctor.ts");
    const options = { configPath: node.config.path, offline: false, timeoutMs: STEP_TIMEOUT_MS, node };
    const worded = (detail: string): string =>
      wordedForHub(detail, node.self.get().id ?? "NAME", node.config.remote.allow);
    const findings = await Array.fromAsync(diagnose(options, node.runtime));
    return findings.map((finding) => ({ ...finding, detail: worded(finding.detail) }));
  },
};
