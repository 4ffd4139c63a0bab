// How pages show what became of a message that was sent with `confirm`.
import { html } from "hono/html";
import type { MessageOutcome } from "../../../messages/outcomes/outcome.ts";
import { type Html, multiline } from "../format.ts";
import { badge, type Tone } from "../parts.ts";

const OUTCOMES: Record<MessageOutcome["state"], { tone: Tone; label: string; headline: string }> = {
  waiting: { tone: "quiet", label: "Waiting", headline: "The far consumer has not taken it yet" },
  consumed: { tone: "good", label: "Consumed", headline: "The far consumer took it" },
  refused: { tone: "bad", label: "Refused", headline: "The far side refused it" },
  unconfirmed: { tone: "warn", label: "Unconfirmed", headline: "The far side cannot confirm it" },
};

/** An outcome with its reason, for the top of a message's page. */
export function outcomeSection({ state, reason }: MessageOutcome): Html {
  const { tone, headline } = OUTCOMES[state];
  return html`
    <section class="headline ${tone}">
      <h2>${headline}</h2>
      <div>${reason && html`<p class="why">${multiline(reason)}</p>`}</div>
    </section>
  `;
}

/** An outcome in one word, for a table. */
export function outcomeBadge({ state }: MessageOutcome): Html {
  const { tone, label } = OUTCOMES[state];
  return badge(tone, label);
}
