import { html } from "hono/html";
import { needsAttention, type Problem, problemText } from "../../../health/problem.ts";
import type { Html } from "../format.ts";
import { banner, type Tone } from "../parts.ts";

/** The colour of a problem. */
export function toneOf(problem: Problem): Tone {
  if (!needsAttention(problem)) return "quiet";
  return problem.severity === "fault" ? "bad" : "warn";
}

/** One banner for each problem, with its cause and its next step. */
export function problemList(problems: readonly Problem[]): Html {
  return html`<div class="stack warnings">${problems.map((it) => banner(toneOf(it), problemText(it)))}</div>`;
}
