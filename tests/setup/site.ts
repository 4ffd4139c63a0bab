import { join } from "node:path";
import { loadConfig, resolveConfig } from "../../src/config/load.ts";
import { checkConfig } from "../../src/operations/config_check.ts";
import { applyConfig } from "../../src/setup/config_setup.ts";
import { Site } from "../support/stores.ts";

/** An agent with an open store. `sections` are put behind the four lines of its config. */
export async function openSite() {
  const site = new Site('durability = "relaxed"\n');
  const services = await site.open();
  const { path, text: head } = loadConfig(site.config.path, site.runtime.environment);
  const configOf = (sections: string) => resolveConfig(head + sections, path, site.runtime.environment);
  return {
    site,
    services,
    configOf,
    write: (name: string, content: string) => Deno.writeTextFileSync(join(site.dir, name), content),
    check: (sections: string) => checkConfig({ path, text: head + sections }, site.runtime),
    /** Returns the changes, each as "ACTION KIND NAME KEYS". */
    async apply(sections: string) {
      const { changes } = await applyConfig(configOf(sections), services.local, site.runtime);
      return changes.map(({ action, kind, name, keys }) => [action, kind, name, ...keys].join(" "));
    },
    async [Symbol.asyncDispose]() {
      await services[Symbol.asyncDispose]();
      site[Symbol.dispose]();
    },
  };
}

export const channels = (...names: string[]) => names.map((name) => `[[channels]]\nname = "${name}"\n`).join("");

export const HOOK = `[credentials]
ehr = { file = "ehr.secret" }
[[integrations]]
name = "hook"
type = "webhook-sink"
settings = { url = "https://ehr.example.org/", authorization = "ehr", channel = ["a", "b"], batch = 5 }
`;
