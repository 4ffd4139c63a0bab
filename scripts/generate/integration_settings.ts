// The reference of integration settings, from the catalogue that checks them.
import { INTEGRATION_TYPES } from "../../src/integrations/settings/catalog.ts";
import type { Setting } from "../../src/integrations/settings/integration_type.ts";
import { code, prose, table } from "./markdown.ts";

export function integrationReference(): string[] {
  return Object.entries(INTEGRATION_TYPES).flatMap(([type, { summary, settings }]) => {
    const rows = Object.entries(settings).map(([key, setting]) => [
      code(key),
      defaultOf(setting),
      prose(setting.help),
      prose(setting.kind.expects),
    ]);
    return [`## ${code(type)}`, `${prose(summary)}.`, table(["Setting", "Default", "Meaning", "Value"], rows)];
  });
}

function defaultOf({ required, fallback }: Setting): string {
  if (required) return "Required";
  return fallback === undefined ? "" : code(fallback);
}
