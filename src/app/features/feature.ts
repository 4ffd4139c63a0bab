import type { RemoteAct } from "../../fleet/answer_hub.ts";
import type { Api } from "../../http/api/api.ts";
import type { Services } from "../services.ts";

/** What a starting node hands to each feature. */
export interface FeatureContext {
  readonly services: Services;
  /** The HTTP API. It is not yet serving, so routes can be added. */
  readonly api: Api;
  /** What a hub can ask for beside `REMOTE_ACTS`: operations, which the wiring does not import. */
  readonly moreActs: Readonly<Record<string, RemoteAct<Services>>>;
}

/** Something that runs beside the tunnel and the API. What it returns is disposed of at shutdown. */
export type Feature = (context: FeatureContext) => Promise<AsyncDisposable | Disposable | undefined>;
