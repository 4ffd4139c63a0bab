import * as v from "valibot";
import { about, TEXT } from "../../base/shapes.ts";
import { OUTCOME_STATES } from "./outcome.ts";

/** The schemas of the fields that `outcomeJson` gives. */
export const OUTCOME_FIELDS = {
  outcome: v.optional(about("Only with `confirm`: what the far consumer or sink did.", v.picklist(OUTCOME_STATES))),
  outcome_reason: v.optional(about("Why it is refused or unconfirmed.", v.nullable(TEXT))),
};
