// A message's payload on its page. Whatever the view, it is only ever text in the page.
import { html } from "hono/html";
import { concat, KIB } from "../../../base/bytes/bytes.ts";
import { formatSize } from "../../../base/text/units.ts";
import { octets } from "../../server/responses.ts";
import { type Html, type HtmlContent, multiline } from "../format.ts";
import { card, empty, pager } from "../parts.ts";
import type { ConsoleRequest } from "../request.ts";
import { hexLines, hl7Segments, indentJson, isHl7, isJson } from "./payload_views.ts";

const PREVIEW_BYTES = 64 * KIB;
const HEX_BYTES = 4 * KIB;
const VIEWS = { json: "JSON", hl7: "HL7", text: "Text", hex: "Hex" } as const;
type PayloadView = keyof typeof VIEWS;

/** A payload that has been revealed. */
export interface RevealedPayload {
  readonly size: number;
  readonly chunks: AsyncIterable<Uint8Array>;
}

/** The start of a payload in one view, and the views that suit it. */
export interface ShownPayload {
  readonly view?: PayloadView;
  readonly views: readonly PayloadView[];
  readonly content: HtmlContent;
}

/** The answer that saves a payload as the file `NAME.bin`. */
export function download({ chunks, size }: RevealedPayload, name: string): Response {
  const response = octets(chunks, size);
  response.headers.set("content-disposition", `attachment; filename="${name}.bin"`);
  return response;
}

/** The card of a payload, which stays closed until an admin asks. Its buttons post to `href`. */
export function payloadCard(request: ConsoleRequest, href: string, shown: ShownPayload | undefined): Html {
  if (!request.isAdmin) return card("Payload", empty("Hidden", "Only an admin can see a payload."));
  const views = shown?.views.map((view) =>
    html`<button name="view" value="${view}" aria-pressed="${String(view === shown.view)}">${VIEWS[view]}</button>`
  );
  const buttons = [views ?? html`<button>Show payload</button>`, html`<button name="download">Download</button>`];
  const closed = empty("Hidden", "Showing or downloading it is recorded in the audit log, under your name.");
  const form = request.post(`${href}#payload`, {}, buttons);
  return html`<div id="payload">${card("Payload", shown?.content ?? closed, form)}</div>`;
}

/** The start of a payload in the view that was asked for, or else in the one that suits it best. */
export async function showPayload({ chunks, size }: RevealedPayload, asked: string): Promise<ShownPayload> {
  if (size === 0) return { views: [], content: empty("Empty", "This message has no payload.") };
  const start = await startOf(chunks);
  const utf8 = textOf(start, size > start.length);
  // Many devices write HL7 in Latin-1.
  const text = utf8 ?? new TextDecoder("latin1").decode(start);
  const suits = { json: utf8 !== undefined && isJson(utf8), hl7: isHl7(text), text: utf8 !== undefined, hex: true };
  const views = (Object.keys(VIEWS) as PayloadView[]).filter((view) => suits[view]);
  const view = views.find((view) => view === asked) ?? views[0]!;
  const shownBytes = Math.min(size, view === "hex" ? HEX_BYTES : PREVIEW_BYTES);
  const remarks = [
    utf8 === undefined && `It is not UTF-8 text, so it is ${view === "hex" ? "shown in hex" : "read as Latin-1"}. `,
    shownBytes < size &&
    `This is the first ${formatSize(shownBytes)} of ${formatSize(size)}. Download it for the rest.`,
  ].filter(Boolean);
  const body = {
    json: () => html`<pre tabindex="0">${multiline(indentJson(text))}</pre>`,
    hl7: () => hl7Segments(text),
    text: () => html`<pre tabindex="0">${multiline(text)}</pre>`,
    hex: () => html`<pre class="hex" tabindex="0">${hexLines(start.subarray(0, HEX_BYTES))}</pre>`,
  }[view]();
  return { view, views, content: [body, remarks.length > 0 && pager(remarks, {})] };
}

async function startOf(chunks: AsyncIterable<Uint8Array>): Promise<Uint8Array> {
  const parts: Uint8Array[] = [];
  let length = 0;
  for await (const chunk of chunks) {
    parts.push(chunk);
    if ((length += chunk.length) >= PREVIEW_BYTES) break;
  }
  return concat(parts).subarray(0, PREVIEW_BYTES);
}

function textOf(bytes: Uint8Array, isCut: boolean): string | undefined {
  try {
    // As a stream, so that a cut through the last character is no error.
    return new TextDecoder("utf-8", { fatal: true }).decode(bytes, { stream: isCut });
  } catch {
    return undefined;
  }
}
