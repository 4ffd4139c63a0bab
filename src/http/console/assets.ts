import { VERSION } from "../../base/version.ts";
import script from "./assets/console.js" with { type: "text" };
import base from "./assets/base.css" with { type: "text" };
import history from "./assets/history.css" with { type: "text" };
import icon from "./assets/icon.svg" with { type: "text" };
import pages from "./assets/pages.css" with { type: "text" };
import tables from "./assets/tables.css" with { type: "text" };
import { link } from "./format.ts";

/** The console's style sheet, script and icon, which are built into the executable. */
export const ASSETS = {
  "console.css": { type: "text/css", text: [base, tables, pages, history].join("\n") },
  "console.js": { type: "text/javascript", text: script },
  "icon.svg": { type: "image/svg+xml", text: icon },
} as const;

/** An asset's URL. Browsers keep an asset for an hour, or until an upgrade changes this link. */
export function assetLink(name: keyof typeof ASSETS): string {
  return link(`/assets/${name}`, { v: VERSION });
}
