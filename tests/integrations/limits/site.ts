import { join } from "node:path";
import { integrationHost } from "../../../src/app/features/integrations.ts";
import { PUSHED_ORIGIN } from "../../../src/config/declared.ts";
import { findBreaches } from "../../../src/integrations/limits/check.ts";
import { loadIntegration, setupOf } from "../../../src/integrations/running/load.ts";
import { openSite } from "../../setup/site.ts";

/** An agent that allows a config from its hub, with the folders `open` and `closed`. Its DNS is the table `dns`. */
export async function limitedSite(remote = "", sections = "") {
  const opened = await openSite();
  const { site, services } = opened;
  const at = (path: string) => join(Deno.realPathSync(site.dir), path);
  for (const folder of ["open/in", "closed"]) Deno.mkdirSync(at(folder), { recursive: true });
  const allow = (lines: string) => services.reconfigure(opened.configOf(`${sections}[remote]\n${lines}`));
  allow(`allow = ["config"]\n${remote}`);
  const dns: Record<string, string[]> = {};
  const real = integrationHost(services);
  const lookUp = (name: string) => dns[name] ? Promise.resolve(dns[name]) : Promise.reject(new Error("no such name"));
  const host = { ...real, siteLimits: () => ({ ...real.siteLimits(), lookUp }) };
  const pushed = (type: string, settings: Record<string, string>) => {
    return { name: "pushed", type, enabled: true, settings, declared_in: PUSHED_ORIGIN };
  };
  return {
    ...opened,
    at,
    dns,
    allow,
    /** Empty if the site allows the integration. */
    async refusal(type: string, settings: Record<string, string>) {
      return (await findBreaches(pushed(type, settings), host.siteLimits())).map(({ text }) => text).join(" ");
    },
    load<T>(type: string, settings: Record<string, string>) {
      return loadIntegration(pushed(type, settings), setupOf(pushed(type, settings), host)) as Promise<T>;
    },
  };
}

export function sinkMessage(id: string, whileReading = () => {}) {
  async function* chunks() {
    whileReading();
    yield new TextEncoder().encode(id);
  }
  const heading = { type: "t", contentType: "", correlationId: "", metadata: { filename: id } };
  return { id, from: "hub", channel: "c", size: id.length, createdAt: 0, attempts: 0, heading, chunks } as never;
}
