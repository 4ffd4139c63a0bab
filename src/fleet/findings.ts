import * as v from "valibot";
import { BOUNDED_NAME, boundedList, boundedText } from "../sites/untrusted.ts";

const MAX_FINDINGS = 500;
const FINDING = v.object({
  step: BOUNDED_NAME,
  status: v.picklist(["ok", "warning", "failed", "skipped"]),
  detail: boundedText(4000),
});

/** A site's answer to `doctor`, as far as its hub believes it. */
export const FINDINGS = boundedList(FINDING, MAX_FINDINGS);
