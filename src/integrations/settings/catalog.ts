import { StowlineError } from "../../base/errors.ts";
import { nearest, quote } from "../../base/text/text.ts";
import { FOLDER_SINK, FOLDER_SOURCE } from "../folder/settings.ts";
import { MLLP_SINK, MLLP_SOURCE } from "../mllp/settings.ts";
import { MQTT_SINK, MQTT_SOURCE } from "../mqtt/settings.ts";
import { WEBHOOK_SINK } from "../webhook/settings.ts";
import type { IntegrationType } from "./integration_type.ts";

/** Every type of integration, by name. */
export const INTEGRATION_TYPES: Readonly<Record<string, IntegrationType>> = {
  "webhook-sink": WEBHOOK_SINK,
  "folder-source": FOLDER_SOURCE,
  "folder-sink": FOLDER_SINK,
  "mllp-source": MLLP_SOURCE,
  "mllp-sink": MLLP_SINK,
  "mqtt-source": MQTT_SOURCE,
  "mqtt-sink": MQTT_SINK,
};

/** The type of that name. Fails with the nearest name if there is none. */
export function integrationType(type: string): IntegrationType {
  if (Object.hasOwn(INTEGRATION_TYPES, type)) return INTEGRATION_TYPES[type]!;
  throw new StowlineError(
    "invalid_request",
    `There is no type of integration ${quote(type)}. Did you mean ${nearest(type, Object.keys(INTEGRATION_TYPES))}?`,
  );
}
