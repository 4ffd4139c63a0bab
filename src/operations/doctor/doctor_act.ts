// `fleet doctor`: the site runs its doctor, and the hub believes a bounded part of what it found.
import * as v from "valibot";
import type { Services } from "../../app/services.ts";
import type { RemoteAct } from "../../fleet/answer_hub.ts";
import { BOUNDED_NAME, boundedList, boundedText } from "../../sites/untrusted.ts";
import type { Finding } from "../checklist.ts";
import { diagnose } from "./doctor.ts";

/** Short, so that a step which hangs is still reported while the hub waits. */
const STEP_TIMEOUT_MS = 5000;

/** The answer to `doctor`. */
export const FINDINGS: v.GenericSchema<unknown, readonly Finding[]> = boundedList(
  v.object({
    step: BOUNDED_NAME,
    status: v.picklist(["ok", "warning", "failed", "skipped"]),
    detail: boundedText(4000),
  }),
  500,
);

/** Answers with what `stowline doctor` would find at the site. */
export const DOCTOR_ACT: RemoteAct<Services> = {
  permission: "logs",
  run(node): Promise<Finding[]> {
    const options = { configPath: node.config.path, offline: false, timeoutMs: STEP_TIMEOUT_MS, node };
    return Array.fromAsync(diagnose(options, node.runtime));
  },
};
