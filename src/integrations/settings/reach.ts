import type { Integration } from "../../integration_settings/integration.ts";
import { chooseProxy } from "../../net/proxy/choose.ts";
import { INTEGRATION_TYPES } from "./catalog.ts";
import type { Reach } from "./setting_kinds.ts";

/** A setting that is in effect, and what it reaches. A proxy's value is a whole URL. */
export interface ReachingSetting {
  readonly key: string;
  readonly value: string;
  readonly reach: Reach;
}

/** An integration's settings that reach one of these things, or all its settings. Defaults count too. */
export function reachOf({ type, settings }: Integration, ...wanted: Reach[]): ReachingSetting[] {
  const all = Object.entries(INTEGRATION_TYPES[type]?.settings ?? {}).flatMap(
    ([key, { kind: { reach }, fallback }]) => {
      const typed = settings[key] ?? fallback;
      const value = reach === "proxy" ? proxyUrl(typed) : typed;
      return value === undefined ? [] : { key, value, reach };
    },
  );
  // A source that dials does not listen on its default address.
  const dials = all.some(({ reach }) => reach === "dial");
  return all
    .filter(({ key, reach }) => !(dials && reach === "listen" && settings[key] === undefined))
    .filter(({ reach }) => wanted.length === 0 || wanted.includes(reach));
}

/** Undefined for `none`, and for what is no URL, through which nothing can be dialled. */
function proxyUrl(proxy = ""): string | undefined {
  try {
    return chooseProxy("", 0, { proxy, noProxy: "" }, () => undefined)?.href;
  } catch {
    return undefined;
  }
}
