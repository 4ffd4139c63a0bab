import type { Services } from "../../app/services.ts";
import type { RemoteAct } from "../../fleet/answer_hub.ts";
import type { Finding } from "../checklist.ts";

/** Short, so that a step which hangs is still reported while the hub waits. */
const STEP_TIMEOUT_MS = 5000;

/** Answers `fleet doctor` with what `stowline doctor` would find at the site. */
export const DOCTOR_ACT: RemoteAct<Services> = {
  permission: "logs",
  async run(node): Promise<Finding[]> {
    const { diagnose } = await import("./doctor.ts");
    const options = { configPath: node.config.path, offline: false, timeoutMs: STEP_TIMEOUT_MS, node };
    return await Array.fromAsync(diagnose(options, node.runtime));
  },
};
