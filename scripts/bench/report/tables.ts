import { textTable } from "../../harness/table.ts";
import { type System, SYSTEMS } from "../load/driver.ts";
import { type TrialName, TRIALS } from "../trials/trials.ts";
import { type Figures, reader, show, SYSTEM_NAMES } from "./figures.ts";
import { fasterPeer, rateOf, ratioText } from "./ratios.ts";
import type { Row } from "./row.ts";

const HEADLINES: Partial<Record<TrialName, string>> = {
  mixed: "JSON readings on 8 channels, 2,000 outstanding",
  lone_drain: "Draining readings that came one at a time",
  window: "One request a message, 64 outstanding",
  big: "64 KiB messages",
};

/** The main rates of every system side by side, for the README and the top of the page. */
export function headlineTable(figures: Figures): string {
  const read = reader(figures);
  const lines = (Object.entries(HEADLINES) as [TrialName, string][]).map(([trial, title]) => [
    title,
    ...SYSTEMS.map((system) => `${trial}/${system}` in figures ? show(read(trial, "per_s", system)) : "not run"),
    ratioText(rateOf(read, trial), fasterPeer(read, trial)),
  ]);
  const names = SYSTEMS.map((system) => SYSTEM_NAMES[system]);
  return textTable([["Messages a second", ...names, "Stowline beside the faster peer"], ...lines]);
}

/** A line for each missed target, with the name by which its row is profiled. */
export function missedTargets(rows: Record<string, Row>, figures: Figures): string {
  const lines = Object.entries(rows).flatMap(([name, row]) =>
    row.targets(reader(figures)).filter(({ verdict }) => verdict === "missed")
      .map(({ target, measured }) => `- ${row.title} (\`${name}\`): the aim is ${target}, and it measured ${measured}.`)
  );
  return lines.length > 0 ? lines.join("\n") : "Every workload that was measured met its aim.";
}

/** Every target with its verdict, for the terminal. */
export function targetTable(rows: readonly Row[], figures: Figures): string {
  const lines = rows.flatMap((row) =>
    row.targets(reader(figures)).map(({ target, measured, verdict }, index) => {
      return [index === 0 ? row.title : "", target, measured, verdict === "missed" ? "**missed**" : verdict];
    })
  );
  return textTable([["Workload", "Target", "Stowline", "Verdict"], ...lines]);
}

/** A section for each row that has figures. */
export function detailTables(rows: readonly Row[], figures: Figures): string {
  const read = reader(figures);
  return rows.flatMap((row) => {
    const body = (Object.entries(row.lines) as [TrialName, string][]).flatMap(([trial, label]) =>
      shownSystems(row, trial, figures).map((system) => [
        SYSTEM_NAMES[system] + (label && (row.labelsAll || system === "stowline") ? `, ${label}` : ""),
        ...Object.keys(row.columns).map((metric) =>
          `${trial}/${system}` in figures ? show(read(trial, metric, system)) : "not run"
        ),
      ])
    );
    if (body.length === 0) return [];
    const ratios = row.targets(read).flatMap(({ beside, measured }) =>
      beside && measured !== "-" ? [`- Beside ${beside}: ${measured}`] : []
    );
    const table = textTable([["System", ...Object.values(row.columns)], ...body]);
    return [`### ${row.title}`, table, ratios.join("\n"), row.note].filter(Boolean);
  }).join("\n\n");
}

/** Those that have figures, and NATS with fsync wherever it belongs, so that its line can say that it was not run. */
function shownSystems(row: Row, trial: TrialName, figures: Figures): System[] {
  const measured = SYSTEMS.filter((system) => `${trial}/${system}` in figures);
  if (row.stowlineOnly) return measured.filter((system) => system === "stowline");
  const isLeftOut = measured.includes("nats") && !measured.includes("nats_sync") &&
    TRIALS[trial].systems.includes("nats_sync");
  return isLeftOut ? [...measured, "nats_sync"] : measured;
}
