import type { IntegrationSetup, Source } from "../contract.ts";
import { DiallingSource } from "./dialling_source.ts";
import { ListeningSource } from "./listening_source.ts";

/** The source that the settings ask for. */
export function create(setup: IntegrationSetup): Source {
  return setup.values.optional("url") ? new DiallingSource(setup) : new ListeningSource(setup);
}
