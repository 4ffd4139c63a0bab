import { plural } from "../../base/text/text.ts";
import { fault, notice, type Problem } from "../../health/problem.ts";
import type { ConfigOutcome } from "./offer.ts";

const KIND = "hub_config_refused";

/** At a site: why it does not run what its hub sent. */
export function offerProblems(outcome: ConfigOutcome | undefined): Problem[] {
  if (!outcome?.error) return [];
  const { state, version, error } = outcome;
  if (state === "not_allowed") {
    return [
      notice(KIND, error, "Add that line. Or, on the hub, take the site out of the group or clear its own config."),
    ];
  }
  const what = state === "rolled_back" ? "could not start, and was taken back" : "is refused";
  const running = version ? `The site runs as much as it allows of ${version}.` : "The site runs none of it.";
  const nextStep = "Mend that at the site, or apply a corrected config on the hub.";
  return [fault(KIND, `The config from the hub ${what}. ${running} ${error}`, nextStep)];
}

/** At a hub: the sites that run a config of which it has no record. */
export function sitesAhead(names: readonly string[]): Problem {
  const cause = `This hub did not send the config that runs at ${plural(names.length, "site")}, such as ${names[0]}. ` +
    "The hub may have been restored from a backup. Such a site keeps what it has.";
  return notice(
    "sites_ahead",
    cause,
    "Apply the config that they should run. `stowline fleet config status` lists them.",
  );
}
