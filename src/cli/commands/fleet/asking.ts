import { ACT_TIMEOUT_MS, askSite } from "../../../app/ask_site.ts";
import type { Services } from "../../../app/services.ts";
import { formatDuration } from "../../../base/text/units.ts";
import type { SiteAsker } from "../../../fleet/site_mailbox.ts";
import type { Option } from "../../command.ts";
import type { Invocation } from "../../invocation.ts";

/** The option of every command that waits for a site. */
export const TIMEOUT: Option = {
  value: "DURATION",
  help: `How long to wait for the site (default: ${formatDuration(ACT_TIMEOUT_MS)})`,
};

/** Asks the site that the command's first argument names, within its `--timeout`. */
export function askerOf(cli: Invocation, services: Services): SiteAsker {
  const asked = { site: cli.args[0]!, actor: cli.actor, timeoutMs: cli.duration("timeout") };
  return (question) => askSite(services, { ...asked, ...question });
}
