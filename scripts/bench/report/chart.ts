import { SYSTEMS } from "../load/driver.ts";
import type { TrialName } from "../trials/trials.ts";
import { type Figures, reader, show, SYSTEM_NAMES } from "./figures.ts";
import { ROWS } from "./rows.ts";

const WIDTH = 720;
const BARS_X = 130;
const BARS_WIDTH = 490;
const TOP = 56;
const BAR_STEP = 22;
const GROUP_STEP = 126;
const GROUPS: Record<string, TrialName> = { mixed: "mixed", outage: "lone_drain", batch: "bulk", single: "window" };
// It paints its own background, so it reads on a page whose theme is not the browser's.
const STYLE = `svg { font: 13px system-ui, sans-serif; --paper: #fff; --ink: #1f2328; --ours: #0969da; --peer: #8c959f }
@media (prefers-color-scheme: dark) { svg { --paper: #0d1117; --ink: #e6edf3; --ours: #58a6ff; --peer: #6e7681 } }
text { fill: var(--ink) } .heading { font-weight: 600 } .paper { fill: var(--paper) }
rect { fill: var(--peer) } .stowline { fill: var(--ours) }`;
const TITLE = "Messages a second, from edge to hub (longer is better)";

/** The four rate comparisons, on one scale. */
export function chart(figures: Figures): string {
  const read = reader(figures);
  const rows = Object.keys(GROUPS);
  const most = Math.max(1, ...rows.flatMap((row) => SYSTEMS.map((system) => read(GROUPS[row]!, "per_s", system) || 0)));
  const shapes = rows.flatMap((row, group) => {
    const top = TOP + group * GROUP_STEP;
    const bars = SYSTEMS.map((system, index) => {
      const [rate, y] = [read(GROUPS[row]!, "per_s", system), top + 10 + index * BAR_STEP];
      const width = Math.round((rate || 0) / most * BARS_WIDTH);
      return `<text x="${BARS_X - 8}" y="${y + 13}" text-anchor="end">${SYSTEM_NAMES[system]}</text>` +
        `<rect class="${system}" x="${BARS_X}" y="${y}" width="${width}" height="17" rx="2"/>` +
        `<text x="${BARS_X + width + 6}" y="${y + 13}">${Number.isNaN(rate) ? "not measured" : show(rate)}</text>`;
    });
    return [`<text class="heading" x="16" y="${top}">${ROWS[row]!.title}</text>`, ...bars];
  });
  const height = TOP + rows.length * GROUP_STEP - 12;
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" width="${WIDTH}" height="${height}" viewBox="0 0 ${WIDTH} ${height}" role="img">`,
    `<title>${TITLE}</title>`,
    `<style>${STYLE}</style>`,
    `<rect class="paper" width="${WIDTH}" height="${height}" rx="6"/>`,
    `<text x="16" y="26" font-size="15">${TITLE}</text>`,
    ...shapes,
    "</svg>\n",
  ].join("\n");
}
