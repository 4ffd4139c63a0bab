import { textTable } from "../../harness/table.ts";
import { SYSTEMS } from "../load/driver.ts";
import type { TrialName } from "../trials/trials.ts";
import { type Figures, reader, show, SYSTEM_NAMES } from "./figures.ts";
import type { Row } from "./row.ts";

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
  return rows.flatMap(({ title, lines, labelsAll, stowlineOnly, columns, note }) => {
    const body = (Object.entries(lines) as [TrialName, string][]).flatMap(([trial, label]) =>
      SYSTEMS.filter((system) => `${trial}/${system}` in figures && (system === "stowline" || !stowlineOnly)).map((
        system,
      ) => [
        SYSTEM_NAMES[system] + (label && (labelsAll || system === "stowline") ? `, ${label}` : ""),
        ...Object.keys(columns).map((metric) => show(read(trial, metric, system))),
      ])
    );
    if (body.length === 0) return [];
    return [`### ${title}`, textTable([["System", ...Object.values(columns)], ...body]), ...note ? [note] : []];
  }).join("\n\n");
}
