import { utf8 } from "../base/bytes/bytes.ts";
import { AUDIT_EVENT, HUB } from "../base/message/delivery.ts";
import type { Config } from "../config/schema.ts";
import type { Store } from "../store/open.ts";
import type { Transaction } from "../store/sql.ts";
import { rotateKey, type Rotation, type RotationOptions } from "../vault/rotation.ts";
import { localStores } from "./local_stores.ts";
import type { Runtime } from "./runtime.ts";

const EVENT_HEADING = { type: AUDIT_EVENT, correlationId: "", contentType: "application/json", metadata: {} };

/** Rotates the key of a store that is open `alone`. An agent tells its hub, in the same commit. */
export function rotateStore(store: Store, config: Config, runtime: Runtime, options: RotationOptions): Rotation {
  const { audit, outbox } = localStores(store, config, runtime);
  const tellHub = (tx: Transaction, event: object): void => {
    const payload = utf8(JSON.stringify(event));
    outbox.intake.sendWithin(tx, { peer: HUB, channel: AUDIT_EVENT, heading: EVENT_HEADING, payload });
  };
  const announce = config.role === "agent" ? tellHub : undefined;
  return rotateKey({ store, audit, log: runtime.log, announce }, options);
}
