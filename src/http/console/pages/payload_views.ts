// The ways in which a payload can be laid out.
import { html } from "hono/html";
import { printable } from "../../../base/text/text.ts";
import type { Html } from "../format.ts";

const HEX_LINE_BYTES = 16;
/** Deeper nesting is not indented further, or a payload of brackets would make a huge page. */
const MAX_INDENT = 20;
const JSON_TOKEN = /"(?:[^"\\]|\\.)*"|[{[]\s*[}\]]|[^\s{}[\],:"]+|\S/g;

/** Whether the text is a JSON object or array. */
export function isJson(text: string): boolean {
  try {
    const value: unknown = JSON.parse(text);
    return typeof value === "object" && value !== null;
  } catch {
    return false;
  }
}

/** Valid JSON, indented. Its tokens stay as they were written: parsing would round a long number and drop a repeated key. */
export function indentJson(text: string): string {
  let depth = 0;
  const newLine = (): string => `\n${"  ".repeat(Math.min(depth, MAX_INDENT))}`;
  return (text.match(JSON_TOKEN) ?? []).map((token) => {
    if (token === "{" || token === "[") depth++;
    if (token === "}" || token === "]") depth--;
    if (token === "{" || token === "[" || token === ",") return token + newLine();
    if (token === "}" || token === "]") return newLine() + token;
    return token === ":" ? ": " : token;
  }).join("");
}

/** Whether the text starts as an HL7 version 2 message or batch does. */
export function isHl7(text: string): boolean {
  return /^\s*(?:MSH|FHS|BHS)[^\w\s]/.test(text);
}

/** An HL7 message as a list of segments, with the number of each field that has a value. */
export function hl7Segments(text: string): Html {
  const lines = text.trimStart().split(/[\r\n]+/).filter(Boolean);
  const separator = lines[0]![3]!;
  const segments = lines.map((line) => {
    const [name = "", ...values] = line.split(separator);
    // In a header, the separator itself is the first field.
    const firstNumber = isHl7(line) ? 2 : 1;
    const fields = values.map((value, index) =>
      value && html`<span class="field"><small>${firstNumber + index}</small>${printable(value)}</span>`
    );
    return html`
      <dt>${printable(name)}</dt>
      <dd>${fields}</dd>
    `;
  });
  return html`<dl class="segments">${segments}</dl>`;
}

/** Bytes in lines of an offset, their hex, and those of them that are ASCII. */
export function hexLines(bytes: Uint8Array): string {
  return Array.from({ length: Math.ceil(bytes.length / HEX_LINE_BYTES) }, (_, index) => {
    const offset = index * HEX_LINE_BYTES;
    const line = bytes.subarray(offset, offset + HEX_LINE_BYTES);
    const hex = line.toHex().replace(/../g, "$& ").padEnd(3 * HEX_LINE_BYTES);
    return `${offset.toString(16).padStart(4, "0")}  ${hex} ${String.fromCharCode(...line).replace(/[^ -~]/g, ".")}`;
  }).join("\n");
}
